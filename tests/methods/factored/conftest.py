"""The factored method's own stages, run one operation at a time as an accelerator would."""

import jax
import numpy as np
import pytest

from jaxsdp import Problem
from jaxsdp._backend.devices import tracing_for
from jaxsdp._backend.tracing import usual_promotion
from jaxsdp._core.method import Start
from jaxsdp._core.results import Budget, Request
from jaxsdp._methods.factored import Factored
from jaxsdp._problem import require_problem

ORDER = 20
CONSTRAINTS = 12


@pytest.fixture(autouse=True)
def as_on_an_accelerator():
    with usual_promotion(), tracing_for(("cuda",)):
        yield


@pytest.fixture
def planted():
    """Return C, A and b of a dense problem, and its only solution X."""
    rng = np.random.default_rng(0)
    basis = np.linalg.qr(rng.standard_normal((ORDER, ORDER)))[0]
    X = basis[:, :2] @ basis[:, :2].T
    S = basis[:, 2:] @ basis[:, 2:].T
    A = rng.standard_normal((CONSTRAINTS, ORDER, ORDER))
    A = A + A.mT
    C = S + np.tensordot(rng.standard_normal(CONSTRAINTS), A, 1)
    return C, A, np.tensordot(A, X, 2), X


@pytest.fixture
def begun(planted):
    """Return the method, its scaled task, and the loop's state before the first turn."""
    structure, values = require_problem(Problem(*planted[:3]))
    method = Factored()
    request = Request(values, np.float64(1e-8), None)
    start = Start(method.warm_start(structure, values, None), None, Budget())
    task, state = jax.jit(method.begin, static_argnums=0)(
        50, method.tables(structure), request, start
    )
    return method, task, state
