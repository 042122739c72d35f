"""Turn routines into compiled programs.

A program is taken from memory if it is there, else from the store on disk, and is compiled last.
"""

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
    FlatFunction,
    Notes,
    Outline,
    Routine,
    avals_of,
    stand_ins,
)
from jaxsdp._backend.tracing import on_mesh_of, usual_promotion

# A solve has hundreds of tiny kernels. With one kernel for each sum, and with XLA's plain emitter
# where it still has one, they compile in less than half the time and run as fast.
_QUICK_OPTIONS = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_disable_hlo_passes": "tree_reduction_rewriter",
}

# At most so many programs stay in memory. A solve has four.
_MOST_PROGRAMS = 160
# Every kernel takes memory mappings. Linux allows a process 65,530, and past that LLVM aborts. So
# programs are also dropped once the process has gained this many mappings.
_MOST_NEW_MAPPINGS = 10_000
# Mappings are no reason to drop a program unless there are more than this. A layer's gradient has
# ten programs.
_LEAST_PROGRAMS = 24


@cache
def quick_options(effort: Effort) -> dict[str, Any]:
    """Return XLA's options for this effort. They were measured on the CPU alone."""
    if effort is Effort.MOST:
        return {}
    return _supported_quick_options() | {"xla_backend_optimization_level": int(effort)}


@cache
def _supported_quick_options() -> dict[str, Any]:
    """Find out which of the quick options this jaxlib has, by compiling with each."""
    supported = {}
    for name, value in _QUICK_OPTIONS.items():
        with suppress(jax.errors.JaxRuntimeError):
            jax.jit(lambda x: x, compiler_options={name: value}).lower(np.float32(0)).compile()
            supported[name] = value
    return supported


@cache
def _load_lapack() -> None:
    """Make JAX load LAPACK. It does so on lowering a factorisation, which stored programs skip."""
    with jax.disable_jit(False), internals.eval_context():
        jax.jit(jnp.linalg.cholesky).lower(jax.ShapeDtypeStruct((1, 1), np.float32))


@contextmanager
def _tracing_quickly() -> Iterator[None]:
    """Turn off tracebacks in the names of operations, and the garbage collector.

    A collection finds no garbage while a program is traced.
    """
    with ExitStack() as settings:
        settings.enter_context(internals.without_tracebacks())
        if gc.isenabled():
            gc.disable()
            settings.callback(gc.enable)
        yield


class _Nesting(threading.local):
    depth = 0  # the number of routines that this thread is tracing, one inside the other


_nesting = _Nesting()


def is_inside_routine() -> bool:
    """Tell whether a routine is being traced. Any `call` that it makes becomes part of it."""
    return _nesting.depth > 0


class Executable:
    """The traced, lowered and compiled forms of one routine, for the current device.

    Each form is made when it is first needed. Dropping the executable frees them all.

    Attributes:
        traceable: The routine as a jitted function, which returns its results and its `Notes`.
        lock: It keeps two threads from both tracing and compiling the routine.
    """

    def __init__(self, routine: Routine) -> None:
        self._routine = routine
        self._device = current_device()
        self._compiled: Callable[..., list[Array]] | None = None
        self.lock = threading.RLock()
        _load_lapack()
        # A derived routine takes its base before the arrays.
        base = () if isinstance(routine, Call) else (executable(routine.base).traceable,)

        def run(*arrays: Array) -> tuple[list[Array], Notes]:
            _nesting.depth += 1
            try:
                with usual_promotion():
                    return routine.run(*base, *arrays)
            finally:
                _nesting.depth -= 1

        run.__name__ = run.__qualname__ = routine.label
        self.traceable: FlatFunction = jax.jit(run)

    def __call__(self, *arrays: Array) -> list[Array]:
        """Run the routine on known arrays."""
        with in_64_bits(self._routine.is_wide), jax.disable_jit(False):
            if all(is_on(self._device, array) for array in arrays):
                return self.compiled()(*arrays)
            # The stored program is for one device, so JAX must compile for these arrays' devices.
            with self.settings(platforms=()):
                return self._outermost(*arrays)

    @contextmanager
    def settings(self, platforms: tuple[str, ...] | None = None) -> Iterator[None]:
        """Set JAX up to trace the routine for these platforms, by default for its own device."""
        if platforms is None:
            platforms = (self._device.platform,)
        with (
            usual_promotion(),
            in_64_bits(self._routine.is_wide),
            jax.disable_jit(False),
            tracing_for(platforms),
            _tracing_quickly(),
        ):
            yield

    def flat(self, *arrays: Array) -> list[Array]:
        """Trace the routine, and return only its arrays."""
        with on_mesh_of(arrays):
            results, _ = self.traceable(*arrays)
        return results

    @cached_property
    def outline(self) -> Outline:
        """The shapes of the results. They are stored too, since finding them takes a trace."""
        outline = self._read("outline")
        if outline is None:
            with self.lock, self.settings():
                results, notes = jax.eval_shape(self.traceable, *stand_ins(self._routine.avals))
            outline = Outline(avals_of(results), notes.value)
            self._write("outline", outline)
        return outline

    def exported(self) -> Callable[..., list[Array]]:
        """Return the routine as a lowered module that a caller's `jit` can include.

        The module is stored. That spares a later process the tracing, and gives it the same text,
        so that JAX's own cache finds the caller's program.
        """
        module = self._read("module")
        if module is None:
            try:
                with self.settings((jax.export.default_export_platform(),)):
                    arguments = stand_ins(self._routine.avals)
                    module = jax.export.export(self._jitted())(*arguments).serialize()
            except (ValueError, NotImplementedError):
                # A caller's function has a callback, or a custom call that JAX does not export.
                return self.flat
            self._write("module", module)
        return jax.export.deserialize(module).call

    def compiled(self) -> Callable[..., list[Array]]:
        """Return the compiled program, after loading or compiling it if need be."""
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
        """Load the program if an earlier process has stored it. Return whether it is ready."""
        if not self.is_ready:
            entry = self._read("program")
            if entry is not None:
                with suppress(jax.errors.JaxRuntimeError):  # It is then compiled again.
                    self._compiled = internals.load_program(entry, self._device)
        return self.is_ready

    def lower(self) -> jax.stages.Lowered:
        with self.settings():
            return self._outermost.lower(*stand_ins(self._routine.avals))

    def compile(self, lowered: jax.stages.Lowered) -> None:
        """Compile the result of `lower`, and store it. Any thread may do this."""
        # JAX's own cache would keep a second copy of a program that is stored here.
        with internals.without_jax_cache() if self._name else nullcontext():
            self._compiled = lowered.compile()
        if self._name:
            with suppress(Exception):  # JAX has many ways to say that a program cannot be stored.
                self._write("program", internals.serialize_program(self._compiled))

    def _jitted(self, **options: Any) -> jax.stages.Wrapped:
        def run(*arrays: Array) -> list[Array]:
            return self.flat(*arrays)

        run.__name__ = run.__qualname__ = self._routine.label
        return jax.jit(run, **options)

    @cached_property
    def _outermost(self) -> jax.stages.Wrapped:
        """The routine with our compiler options, which JAX allows only on an outermost `jit`."""
        is_cpu = self._device.platform == "cpu"
        options = quick_options(self._routine.effort) if is_cpu else None
        return self._jitted(compiler_options=options)

    @cached_property
    def _name(self) -> str | None:
        """The routine's name in the store, or None if it cannot be stored."""
        with self.settings():
            return store.entry_name(self._routine.label, self._routine) if store.is_on() else None

    def _read(self, form: str) -> Any:
        return store.read(f"{self._name}.{form}") if self._name else None

    def _write(self, form: str, entry: object) -> None:
        if self._name:
            store.write(f"{self._name}.{form}", entry)


def prepare(executables: Sequence[Executable]) -> None:
    """Load or compile several programs. Each compiles in another thread while the next is traced.

    A failure to compile is ignored here. The program's first call compiles it again, and raises the
    error where it belongs.
    """
    with ExitStack() as locks:
        for each in executables:
            locks.enter_context(each.lock)
        missing = [each for each in executables if not each.load()]
        if missing:
            with announced(), ThreadPoolExecutor(len(missing)) as workers:
                for each in missing:
                    workers.submit(each.compile, each.lower())


# The executables in memory, with the one that was used longest ago first.
_KEPT: OrderedDict[Any, Executable] = OrderedDict()
_KEPT_LOCK = threading.RLock()


def executable(routine: Routine) -> Executable:
    """Return the executable of a routine, for the current device and JAX's present settings."""
    config = jax.config
    key = routine, current_device(), config.jax_enable_x64, config.jax_default_matmul_precision
    with _KEPT_LOCK:
        found = _KEPT.get(key)
        if found is None:
            _make_room()
            found = Executable(routine)
            _KEPT[key] = found
        _KEPT.move_to_end(key)
        return found


def _make_room() -> None:
    """Drop the executables that were used longest ago, until another one fits."""
    _initial_mappings()  # The first call takes the count, before any program exists.
    while _is_full():
        # Several go at once, since a collection takes a tenth of a second.
        for _ in range(_LEAST_PROGRAMS // 2):
            _KEPT.popitem(last=False)
        gc.collect()


_initial_mappings = cache(memory_mappings)


def _is_full() -> bool:
    if len(_KEPT) >= _MOST_PROGRAMS:
        return True
    if len(_KEPT) <= _LEAST_PROGRAMS:
        return False
    initial = _initial_mappings()
    current = memory_mappings()
    return initial is not None and current is not None and current - initial > _MOST_NEW_MAPPINGS
