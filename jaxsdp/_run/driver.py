"""The one ladder of attempts, for plain and traced calls."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, Protocol, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxsdp._backend.compile import is_under_jit
from jaxsdp._backend.tracing import blank, for_any_member, is_traced, iterate, select, vary_together


@dataclass
class Clock:
    """One deadline for all the attempts of a call. Only the steps of a plain call count."""

    limit: float | None = None
    interrupted: Callable[[], bool] = lambda: False
    seconds: float = 0.0

    @property
    def has_run_out(self) -> bool:
        return self.limit is not None and self.seconds >= self.limit

    @property
    def must_stop(self) -> bool:
        return self.has_run_out or self.interrupted()


class Improvable(Protocol):
    def or_else(self, later: Self) -> Self:
        """The better of this and a later attempt's result."""


R = TypeVar("R", bound=Improvable)
T = TypeVar("T")


class Attempt(NamedTuple, Generic[R]):
    run: Callable[[Any, Any], R]  # takes the best result so far, and whether this is the attempt's repeat
    is_needed: Callable[[R], Any] = lambda _: True  # judges the best result so far, if there is one
    repeats: Callable[[R], Any] | None = None  # judges its own result; a repeat shares its compiled program
    like: Any = None  # the arrays that it depends on, which a compiled loop must know under `shard_map`


def first_good(attempts: Sequence[Attempt[R]], clock: Clock) -> R:
    """The best result of the attempts that are needed. Under `jit`, a repeat is a compiled loop."""

    def run(attempt: Attempt[R], best: R | None) -> R:
        if attempt.repeats is not None and is_under_jit():
            return _with_repeat(attempt, best)
        result = attempt.run(best, np.False_)
        if attempt.repeats is None or clock.must_stop:
            return result
        return only_if(attempt.repeats(result), lambda: result.or_else(attempt.run(best, np.True_)), result)

    best = run(attempts[0], None)
    for attempt in attempts[1:]:
        if not clock.must_stop:
            best = only_if(attempt.is_needed(best), lambda a=attempt, b=best: b.or_else(run(a, b)), best)  # type: ignore[misc]
    return best


def _with_repeat(attempt: Attempt[R], best: R | None) -> R:
    """In a batch, the members that need no repeat do their first run again."""

    def turn(state: tuple[Any, Any, R]) -> tuple[Any, Any, R]:
        count, is_repeat, old = state
        new = attempt.run(best, is_repeat)
        return count + 1, attempt.repeats(new), select(is_repeat, old.or_else(new), new)  # type: ignore[misc]

    no = jnp.array(False)
    start = jnp.int32(0), no, blank(lambda: attempt.run(best, no))
    return iterate(lambda s: (s[0] == 0) | ((s[0] == 1) & for_any_member(s[1])), turn, start, attempt.like)[2]


def only_if(condition: Any, compute: Callable[[], T], otherwise: T) -> T:
    """`compute()` where the condition holds. It has derivatives, and compiles nothing if the condition is known."""
    for_any = for_any_member(condition) if is_traced(condition) else condition
    if not is_traced(for_any):
        return choose(condition, compute(), otherwise) if known(for_any) else otherwise
    otherwise = vary_together(otherwise, condition)
    return select(
        condition, jax.lax.cond(for_any, lambda: vary_together(compute(), otherwise), lambda: otherwise), otherwise
    )


def choose(condition: Any, chosen: T, otherwise: T) -> T:
    """`select`, but if the condition is known the two need not have the same shapes."""
    return select(condition, chosen, otherwise) if is_traced(condition) else chosen if known(condition) else otherwise


def known(scalar: Any) -> Any:
    """On the host. Every process has its own copy of a scalar."""
    return np.asarray(scalar.addressable_data(0) if isinstance(scalar, jax.Array) else scalar)
