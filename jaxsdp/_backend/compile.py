"""`call`: like `jax.jit`, but it runs stored programs, under `grad`, `vmap` and a caller's `jit` too.

A call is a primitive. Its rules derive the description of another routine, and trace nothing.
"""

from collections.abc import Callable, Sequence
from itertools import compress
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxsdp._backend import pieces
from jaxsdp._backend.executables import Executable, executable, is_inside_routine
from jaxsdp._backend.routines import (
    Batched,
    Call,
    Kinds,
    Routine,
    Tangent,
    Transposed,
    kinds_of,
    stand_ins,
    with_chosen,
)
from jaxsdp._backend.tracing import is_traced, on_mesh_of, usual_promotion, vary_together

T = TypeVar("T")


def is_under_jit() -> bool:
    """There even a fresh array is traced."""
    return is_traced(jax.device_put(np.float32(0)))


def is_enclosed(arguments: object) -> bool:
    """Whether a call is inside a transformation."""
    return is_traced(arguments) or is_under_jit()


def is_compiled_whole(arguments: object) -> bool:
    """Whether a call and the control flow around it become one program, so that Python cannot choose between them."""
    return is_under_jit() or _needs_jit(jax.tree.leaves(arguments))


def _needs_jit(arrays: Sequence[object]) -> bool:
    """Stored programs know of no mesh, no other device and none of JAX's aids to debugging."""
    kinds = [jax.typeof(array) for array in arrays if isinstance(array, jax.core.Tracer)]
    meshes = jax.sharding.get_abstract_mesh(), *(kind.sharding.mesh for kind in kinds)
    settings = (getattr(jax.config, name) for name in ("jax_debug_nans", "jax_debug_infs", "jax_default_device"))
    return any(settings) or not all(mesh.empty for mesh in meshes)


def find(function: Callable[..., object], static: tuple, *arguments: object) -> Executable:
    """The routine of a call. The arguments may be stand-ins."""
    leaves, tree = jax.tree.flatten(arguments)
    return executable(Call(function, static, tree, kinds_of(leaves)))


def outline_of(found: Executable) -> Any:
    """Stand-ins for a call's results."""
    kinds, tree = found.outline
    return jax.tree.unflatten(tree, stand_ins(kinds))


def call(function: Callable[..., T], static: tuple, *arguments: object, is_wide: bool = False) -> T:
    """`function(*static, *arguments)`. The static part must be hashable, and to be stored it must pickle.

    With `is_wide` it runs in 64-bit mode, whatever the caller's. Its arguments and results must be narrow.
    """
    leaves, tree = jax.tree.flatten(arguments)
    routine = Call(function, static, tree, kinds_of(leaves), is_wide)
    with jax.disable_jit(False):  # the caller wants to step through their own code
        found = executable(routine)
        if _is_inlined(routine, leaves):
            with usual_promotion(), on_mesh_of(leaves):
                results, notes = found.traceable(*leaves)
            return jax.tree.unflatten(notes.value, results)
        kinds, result_tree = found.outline
        if is_enclosed(leaves):  # under `shard_map`, varying a shared argument makes its gradient a sum over devices
            results = _ROUTINE.bind(*(vary_together(leaves) if is_wide else leaves), routine=routine, results=kinds)
        else:
            results = found(*leaves)
    return jax.tree.unflatten(result_tree, results)


def _is_inlined(routine: Routine, arrays: Sequence[object]) -> bool:
    """JAX traces the rules of an inlined function later, when 64-bit mode may be off again."""
    return not routine.is_wide and (is_inside_routine() or _needs_jit(arrays))


def _bind(routine: Routine, results: Kinds, arrays: Sequence[Array]) -> list[Array]:
    if _is_inlined(routine, arrays):
        with usual_promotion(), on_mesh_of(arrays):
            return executable(routine).traceable(*arrays)[0]
    return _ROUTINE.bind(*arrays, routine=routine, results=results)


def _jvp(primals: Sequence[Array], tangents: Sequence[Array], routine: Routine, results: Kinds) -> tuple[list, list]:
    moves = tuple(not isinstance(t, ad.Zero) and jax.typeof(t).dtype != jax.dtypes.float0 for t in tangents)
    values, is_inexact = (
        _bind(routine, results, primals),
        tuple(jnp.issubdtype(kind[1], jnp.inexact) for kind in results),
    )
    zeros = [ad.Zero(jax.typeof(value).to_tangent_aval()) for value in values]
    if not any(moves):
        return values, zeros
    arrays = [*primals, *compress(tangents, moves)]
    changes = _bind(Tangent(routine, kinds_of(arrays), moves), tuple(compress(results, is_inexact)), arrays)
    return values, with_chosen(zeros, is_inexact, changes)


def _transpose(cotangents: Sequence[Array], *arguments: Array, routine: Routine, results: Kinds) -> list[Array | None]:
    is_linear = tuple(map(ad.is_undefined_primal, arguments))
    is_used, nothing = tuple(not isinstance(part, ad.Zero) for part in cotangents), [None] * len(arguments)
    if not any(is_used):
        return list(nothing)
    arrays = [*(a for a in arguments if not ad.is_undefined_primal(a)), *compress(cotangents, is_used)]
    transposed = Transposed(routine, kinds_of(arrays), is_linear, is_used)
    return with_chosen(nothing, is_linear, _bind(transposed, tuple(compress(routine.kinds, is_linear)), arrays))


def _batch(
    _: object, arrays: Sequence[Array], axes: Sequence[int | None], routine: Routine, results: Kinds
) -> tuple[list, list]:
    if all(axis is None for axis in axes):
        return _bind(routine, results, arrays), [None] * len(results)
    batched = Batched(routine, kinds_of(arrays), tuple(axes))
    kinds, has_axis = executable(batched).outline if is_compiled_whole(arrays) else pieces.batch_outline(batched)
    return _bind(batched, kinds, arrays), [0 if flag else None for flag in has_axis]


def _abstract(*arguments: jax.core.ShapedArray, routine: Routine, results: Kinds) -> list[jax.core.ShapedArray]:
    """Under `shard_map` the results vary over the devices as the arguments do."""
    like = max(arguments, key=lambda kind: len(kind.manual_axis_type.varying))
    if not like.manual_axis_type.varying:
        return [jax.core.ShapedArray(shape, dtype) for shape, dtype in results]
    return [
        like.update(shape=shape, dtype=dtype, weak_type=False, sharding=like.sharding.update(spec=jax.P()))
        for shape, dtype in results
    ]


def _lower(context: mlir.LoweringRuleContext, *arrays: object, routine: Routine, results: Kinds) -> Sequence:
    module, found = context.module_context, executable(routine)
    is_usual = (
        tuple(module.platforms) == (jax.export.default_export_platform(),)
        and getattr(module.axis_context, "num_devices", 0) == 1
    )
    with found.settings():
        return mlir.lower_fun(found.exported() if is_usual else found.flat)(context, *arrays)


_ROUTINE = Primitive("jaxsdp_routine")
_ROUTINE.multiple_results = True
_ROUTINE.def_impl(lambda *arrays, routine, results: pieces.run(routine, arrays))
_ROUTINE.def_abstract_eval(_abstract)
ad.primitive_jvps[_ROUTINE], ad.primitive_transposes[_ROUTINE] = _jvp, _transpose
batching.fancy_primitive_batchers[_ROUTINE] = _batch
mlir.register_lowering(_ROUTINE, _lower)
