"""When splitting is only on trial: give up once its rate shows that another method would arrive sooner."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsdp._backend.tracing import select
from jaxsdp._core.results import Budget

# The rate is measured from a mark that is renewed whenever the work has grown by this factor, and one renewal back.
_MARK_GROWTH = 1.5
_NEWTON_SPEED_UP = 2.0  # the rate usually rises once Newton steps take over
# With half its digits, a point may crawl along a face and then arrive at once. It gets this share whatever the rate.
_NEAR_SHARE = 0.4


class Spending(NamedTuple):
    """Each field holds the work so far, and the least errors so far as an optimum and as a certificate.

    The two are kept apart, since one that stays level would hide the other's fall.
    """

    now: Array
    last_mark: Array
    mark: Array

    @staticmethod
    def nothing(dtype: jnp.dtype) -> "Spending":
        start = jnp.array([0, 1, 1], dtype)
        return Spending(start, start, start)

    def after(self, work: Array, errors: Array) -> "Spending":
        now = jnp.append(self.now[0] + work, jnp.fmin(self.now[1:], errors))
        return select(
            now[0] > _MARK_GROWTH * self.last_mark[0],
            Spending(now, now, self.last_mark),
            self._replace(now=now),
        )

    def is_in_vain(self, budget: Budget, tol: Array) -> Array:
        work = self.now[0]
        errors = self.now[1:]
        rates = _NEWTON_SPEED_UP * jnp.log(self.mark[1:] / errors) / (work - self.mark[0])
        is_free = (work <= budget.free) | (
            (errors.min() ** 2 <= tol) & (work <= _NEAR_SHARE * budget.most)
        )
        return ~is_free & (jnp.log(errors / tol) > rates * (budget.most - work)).all()
