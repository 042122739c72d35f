"""The filter's acceptance test, and which entries it keeps."""

import jax.numpy as jnp

from jaxsdp._backend.tracing import usual_promotion
from jaxsdp._core.filter import Filter


@usual_promotion()
def test_a_point_must_beat_an_entry_by_a_margin_in_some_component():
    entry = jnp.ones(4)  # Its norm is 2, so the margin is 2e-3.
    filter = Filter.empty(float).add(entry)
    assert not filter.accepts(entry - 1.9e-3)
    assert filter.accepts(jnp.array([9, 9, 1 - 2.1e-3, 9]))


@usual_promotion()
def test_a_full_filter_drops_its_largest_entry_and_any_filter_drops_dominated_ones():
    filter = Filter.empty(float, capacity=2)
    for entry in [9, 1, 1, 1], [1, 5, 1, 1], [1, 1, 7, 1]:
        filter = filter.add(jnp.array(entry, float))
    assert sorted(filter.entries[filter.live].max(1)) == [5, 7]
    assert filter.add(jnp.ones(4)).live.sum() == 1


@usual_promotion()
def test_an_empty_filter_accepts_every_point_below_the_bound():
    h = jnp.array([3.0, 4, 0, 0])  # Its norm is 5.
    empty = Filter.empty(h.dtype)
    assert empty.accepts(1e9 * h)
    assert empty.accepts(h, bound=5.1)
    assert not empty.accepts(h, bound=4.9)
