"""Compiled programs: from memory, else from the folder, else from the compiler."""

import gc
import threading
from collections import OrderedDict
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from functools import cache, cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsdp._backend import internals, store
from jaxsdp._backend.devices import current_device, is_on, tracing_for
from jaxsdp._backend.hints import announced
from jaxsdp._backend.machine import memory_mappings
from jaxsdp._backend.precision import in_64_bits
from jaxsdp._backend.routines import (
    Call,
    Effort,
    Flat,
    Notes,
    Outline,
    Routine,
    avals_of,
    stand_ins,
)
from jaxsdp._backend.tracing import on_mesh_of, usual_promotion

# A solve has hundreds of tiny kernels. With one kernel for each sum, and with XLA's plain emitter where it still has
# one, they compile in less than half the time and run as fast.
_QUICK_OPTIONS = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_disable_hlo_passes": "tree_reduction_rewriter",
}

# Every kernel takes memory mappings. Linux allows a process 65,530, and past that LLVM aborts.
_MOST_NEW_MAPPINGS = 10_000
_MOST_PROGRAMS = 160  # kept in memory; a solve has four
_LEAST_PROGRAMS = 24  # kept whatever their mappings; a layer's gradient has ten


@cache
def quick_options(effort: Effort) -> dict[str, Any]:
    """Those of the options that this jaxlib has. They were measured on the CPU alone."""

    def is_known(option: tuple[str, Any]) -> bool:
        try:
            jax.jit(lambda x: x, compiler_options=dict([option])).lower(np.float32(0)).compile()
        except jax.errors.JaxRuntimeError:
            return False
        return True

    if effort is Effort.MOST:
        return {}
    known = (
        quick_options(Effort.LEAST) if effort else dict(filter(is_known, _QUICK_OPTIONS.items()))
    )
    return known | {"xla_backend_optimization_level": int(effort)}


@cache
def _load_lapack() -> None:
    """JAX loads it when it first lowers a factorisation, which a stored program skips."""
    with jax.disable_jit(False), internals.eval_context():
        jax.jit(jnp.linalg.cholesky).lower(jax.ShapeDtypeStruct((1, 1), np.float32))


@contextmanager
def _tracing_quickly() -> Iterator[None]:
    """Collections find no garbage while a program is traced, and its operations need no tracebacks in their names."""
    with ExitStack() as settings:
        settings.enter_context(internals.without_tracebacks())
        if gc.isenabled():
            gc.disable()
            settings.callback(gc.enable)
        yield


_inside = threading.local()


def is_inside_routine() -> bool:
    """Whether a routine is being traced, whose own calls become part of it."""
    return getattr(_inside, "depth", 0) > 0


class Executable:
    """The forms of one routine. Each is made when it is first needed, and dropping this frees them all."""

    def __init__(self, routine: Routine) -> None:
        self._routine = routine
        self._device = current_device()
        self.lock = threading.RLock()  # so that two threads do not both trace and compile it
        self._compiled: Callable[..., list[Array]] | None = None
        _load_lapack()
        base = () if isinstance(routine, Call) else (executable(routine.base).traceable,)

        def run(*arrays: Array) -> tuple[list[Array], Notes]:
            _inside.depth = getattr(_inside, "depth", 0) + 1
            try:
                with usual_promotion():
                    return routine.run(*base, *arrays)
            finally:
                _inside.depth -= 1

        run.__name__ = run.__qualname__ = routine.label
        self.traceable: Flat = jax.jit(run)

    @contextmanager
    def settings(self, platforms: tuple[str, ...] | None = None) -> Iterator[None]:
        """The settings to trace it under, for these platforms or else for its own device."""
        platforms = (self._device.platform,) if platforms is None else platforms
        with (
            usual_promotion(),
            in_64_bits(self._routine.is_wide),
            jax.disable_jit(False),
            tracing_for(platforms),
            _tracing_quickly(),
        ):
            yield

    def flat(self, *arrays: Array) -> list[Array]:
        with on_mesh_of(arrays):
            return self.traceable(*arrays)[0]

    @cached_property
    def _name(self) -> str | None:
        with self.settings():
            return store.entry_name(self._routine.label, self._routine) if store.is_on() else None

    def _jitted(self, **options: Any) -> jax.stages.Wrapped:
        def run(*arrays: Array) -> list[Array]:
            return self.flat(*arrays)

        run.__name__ = run.__qualname__ = self._routine.label
        return jax.jit(run, **options)

    @cached_property
    def _outermost(self) -> jax.stages.Wrapped:
        return self._jitted(
            compiler_options=quick_options(self._routine.effort)
            if self._device.platform == "cpu"
            else None
        )

    @cached_property
    def outline(self) -> Outline:
        if self._name and (found := store.read(f"{self._name}.outline")):
            return found
        with self.lock, self.settings():
            results, notes = jax.eval_shape(self.traceable, *stand_ins(self._routine.avals))
        outline = Outline(avals_of(results), notes.value)
        if self._name:
            store.write(f"{self._name}.outline", outline)
        return outline

    def exported(self) -> Callable[..., list[Array]]:
        """For a caller's `jit`. A stored module spares a later process the tracing, and hits JAX's cache."""
        if (module := self._name and store.read(f"{self._name}.module")) is None:
            try:
                with self.settings((jax.export.default_export_platform(),)):
                    arguments = stand_ins(self._routine.avals)
                    module = jax.export.export(self._jitted())(*arguments).serialize()
            except (
                ValueError,
                NotImplementedError,
            ):  # a caller's function has a callback, or an unlisted custom call
                return self.flat
            if self._name:
                store.write(f"{self._name}.module", module)
        return jax.export.deserialize(module).call  # type: ignore[arg-type]

    def __call__(self, *arrays: Array) -> list[Array]:
        with in_64_bits(self._routine.is_wide), jax.disable_jit(False):
            if not all(is_on(self._device, array) for array in arrays):
                with self.settings(platforms=()):
                    return self._outermost(*arrays)
            return self.compiled()(*arrays)

    def compiled(self) -> Callable[..., list[Array]]:
        with self.lock:
            if not self.load():
                with announced():
                    self.compile(self.lower())
        assert self._compiled is not None
        return self._compiled

    @property
    def is_ready(self) -> bool:
        return self._compiled is not None

    def load(self) -> bool:
        """Whether the program is ready, as it is if an earlier process has stored it."""
        if self._compiled is None and self._name and (entry := store.read(f"{self._name}.program")):
            with suppress(jax.errors.JaxRuntimeError):  # It is then compiled again.
                self._compiled = internals.load_program(entry, self._device)
        return self.is_ready

    def lower(self) -> jax.stages.Lowered:
        with self.settings():
            return self._outermost.lower(*stand_ins(self._routine.avals))

    def compile(self, lowered: jax.stages.Lowered) -> None:
        # JAX's own cache would keep a second copy of a program that is stored here.
        with internals.without_jax_cache() if self._name else nullcontext():
            self._compiled = lowered.compile()
        if self._name:
            with suppress(Exception):  # JAX has many ways to say that a program cannot be stored.
                store.write(f"{self._name}.program", internals.serialize_program(self._compiled))


def prepare(executables: Sequence[Executable]) -> None:
    """Load or compile them. Each compiles in another thread while the next is traced.

    If that fails, its call compiles again and raises the error where it belongs.
    """
    with ExitStack() as locks:
        for each in executables:
            locks.enter_context(each.lock)
        if missing := [each for each in executables if not each.load()]:
            with announced(), ThreadPoolExecutor(len(missing)) as helpers:
                for each in missing:
                    helpers.submit(each.compile, each.lower())


_KEPT: OrderedDict[Any, Executable] = OrderedDict()
_LOCK = threading.RLock()


def executable(routine: Routine) -> Executable:
    key = (
        routine,
        current_device(),
        jax.config.jax_enable_x64,
        jax.config.jax_default_matmul_precision,
    )
    with _LOCK:
        if (found := _KEPT.get(key)) is None:
            _make_room()
            found = _KEPT[key] = Executable(routine)
        _KEPT.move_to_end(key)
        return found


def _make_room() -> None:
    _first_mappings()
    while len(_KEPT) >= _MOST_PROGRAMS or (
        len(_KEPT) > _LEAST_PROGRAMS and _has_too_many_mappings()
    ):
        for _ in range(
            _LEAST_PROGRAMS // 2
        ):  # several, since a collection takes a tenth of a second
            _KEPT.popitem(last=False)
        gc.collect()


_first_mappings = cache(memory_mappings)


def _has_too_many_mappings() -> bool:
    first = _first_mappings()
    now = memory_mappings()
    return first is not None and now is not None and now - first > _MOST_NEW_MAPPINGS
