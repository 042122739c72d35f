"""`call`: like `jax.jit`, but it runs stored programs, under `grad`, `vmap` and a caller's `jit` too.

A call is a primitive. Its rules derive the description of another routine, and trace nothing.
"""

import enum
from collections.abc import Callable, Sequence
from itertools import compress
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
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
    """What kind of call this is."""

    PLAIN = enum.auto()
    DIFFERENTIATED = enum.auto()  # its values are known
    BATCHED = enum.auto()  # Python still learns whether any member needs an attempt
    COMPILED = enum.auto()  # it becomes one program with the control flow around it

    @property
    def knows_values(self) -> bool:
        return self in (Mode.PLAIN, Mode.DIFFERENTIATED)


def mode_of(*arguments: object) -> Mode:
    if is_enclosed(without_derivatives(arguments)):
        return Mode.COMPILED if is_compiled_whole(arguments) else Mode.BATCHED
    return Mode.DIFFERENTIATED if is_traced(arguments) else Mode.PLAIN


def is_under_jit() -> bool:
    """There even a fresh array is traced."""
    return is_traced(lax.stop_gradient(np.float32(0)))


def is_enclosed(arguments: object) -> bool:
    """Whether a call is inside a transformation."""
    return is_traced(arguments) or is_under_jit()


def is_compiled_whole(arguments: object) -> bool:
    """Whether a call and the control flow around it become one program, so that Python cannot choose between them."""
    return is_under_jit() or _needs_jit(jax.tree.leaves(arguments))


def _needs_jit(arrays: Sequence[object]) -> bool:
    """Stored programs know of no mesh, and of none of JAX's aids to debugging."""
    return setting("jax_debug_nans") or setting("jax_debug_infs") or _is_on_mesh(arrays)


def _is_on_mesh(arrays: Sequence[object]) -> bool:
    avals = [jax.typeof(array) for array in arrays if isinstance(array, Tracer)]
    return not all(
        mesh.empty
        for mesh in (jax.sharding.get_abstract_mesh(), *(kind.sharding.mesh for kind in avals))
    )


def find(function: Callable[..., object], static: tuple, *arguments: object) -> Executable:
    """The routine of a call. The arguments may be stand-ins."""
    leaves, tree = jax.tree.flatten(arguments)
    return executable(Call(function, static, tree, avals_of(leaves)))


def outline_of(found: Executable) -> Any:
    """Stand-ins for a call's results."""
    avals, tree = found.outline
    return jax.tree.unflatten(tree, stand_ins(avals))


def call(
    function: Callable[..., T],
    static: tuple,
    *arguments: object,
    is_wide: bool = False,
    inline: bool = True,
) -> T:
    """`function(*static, *arguments)`. The static part must be hashable, and to be stored it must pickle.

    With `is_wide` it runs in 64-bit mode, whatever the caller's. Its arguments and results must be narrow.
    Without `inline`, a caller's `jit` runs the stored program through a callback.
    """
    leaves, tree = jax.tree.flatten(arguments)
    routine = Call(function, static, tree, avals_of(leaves), is_wide)
    if not inline and _is_on_mesh(leaves):
        raise InputError("inline=False cannot work on a mesh; leave it out there")
    with jax.disable_jit(False):  # the caller wants to step through their own code
        found = executable(routine)
        if _is_inlined(routine, leaves):
            with usual_promotion(), on_mesh_of(leaves):
                results, notes = found.traceable(*leaves)
            return jax.tree.unflatten(notes.value, results)
        avals, result_tree = found.outline
        if is_enclosed(
            leaves
        ):  # under `shard_map`, varying a shared argument makes its gradient a sum over devices
            arrays = vary_together(whole_on_mesh(leaves)) if routine.is_wide else leaves
            results = _ROUTINE.bind(*arrays, routine=routine, results=avals, is_inline=inline)
        else:
            results = found(*leaves)
    return jax.tree.unflatten(result_tree, results)


def _is_inlined(routine: Routine, arrays: Sequence[object]) -> bool:
    """JAX traces the rules of an inlined function later, when 64-bit mode may be off again."""
    return not routine.is_wide and (is_inside_routine() or _needs_jit(arrays))


def _bind(routine: Routine, results: Avals, arrays: Sequence[Array], inline: bool) -> list[Array]:
    if _is_inlined(routine, arrays):
        with usual_promotion(), on_mesh_of(arrays):
            return executable(routine).traceable(*arrays)[0]
    return _ROUTINE.bind(*arrays, routine=routine, results=results, is_inline=inline)


def _jvp(
    primals: Sequence[Array],
    tangents: Sequence[Array],
    routine: Routine,
    results: Avals,
    is_inline: bool,
) -> tuple[list, list]:
    moves = tuple(
        not is_zero_tangent(t) and jax.typeof(t).dtype != jax.dtypes.float0 for t in tangents
    )
    values = _bind(routine, results, primals, is_inline)
    is_inexact = tuple(jnp.issubdtype(kind[1], jnp.inexact) for kind in results)
    zeros = list(map(internals.zero_tangent, values))
    if not any(moves):
        return values, zeros
    arrays = [*primals, *compress(tangents, moves)]
    changes = _bind(
        Tangent(routine, avals_of(arrays), moves),
        tuple(compress(results, is_inexact)),
        arrays,
        is_inline,
    )
    return values, with_chosen(zeros, is_inexact, changes)


def _transpose(
    cotangents: Sequence[Array],
    *arguments: Array,
    routine: Routine,
    results: Avals,
    is_inline: bool,
) -> list[Array | None]:
    is_linear = tuple(map(is_linear_input, arguments))
    is_used = tuple(not is_zero_tangent(part) for part in cotangents)
    nothing = [None] * len(arguments)
    if not any(is_used):
        return list(nothing)
    arrays = [*(a for a in arguments if not is_linear_input(a)), *compress(cotangents, is_used)]
    transposed = Transposed(routine, avals_of(arrays), is_linear, is_used)
    return with_chosen(
        nothing,
        is_linear,
        _bind(transposed, tuple(compress(routine.avals, is_linear)), arrays, is_inline),
    )


def _batch(
    _: object,
    arrays: Sequence[Array],
    axes: Sequence[int | None],
    routine: Routine,
    results: Avals,
    is_inline: bool,
) -> tuple[list, list]:
    if all(axis is None for axis in axes):
        return _bind(routine, results, arrays, is_inline), [None] * len(results)
    if is_spread(arrays, axes):  # Only a wide routine gets here, since the others are inlined.

        def member(*arrays: Array) -> list[Array]:
            return _bind(routine, results, arrays, is_inline)

        return map_on_devices(member, arrays, axes), [0] * len(results)
    batched = Batched(routine, avals_of(arrays), tuple(axes))
    avals, has_axis = (
        executable(batched).outline
        if is_inline and is_compiled_whole(arrays)
        else pieces.batch_outline(batched)
    )
    return _bind(batched, avals, arrays, is_inline), [0 if flag else None for flag in has_axis]


def _abstract(
    *arguments: ShapedArray,
    routine: Routine,
    results: Avals,
    is_inline: bool,
) -> list[ShapedArray]:
    """The results lie whole on the arguments' mesh. Under `shard_map` they vary as those do."""
    like = max(arguments, key=lambda kind: (len(varying_axes(kind)), not kind.sharding.mesh.empty))
    if like.sharding.mesh.empty:
        return [ShapedArray(shape, dtype) for shape, dtype in results]
    return [
        like.update(
            shape=shape, dtype=dtype, weak_type=False, sharding=like.sharding.update(spec=jax.P())
        )
        for shape, dtype in results
    ]


def _lower(
    context: LoweringContext,
    *arrays: Any,
    routine: Routine,
    results: Avals,
    is_inline: bool,
) -> Sequence:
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
    is_usual = platforms == (jax.export.default_export_platform(),) and is_on_one_device
    with found.settings(platforms if is_on_one_device else ()):
        function = found.exported() if is_usual else found.flat
        return internals.lower_function(context, function, arrays)


def _as_callback(routine: Routine, results: Avals) -> Callable[..., tuple[np.ndarray, ...]]:
    is_wide = setting("jax_enable_x64")

    def run(*arrays: np.ndarray) -> tuple[np.ndarray, ...]:
        # JAX's settings belong to a thread, and this one is XLA's. The arrays are only lent.
        with jax.enable_x64(is_wide), jax.default_device(callback_device()), eval_context():
            return tuple(map(np.asarray, pieces.run(routine, list(map(np.array, arrays)), results)))  # type: ignore[arg-type]

    return run


def _run(*arrays: Array, routine: Routine, results: Avals, is_inline: bool) -> list[Array]:
    with on_device_of(arrays):
        return pieces.run(routine, arrays, results)


_ROUTINE = Primitive("jaxsdp_routine")
_ROUTINE.multiple_results = True
_ROUTINE.def_impl(_run)
_ROUTINE.def_abstract_eval(_abstract)
internals.define_rules(_ROUTINE, batch=_batch, jvp=_jvp, transpose=_transpose, lower=_lower)
