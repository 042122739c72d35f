"""The ladder of attempts takes the same way in plain, compiled and batched calls."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsdp._run.driver import Attempt, Clock, choose, first_good


class Error(NamedTuple):
    size: float

    def or_else(self, later):
        return choose(self.size <= later.size, self, later)


def ladder(sizes, clock=None):
    def is_bad(error):
        return error.size > 1

    second = Attempt(lambda _, is_repeat: Error(jnp.where(is_repeat, sizes[2], sizes[1])), is_bad, is_bad)
    return first_good([Attempt(lambda *_: Error(sizes[0])), second], clock or Clock()).size


CASES = [([0.5, 0.1, 0.1], 0.5), ([5, 0.7, 0.1], 0.7), ([5, 7, 0.2], 0.2), ([2, 7, 3], 2), ([9, 3, 4], 3)]


@pytest.mark.parametrize(("sizes", "kept"), CASES)
def test_it_stops_at_the_first_good_result_and_otherwise_keeps_the_best(sizes, kept):
    assert ladder(jnp.array(sizes, float)) == kept


@pytest.mark.parametrize("batched", [jax.vmap(ladder), jax.jit(jax.vmap(ladder))], ids=["vmap", "jit"])
def test_a_batch_agrees(batched):
    sizes, kept = zip(*CASES, strict=True)
    np.testing.assert_array_equal(batched(np.array(sizes)), kept)


def test_the_deadline_ends_it():
    assert ladder(jnp.array([5, 0.7, 0.1]), Clock(limit=1, seconds=2)) == 5
