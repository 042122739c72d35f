import jax.numpy as jnp

from jaxsdp._backend.tracing import usual_promotion
from jaxsdp._core.filter import Filter


@usual_promotion()
def test_the_filter_needs_a_margin_in_some_component():
    entry = jnp.ones(4)
    filter = Filter.empty(float).add(entry)
    assert Filter.empty(float).accepts(1e9 * entry)
    assert not filter.accepts(entry - 1.9e-3)
    assert filter.accepts(jnp.array([9, 9, 1 - 2.1e-3, 9]))


@usual_promotion()
def test_the_filter_drops_dominated_entries_and_then_the_largest():
    filter = Filter.empty(float, capacity=2)
    for entry in [9, 1, 1, 1], [1, 5, 1, 1], [1, 1, 7, 1]:
        filter = filter.add(jnp.array(entry, float))
    assert sorted(filter.entries[filter.live].max(1)) == [5, 7]
    assert filter.add(jnp.ones(4)).live.sum() == 1


@usual_promotion()
def test_an_empty_filter_has_an_upper_bound():
    h = jnp.array([3.0, 4, 0, 0])
    assert Filter.empty(h.dtype).accepts(h, bound=5.1) and not Filter.empty(h.dtype).accepts(
        h, bound=4.9
    )
