"""A solve is a row of attempts: each chosen method in turn, and each once more if its scaling guessed wrong.

`attempt_all` has them in one program, for calls under `jit` and `vmap`. A plain call goes to `stepwise`.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsdp._backend.compile import COMPILER
from jaxsdp._backend.tracing import blank, for_any_member, iterate, when
from jaxsdp._core.loop import Best, History, State
from jaxsdp._core.method import Method, Task
from jaxsdp._data.scaling import may_guess
from jaxsdp._data.structure import Geometry
from jaxsdp._run import stages
from jaxsdp._run.stages import Request, Warm


class Ending(NamedTuple):
    task: Task
    best: Best
    gave_up: Array
    steps: Array
    history: History

    @staticmethod
    def of(task: Task, state: State) -> "Ending":
        return Ending(task, state.best, state.control.gave_up, state.steps, state.history)


def guessed_wrong(has_guessed: Any, score: Any) -> Any:
    return has_guessed & (score > 1)


def attempt_all(
    methods: tuple[Method, ...], max_steps: int, geometry: Geometry, plans: tuple, request: Request, warm: Warm | None
) -> Ending:
    """The task of the result is as the last method has it."""

    def attempt(k: int, guesses: Array) -> Ending:
        task, state = COMPILER.call(stages.begin, (methods[k], max_steps), geometry, plans[k], request, warm, guesses)
        return Ending.of(task, COMPILER.call(stages.advance, (methods[k],), task, state, np.int32(max_steps))[0])

    def last_method() -> Ending:
        if not (methods[-1].is_scaled and may_guess(geometry.layout.space)):
            return attempt(-1, yes)

        def again(state: tuple[Array, Array, Ending]) -> tuple[Array, Array, Ending]:
            # In a batch, the members that need no second attempt repeat their first.
            count, guesses, old = state
            new = attempt(-1, guesses)
            wrong = guessed_wrong(new.task.goal.scaling.has_guessed, new.best.score)
            kept = when((count > 0) & (old.best.score < new.best.score), lambda: _numbers(old), _numbers(new))
            return count + 1, ~wrong, _with_numbers(new, kept)

        start = jnp.int32(0), yes, blank(lambda: attempt(-1, yes))
        return iterate(
            lambda s: (s[0] == 0) | ((s[0] == 1) & for_any_member(~s[1])), again, start, like=(request, warm)
        )[2]

    yes = jnp.array(True)
    if len(methods) == 1:
        ending = last_method()
    else:
        trial = attempt(0, yes)
        trial = trial._replace(task=stages.hand_over(methods[-1], trial.task, plans[-1]))
        ending = _with_numbers(trial, when(trial.best.score > 1, lambda: _numbers(last_method()), _numbers(trial)))
    return ending._replace(best=stages.explain_failure(ending.task, ending.best))


# Index arrays are the same in every attempt. Selecting between them would make them batched under `vmap`.


def _is_index(path: tuple, leaf: Any) -> bool:
    return path[0].name == "task" and jnp.issubdtype(leaf.dtype, jnp.integer) and leaf.ndim > 0


def _numbers(ending: Ending) -> list[Array]:
    return [leaf for path, leaf in jax.tree.leaves_with_path(ending) if not _is_index(path, leaf)]


def _with_numbers(ending: Ending, numbers: list[Array]) -> Ending:
    given = iter(numbers)
    return jax.tree.map_with_path(lambda path, leaf: leaf if _is_index(path, leaf) else next(given), ending)
