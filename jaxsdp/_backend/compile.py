"""`call`: like `jax.jit`, but outside a caller's `jit` it runs stored programs, under `grad` and `vmap` too.

There a call is a primitive. Its rules derive the description of another program, and trace nothing.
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

from jaxsdp._backend.executables import Executable, executable
from jaxsdp._backend.programs import (
    Batched,
    Call,
    Kinds,
    Program,
    Tangent,
    Transposed,
    kinds_of,
    stand_ins,
    with_chosen,
)
from jaxsdp._backend.tracing import is_traced, on_mesh_of, usual_promotion

T = TypeVar("T")


def is_under_jit() -> bool:
    """There even a fresh array is traced."""
    return is_traced(jax.device_put(np.float32(0)))


def is_enclosed(arguments: Any) -> bool:
    """Whether a call is inside a transformation."""
    return is_traced(arguments) or is_under_jit()


def find(function: Callable[..., Any], static: tuple, *arguments: Any) -> Executable:
    """The program of a call. The arguments may be stand-ins."""
    leaves, tree = jax.tree.flatten(arguments)
    return executable(Call(function, static, tree, kinds_of(leaves)))


def outline_of(found: Executable) -> Any:
    """Stand-ins for a call's results."""
    kinds, tree = found.outline
    return jax.tree.unflatten(tree, stand_ins(kinds))


def call(function: Callable[..., T], static: tuple, *arguments: Any) -> T:
    """`function(*static, *arguments)`. The static part must be hashable, and to be stored it must pickle."""
    leaves, tree = jax.tree.flatten(arguments)
    program = Call(function, static, tree, kinds_of(leaves))
    found, tracers = executable(program), [leaf for leaf in leaves if isinstance(leaf, jax.core.Tracer)]
    if needs_jit(tracers) or is_under_jit():
        with usual_promotion(), on_mesh_of(tracers):
            results, notes = found.traceable(*leaves)
        return jax.tree.unflatten(notes.value, results)
    kinds, result_tree = found.outline
    results = _PROGRAM.bind(*leaves, program=program, results=kinds) if tracers else found(*leaves)
    return jax.tree.unflatten(result_tree, results)


def needs_jit(tracers: list[Any]) -> bool:
    """Stored programs know of no mesh, no other device and none of JAX's aids to debugging."""
    config: Any = jax.config
    kinds: list[Any] = list(map(jax.typeof, tracers))
    meshes = jax.sharding.get_abstract_mesh(), *(kind.sharding.mesh for kind in kinds)
    is_debugged = config.jax_disable_jit or config.jax_debug_nans or config.jax_debug_infs
    return is_debugged or config.jax_default_device is not None or not all(mesh.empty for mesh in meshes)


def _bind(program: Program, results: Kinds, arrays: Sequence[Any]) -> list[Array]:
    return _PROGRAM.bind(*arrays, program=program, results=results)


def _jvp(primals: Sequence[Any], tangents: Sequence[Any], program: Program, results: Kinds) -> tuple[list, list]:
    moves = tuple(not isinstance(t, ad.Zero) and t.dtype != jax.dtypes.float0 for t in tangents)
    values, is_inexact = (
        _bind(program, results, primals),
        tuple(jnp.issubdtype(kind[1], jnp.inexact) for kind in results),
    )
    zeros = [ad.Zero(jax.typeof(value).to_tangent_aval()) for value in values]
    if not any(moves):
        return values, zeros
    arrays = [*primals, *compress(tangents, moves)]
    changes = _bind(Tangent(program, kinds_of(arrays), moves), tuple(compress(results, is_inexact)), arrays)
    return values, with_chosen(zeros, is_inexact, changes)


def _transpose(cotangents: Sequence[Any], *arguments: Any, program: Program, results: Kinds) -> list[Any]:
    is_linear = tuple(map(ad.is_undefined_primal, arguments))
    is_used, nothing = tuple(not isinstance(part, ad.Zero) for part in cotangents), [None] * len(arguments)
    if not any(is_used):
        return nothing
    arrays = [*(a for a in arguments if not ad.is_undefined_primal(a)), *compress(cotangents, is_used)]
    transposed = Transposed(program, kinds_of(arrays), is_linear, is_used)
    return with_chosen(nothing, is_linear, _bind(transposed, tuple(compress(program.kinds, is_linear)), arrays))


def _batch(_: Any, arrays: Sequence[Any], axes: Sequence[Any], program: Program, results: Kinds) -> tuple[list, list]:
    if all(axis is None for axis in axes):
        return _bind(program, results, arrays), [None] * len(results)
    batched = Batched(program, kinds_of(arrays), tuple(axes))
    kinds, has_axis = executable(batched).outline
    return _bind(batched, kinds, arrays), [0 if flag else None for flag in has_axis]


_PROGRAM = Primitive("jaxsdp_program")
_PROGRAM.multiple_results = True
_PROGRAM.def_impl(lambda *arrays, program, results: executable(program)(*arrays))
_PROGRAM.def_abstract_eval(
    lambda *_, program, results: [jax.core.ShapedArray(s.shape, s.dtype) for s in stand_ins(results)]
)
ad.primitive_jvps[_PROGRAM], ad.primitive_transposes[_PROGRAM] = _jvp, _transpose
batching.fancy_primitive_batchers[_PROGRAM] = _batch
mlir.register_lowering(
    _PROGRAM, mlir.lower_fun(lambda *arrays, program, results: executable(program).traceable(*arrays)[0])
)
