"""`call` is like `jax.jit`, but it can load its programs from an earlier process.

Under `grad`, `vmap` or a caller's `jit`, a call becomes one JAX primitive that carries a routine
(see `routines.py`). The primitive's rules trace nothing. Each only describes another routine, and
binds the primitive again with that, so derivatives and batches are stored programs too.
"""

import enum
from collections.abc import Callable, Sequence
from itertools import compress
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array, lax

from jaxsdp._backend import internals, pieces
from jaxsdp._backend.devices import callback_device, on_device_of
from jaxsdp._backend.executables import Executable, executable, is_inside_routine
from jaxsdp._backend.internals import (
    LoweringContext,
    Primitive,
    ShapedArray,
    Tracer,
    eval_context,
    is_linear_input,
    is_zero_tangent,
    varying_axes,
)
from jaxsdp._backend.meshes import is_spread, map_on_devices, whole_on_mesh
from jaxsdp._backend.routines import (
    Avals,
    Batched,
    Call,
    Routine,
    Tangent,
    Transposed,
    avals_of,
    inexact_mask,
    negated,
    stand_ins,
    with_chosen,
)
from jaxsdp._backend.tracing import (
    is_traced,
    on_mesh_of,
    setting,
    usual_promotion,
    vary_together,
    without_derivatives,
)
from jaxsdp._errors import InputError

T = TypeVar("T")


class Mode(enum.Enum):
    """The transformations around a call, which decide how much Python can know about it."""

    PLAIN = enum.auto()  # There is no transformation.
    DIFFERENTIATED = enum.auto()  # There are only derivatives, so the values are known.
    BATCHED = enum.auto()  # Under `vmap`, Python can still ask whether any member needs something.
    COMPILED = enum.auto()  # The call and the control flow around it become one program.

    @property
    def knows_values(self) -> bool:
        return self in (Mode.PLAIN, Mode.DIFFERENTIATED)


def mode_of(*arguments: object) -> Mode:
    """Find the mode of a call with these arguments."""
    if is_enclosed(without_derivatives(arguments)):
        return Mode.COMPILED if is_compiled_whole(arguments) else Mode.BATCHED
    return Mode.DIFFERENTIATED if is_traced(arguments) else Mode.PLAIN


def is_under_jit() -> bool:
    """Tell whether JAX is recording a program. In that case even a fresh array is traced."""
    return is_traced(lax.stop_gradient(np.float32(0)))


def is_enclosed(arguments: object) -> bool:
    """Tell whether a call with these arguments is inside any of JAX's transformations."""
    return is_traced(arguments) or is_under_jit()


def is_compiled_whole(arguments: object) -> bool:
    """Tell whether calls on these arguments become part of one larger program.

    Python then cannot look at the result of one call to decide on the next.
    """
    return is_under_jit() or _needs_jit(jax.tree.leaves(arguments))


def _needs_jit(arrays: Sequence[object]) -> bool:
    """Tell whether a call involves a mesh or JAX's checks for NaN, which stored programs lack."""
    return setting("jax_debug_nans") or setting("jax_debug_infs") or _is_on_mesh(arrays)


def _is_on_mesh(arrays: Sequence[object]) -> bool:
    meshes = [jax.typeof(array).sharding.mesh for array in arrays if isinstance(array, Tracer)]
    return not all(mesh.empty for mesh in (jax.sharding.get_abstract_mesh(), *meshes))


def find(function: Callable[..., object], static: tuple, *arguments: object) -> Executable:
    """Return the executable that `call` would run. The arguments may be abstract."""
    leaves, tree = jax.tree.flatten(arguments)
    return executable(Call(function, static, tree, avals_of(leaves)))


def outline_of(found: Executable) -> Any:
    """Return the results of an executable from `find` as a pytree of abstract arrays."""
    avals, tree = found.outline
    return jax.tree.unflatten(tree, stand_ins(avals))


def call(
    function: Callable[..., T],
    static: tuple,
    *arguments: object,
    is_wide: bool = False,
    inline: bool = True,
) -> T:
    """Compute `function(*static, *arguments)` by a compiled program.

    Args:
        function: A JAX function.
        static: Its first arguments, which become part of the program. They must be hashable, and
            the program is stored only if they can be pickled.
        arguments: Its other arguments, which are pytrees of arrays.
        is_wide: Whether to run in 64-bit mode even if the caller does not. The arguments and the
            results must then have types that the caller's mode allows.
        inline: Whether the program becomes part of a caller's `jit`. If not, the caller's program
            runs the stored one through a callback.
    """
    leaves, tree = jax.tree.flatten(arguments)
    routine = Call(function, static, tree, avals_of(leaves), is_wide)
    if not inline and _is_on_mesh(leaves):
        raise InputError("inline=False cannot work on a mesh; leave it out there")
    # A caller who disables `jit` wants to step through their own code, and not through ours.
    with jax.disable_jit(False):
        found = executable(routine)
        if _is_traced_in_place(routine, leaves):
            with usual_promotion(), on_mesh_of(leaves):
                results, notes = found.traceable(*leaves)
            return jax.tree.unflatten(notes.value, results)
        avals, result_tree = found.outline
        if is_enclosed(leaves):
            if is_wide:
                # Under `shard_map`, this makes a shared argument's gradient a sum over devices.
                leaves = vary_together(whole_on_mesh(leaves))
            results = _ROUTINE.bind(*leaves, routine=routine, results=avals, is_inline=inline)
        else:
            results = found(*leaves)
    return jax.tree.unflatten(result_tree, results)


def _is_traced_in_place(routine: Routine, arrays: Sequence[object]) -> bool:
    """Tell whether a routine runs as an ordinary jitted function, and not as the primitive.

    A wide routine never does. JAX would trace its rules later, when 64-bit mode may be off again.
    """
    return not routine.is_wide and (is_inside_routine() or _needs_jit(arrays))


def _bind(routine: Routine, results: Avals, arrays: Sequence[Array], inline: bool) -> list[Array]:
    """Run a routine from within one of the primitive's rules."""
    if not _is_traced_in_place(routine, arrays):
        return _ROUTINE.bind(*arrays, routine=routine, results=results, is_inline=inline)
    with usual_promotion(), on_mesh_of(arrays):
        values, _ = executable(routine).traceable(*arrays)
    return values


# The primitive's rules. Each gets the routine, the shapes of its results, and `call`'s `inline`.


def _run(*arrays: Array, routine: Routine, results: Avals, is_inline: bool) -> list[Array]:
    with on_device_of(arrays):
        return pieces.run(routine, arrays, results)


def _abstract(
    *arguments: ShapedArray, routine: Routine, results: Avals, is_inline: bool
) -> list[ShapedArray]:
    """Give the types of the results.

    They are replicated on the arguments' mesh. Under `shard_map` they vary as the arguments do.
    """
    like = max(arguments, key=lambda aval: (len(varying_axes(aval)), not aval.sharding.mesh.empty))
    if like.sharding.mesh.empty:
        return [ShapedArray(shape, dtype) for shape, dtype in results]
    replicated = like.sharding.update(spec=jax.P())
    return [
        like.update(shape=shape, dtype=dtype, weak_type=False, sharding=replicated)
        for shape, dtype in results
    ]


def _jvp(
    primals: Sequence[Array],
    tangents: Sequence[Array],
    routine: Routine,
    results: Avals,
    is_inline: bool,
) -> tuple[list, list]:
    """Compute the results by the routine itself, and their tangents by a second routine."""
    has_tangent = tuple(
        not is_zero_tangent(tangent) and jax.typeof(tangent).dtype != jax.dtypes.float0
        for tangent in tangents
    )
    values = _bind(routine, results, primals, is_inline)
    zeros = list(map(internals.zero_tangent, values))
    if not any(has_tangent):
        return values, zeros
    arrays = [*primals, *compress(tangents, has_tangent)]
    derivative = Tangent(routine, avals_of(arrays), has_tangent)
    is_inexact = inexact_mask(results)
    result_tangents = _bind(derivative, tuple(compress(results, is_inexact)), arrays, is_inline)
    return values, with_chosen(zeros, is_inexact, result_tangents)


def _transpose(
    cotangents: Sequence[Array],
    *arguments: Array,
    routine: Routine,
    results: Avals,
    is_inline: bool,
) -> list[Array | None]:
    """Return a cotangent for each linear argument, and None for the others."""
    is_linear = tuple(map(is_linear_input, arguments))
    is_used = tuple(not is_zero_tangent(cotangent) for cotangent in cotangents)
    no_cotangents: list[Array | None] = [None] * len(arguments)
    if not any(is_used):
        return no_cotangents
    arrays = [*compress(arguments, negated(is_linear)), *compress(cotangents, is_used)]
    transposed = Transposed(routine, avals_of(arrays), is_linear, is_used)
    linear_avals = tuple(compress(routine.avals, is_linear))
    return with_chosen(no_cotangents, is_linear, _bind(transposed, linear_avals, arrays, is_inline))


def _batch(
    _: object,
    arrays: Sequence[Array],
    axes: Sequence[int | None],
    routine: Routine,
    results: Avals,
    is_inline: bool,
) -> tuple[list, list]:
    """Return the results under `vmap`, and the batch axis of each."""
    if all(axis is None for axis in axes):
        return _bind(routine, results, arrays, is_inline), [None] * len(results)
    if is_spread(arrays, axes):
        # Only a wide routine gets here, since on a mesh the others are traced in place.
        def member(*arrays: Array) -> list[Array]:
            return _bind(routine, results, arrays, is_inline)

        return map_on_devices(member, arrays, axes), [0] * len(results)
    batched = Batched(routine, avals_of(arrays), tuple(axes))
    if is_inline and is_compiled_whole(arrays):
        avals, has_axis = executable(batched).outline
    else:
        avals, has_axis = pieces.batch_outline(batched)
    return _bind(batched, avals, arrays, is_inline), [0 if flag else None for flag in has_axis]


def _lower(
    context: LoweringContext, *arrays: Any, routine: Routine, results: Avals, is_inline: bool
) -> Sequence:
    """Put the routine into a caller's program, as its own operations or as a callback."""
    platforms = internals.lowering_platforms(context)
    is_on_one_device = internals.lowers_for_one_device(context)
    # On an accelerator a callback hangs when it compiles, so there the routine is always inline.
    if not is_inline and platforms == ("cpu",):
        if internals.lowers_for_export(context) or not is_on_one_device:
            raise InputError(
                "inline=False cannot work in an export or on several devices; leave it out there"
            )
        return internals.lower_callback(context, _as_callback(routine, results), arrays)
    found = executable(routine)
    fits_stored_module = is_on_one_device and platforms == (jax.export.default_export_platform(),)
    with found.settings(platforms if is_on_one_device else ()):
        function = found.exported() if fits_stored_module else found.flat
        return internals.lower_function(context, function, arrays)


def _as_callback(routine: Routine, results: Avals) -> Callable[..., tuple[np.ndarray, ...]]:
    """Make the Python function through which a caller's program runs a stored one."""
    is_64_bit = setting("jax_enable_x64")

    def run(*arrays: np.ndarray) -> tuple[np.ndarray, ...]:
        # XLA only lends the arrays for the duration of the callback.
        copies: list[Any] = list(map(np.array, arrays))
        # JAX's settings belong to a thread, and this function runs on one of XLA's threads.
        with jax.enable_x64(is_64_bit), jax.default_device(callback_device()), eval_context():
            return tuple(map(np.asarray, pieces.run(routine, copies, results)))

    return run


_ROUTINE = Primitive("jaxsdp_routine")
_ROUTINE.multiple_results = True
_ROUTINE.def_impl(_run)
_ROUTINE.def_abstract_eval(_abstract)
internals.define_rules(_ROUTINE, batch=_batch, jvp=_jvp, transpose=_transpose, lower=_lower)
