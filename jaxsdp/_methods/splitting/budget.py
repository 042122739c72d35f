"""End a trial of splitting once its rate shows that another method would finish sooner.

The errors are taken to fall exponentially with the work, at the rate seen since an earlier mark.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsdp._backend.tracing import select
from jaxsdp._core.results import Budget
from jaxsdp._methods.splitting import tuning

# A snapshot of the progress is a vector: the work so far, and then the least errors so far as an
# optimum and as a certificate. The errors are kept apart, since one that stays level would hide the
# other's fall.
_WORK = 0
_ERRORS = slice(1, None)


class Spending(NamedTuple):
    """Three snapshots of the progress."""

    now: Array
    newest_mark: Array
    mark: Array  # the mark before the newest, from which the rate is measured

    @staticmethod
    def nothing(dtype: jnp.dtype) -> "Spending":
        """Return the record before any work, when both errors count as 1."""
        start = jnp.array([0, 1, 1], dtype)
        return Spending(now=start, newest_mark=start, mark=start)

    def after(self, work: Array, errors: Array) -> "Spending":
        """Record a step that took this work and reached these two errors."""
        now = jnp.append(self.now[_WORK] + work, jnp.fmin(self.now[_ERRORS], errors))
        sets_mark = now[_WORK] > tuning.MARK_GROWTH * self.newest_mark[_WORK]
        marked = Spending(now=now, newest_mark=now, mark=self.newest_mark)
        return select(sets_mark, marked, self._replace(now=now))

    def is_in_vain(self, budget: Budget, tol: Array) -> Array:
        """Tell whether the free work is spent, and neither error will reach `tol` in the budget."""
        work = self.now[_WORK]
        errors = self.now[_ERRORS]
        rates = tuning.NEWTON_SPEED_UP * jnp.log(self.mark[_ERRORS] / errors)
        rates /= work - self.mark[_WORK]
        is_too_slow = jnp.log(errors / tol) > rates * (budget.most - work)

        has_half_the_digits = errors.min() ** 2 <= tol
        is_free = work <= budget.free
        is_free |= has_half_the_digits & (work <= tuning.NEAR_SHARE * budget.most)
        return ~is_free & is_too_slow.all()
