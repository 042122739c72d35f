"""Which of two answers is the better, and which status it gets."""

import jax
import numpy as np
import pytest

from jaxsdp import Status
from jaxsdp._core.results import Answer, better

OPTIMAL = Status.OPTIMAL
NEAR = Status.NEAR_OPTIMAL
INFEASIBLE = Status.PRIMAL_INFEASIBLE
CUT_OFF = Status.MAX_STEPS
STALLED = Status.STALLED

EARLIER = 0
LATER = 1

# Each case has the two answers as (status, error, centered), the winner and the winner's status.
CASES = {
    "the smaller error": ((STALLED, 1e-3), (STALLED, 1e-2), EARLIER, STALLED),
    "the smaller error, later": ((STALLED, 1e-3), (NEAR, 1e-6), LATER, NEAR),
    "a certificate is final": ((NEAR, 1e-6), (INFEASIBLE, 5.0), LATER, INFEASIBLE),
    "a centered optimum": ((OPTIMAL, 1e-12), (OPTIMAL, 1e-9, True), LATER, OPTIMAL),
    "centering counts only if final": ((NEAR, 1e-7), (NEAR, 1e-6, True), EARLIER, NEAR),
    "an earlier NaN loses": ((STALLED, np.nan), (CUT_OFF, 1.0), LATER, CUT_OFF),
    "a later NaN loses": ((STALLED, 1.0), (STALLED, np.nan), EARLIER, STALLED),
    "a trial takes over a later stall": ((CUT_OFF, 1e-3), (STALLED, 1e-2), EARLIER, STALLED),
    "solved beats cut off": ((NEAR, 1e-6), (CUT_OFF, 1e-7), EARLIER, NEAR),
}


def answer(label, status, error, centered=False):
    """Make an answer whose point is only a label."""
    return Answer(
        Z=np.int32(label),
        primal_objective=0.0,
        dual_objective=0.0,
        errors=0.0,
        status=np.int32(status),
        error=np.float64(error),
        centered=np.bool_(centered),
        steps=0,
        history=None,
    )


@pytest.mark.parametrize("compare", [better, jax.jit(better)], ids=["plain", "jit"])
@pytest.mark.parametrize("case", CASES)
def test_the_better_answer_wins_with_the_right_status(compare, case):
    earlier, later, winner, status = CASES[case]
    found = compare(answer(EARLIER, *earlier), answer(LATER, *later))
    assert (winner, status) == (found.Z, found.status)
