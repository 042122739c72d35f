"""Hold every use of a private or experimental interface of JAX.

JAX may change these in any release. `tests/backend/test_internals.py` has a test for each, so the
name of a failing test says what has to be mended here.
"""

import copyreg
import sys
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from functools import cache
from importlib import import_module
from typing import Any, cast

import jax
import numpy as np
from jax._src import config as _config
from jax.core import ShapedArray, Tracer, eval_context, eval_jaxpr
from jax.extend import source_info_util
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Primitive, Var
from jax.interpreters import ad, batching, mlir

__all__ = [
    "ClosedJaxpr",
    "Jaxpr",
    "JaxprEqn",
    "Literal",
    "Primitive",
    "ShapedArray",
    "Tracer",
    "Var",
    "eval_context",
    "eval_jaxpr",
]

AnyJaxpr = Jaxpr | ClosedJaxpr
LoweringContext = mlir.LoweringRuleContext

# The names of the primitives that only call their jaxpr. They differ between versions of JAX.
CALLS = "jit", "pjit", "closed_call", "core_call", "eval_jaxpr", "checkpoint", "remat2"


# Jaxprs.


def open_jaxpr(jaxpr: AnyJaxpr) -> tuple[Jaxpr, list[Any]]:
    """Split a jaxpr, closed or not, into its operations and the values of its `constvars`.

    JAX 0.10 wraps an open jaxpr in a `ClosedJaxpr`. JAX 0.12 has one class for both.
    """
    constants = list(getattr(jaxpr, "consts", ()))
    if isinstance(jaxpr, Jaxpr):
        return jaxpr, constants
    return jaxpr.jaxpr, constants


def in_place_of(old: AnyJaxpr, new: ClosedJaxpr) -> AnyJaxpr:
    """Give a new jaxpr the class, name and file of one that it replaces in an operation."""
    opened, constants = open_jaxpr(new)
    opened = opened.replace(debug_info=open_jaxpr(old)[0].debug_info.with_unknown_names())
    return ClosedJaxpr(opened, constants) if isinstance(old, ClosedJaxpr) else opened


def aval_of(atom: Var | Literal) -> ShapedArray:
    """Return the shape and type of a jaxpr's variable or literal."""
    return cast(ShapedArray, atom.aval)


def bind(eqn: JaxprEqn, inputs: Sequence[object], changes: dict[str, object]) -> list[Any]:
    """Run one operation on new inputs, with some of its parameters changed."""
    found = eqn.primitive.get_bind_params(eqn.params | changes)
    if isinstance(found, tuple):  # Some versions of JAX return the inner functions apart.
        subfunctions, parameters = found
    else:
        subfunctions = ()
        parameters = found
    results = eqn.primitive.bind(*subfunctions, *inputs, **parameters)
    return list(results) if eqn.primitive.multiple_results else [results]


def composite_name(eqn: JaxprEqn) -> str | None:
    """Return the name of a composite operation, or None for any other.

    JAX keeps a composite operation as a Python object, and expands it only when it lowers it.
    """
    if eqn.primitive.name != "call_hi_primitive":
        return None
    return type(eqn.params["_prim"]).__name__


def expand_composite(eqn: JaxprEqn, inputs: Sequence[object]) -> list[Any]:
    """Run the plain operations of which a composite operation is made."""
    return list(cast(Any, eqn.primitive).to_lojax(*inputs, **eqn.params))


def file_of(function: AnyJaxpr) -> str:
    """Return the file that defines the Python function from which a jaxpr was traced."""
    return open_jaxpr(function)[0].debug_info.func_filename or ""


def name_of(function: AnyJaxpr) -> str:
    """Return the name of the Python function from which a jaxpr was traced."""
    return open_jaxpr(function)[0].debug_info.func_name


def place_of_rule(eqn: JaxprEqn) -> tuple[str, int]:
    """Return the file and line that define the rule of a `custom_jvp` or a `custom_vjp`."""
    rule = eqn.params["jvp_jaxpr_fun" if eqn.primitive.name == "custom_jvp_call" else "bwd"]
    return rule.debug_info.func_filename or "", rule.debug_info.func_lineno or 0


def parameters_of(eqn: JaxprEqn) -> dict[str, object]:
    """Return an operation's parameters, with text in place of those of JAX's private types.

    Python functions that cannot change a result are left out: a reduction's, whose jaxpr is another
    parameter, and a checkpoint's policy.
    """
    found: dict[str, object] = {}
    for name, value in eqn.params.items():
        kind = type(value).__name__
        if (eqn.primitive.name, name) in (("reduce", "computation"), ("remat2", "policy")):
            continue
        if kind == "PRNGImpl" and value.random_bits.__module__.startswith("jax."):
            found[name] = value.name
        elif kind == "FTTuple":  # It tells a scan's constants, carry and inputs apart.
            found[name] = repr(value.map(lambda _: None))
        elif name in ("in_shardings", "out_shardings"):
            found[name] = repr(value)
        else:
            found[name] = value
    return found


def line_of(eqn: JaxprEqn) -> str:
    """Return the file and line at which an operation was written."""
    return source_info_util.summarize(eqn.source_info)


def at_line_of(eqn: JaxprEqn) -> AbstractContextManager:
    """Let the operations that are traced in this context take the file and line of another."""
    return source_info_util.user_context(eqn.source_info.traceback)


# Tracers.


def value_behind(tracer: Tracer) -> object:
    """Return what a tracer of `grad`, `jvp` or `vmap` wraps. Any other tracer gives no array."""
    for name in "primal", "val":
        if hasattr(type(tracer), name):
            return getattr(tracer, name)
    return None


def transformations_of(leaves: Sequence[object]) -> set[object]:
    """Return the calls of `grad`, `jvp` and `vmap` that trace any of these arrays."""
    found = set()
    for leaf in leaves:
        while isinstance(leaf, Tracer):
            found.add(leaf._trace)
            leaf = value_behind(leaf)
    return found


def varying_axes(aval: Any) -> frozenset:
    """Return the axes of a `shard_map` over which an array of this type differs between devices."""
    return aval.manual_axis_type.varying


# Primitives of our own.


def define_rules(
    primitive: Primitive,
    *,
    batch: Callable,
    jvp: Callable | None = None,
    transpose: Callable | None = None,
    lower: Callable | None = None,
) -> None:
    """Register a primitive's rules.

    The rule `batch` takes JAX's description of the mapped axis, the arrays, and their batch axes.
    """
    batching.fancy_primitive_batchers[primitive] = batch
    if jvp is not None:
        ad.primitive_jvps[primitive] = jvp
    if transpose is not None:
        ad.primitive_transposes[primitive] = transpose
    if lower is not None:
        mlir.register_lowering(primitive, lower)


def zero_tangent(value: jax.Array) -> object:
    """Return the symbolic zero, which is the tangent of a result that is constant."""
    return ad.Zero(jax.typeof(value).to_tangent_aval())


def is_zero_tangent(tangent: object) -> bool:
    return isinstance(tangent, ad.Zero)


def is_linear_input(argument: object) -> bool:
    """Tell whether a rule for transposition is asked for this argument's cotangent."""
    return ad.is_undefined_primal(argument)


def lowering_platforms(context: LoweringContext) -> tuple[str, ...]:
    return tuple(context.module_context.platforms)


def lowers_for_one_device(context: LoweringContext) -> bool:
    return getattr(context.module_context.axis_context, "num_devices", 0) == 1


def lowers_for_export(context: LoweringContext) -> bool:
    return context.module_context.lowering_parameters.for_export


def lower_function(context: LoweringContext, function: Callable, arrays: Sequence) -> Sequence:
    """Lower a JAX function that returns a list of arrays."""
    return mlir.lower_fun(function)(context, *arrays)


def lower_callback(context: LoweringContext, callback: Callable, arrays: Sequence) -> Sequence:
    """Lower a call of a Python function on NumPy arrays.

    `pure_callback` would copy large arguments on the very threads that callbacks hold, and could
    wait for ever.
    """
    emit: Callable = mlir.emit_python_callback
    avals = context.avals_in, context.avals_out
    results, *_ = emit(
        context, callback, None, arrays, *avals, has_side_effect=False, returns_token=False
    )
    return results


# Compiled programs.


def without_tracebacks() -> AbstractContextManager:
    """Leave Python's tracebacks out of the modules that are lowered in this context."""
    return _config.traceback_in_locations_limit(0)


def without_jax_cache() -> AbstractContextManager:
    """Keep what is compiled in this context out of JAX's own folder."""
    return _config.persistent_cache_min_compile_time_secs(np.inf)


def serialize_program(program: Any) -> tuple:
    """Convert a compiled program to a form that can be pickled."""
    _keep_layout_unique()
    return import_module("jax.experimental.serialize_executable").serialize(program)


def load_program(entry: tuple, device: jax.Device) -> Callable:
    """Invert `serialize_program`, for this device."""
    load = import_module("jax.experimental.serialize_executable").deserialize_and_load
    return load(*entry, backend=device.client, execution_devices=[device])


@cache
def _keep_layout_unique() -> None:
    """Let an array's default layout be pickled by name, since JAX 0.12 compares it by identity."""
    layout = getattr(jax.typeof(np.float32(0)), "layout", None)
    if layout is None:
        return
    if getattr(import_module(type(layout).__module__), repr(layout), None) is layout:
        copyreg.pickle(type(layout), repr)


def new_cpu_device() -> jax.Device:
    """Make a CPU device that has its own client, and so its own threads."""
    return import_module("jaxlib.xla_client").make_cpu_client().local_devices()[0]


def lapack_solve(upper: jax.Array, rows: jax.Array, transposes: bool) -> jax.Array:
    """Solve Uᵀx = r for each row r, or Ux = r if it `transposes`, by jaxlib's binding of LAPACK.

    LAPACK stores by columns, so it reads U as a lower triangle. JAX's own call would get there by a
    transposition, which XLA copies.
    """
    letter = {"float32": "s", "float64": "d", "complex64": "c", "complex128": "z"}[rows.dtype.name]
    columns = rows.reshape(rows.shape[::-1])  # LAPACK reads the same memory as columns.
    solve = jax.ffi.ffi_call(
        f"lapack_{letter}trsm_ffi",
        jax.ShapeDtypeStruct(columns.shape, rows.dtype),
        input_output_aliases={1: 0},
        vmap_method="broadcast_all",
    )
    flags = {"side": "L", "uplo": "L", "trans_x": "T" if transposes else "N", "diag": "N"}
    codes = {name: np.uint8(ord(flag)) for name, flag in flags.items()}
    return solve(upper, columns, **codes).reshape(rows.shape)


# Sparse matrices.


def bcoo(data: jax.Array, indices: jax.Array, shape: tuple[int, ...]) -> Any:
    """Make a BCOO matrix. Its module is imported late, since it is slow and a solve needs none."""
    return import_module("jax.experimental.sparse").BCOO((data, indices), shape=shape)


def is_sparse(value: object, kind: str) -> bool:
    """Tell whether a value is of the named class of JAX's sparse matrices.

    This imports nothing. If the module has not been loaded, no such matrix exists.
    """
    return isinstance(value, getattr(sys.modules.get("jax.experimental.sparse"), kind, ()))
