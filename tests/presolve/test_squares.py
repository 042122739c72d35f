"""The sparse factor of a quadratic form."""

import numpy as np
import pytest
import scipy.sparse

from jaxsdp._presolve.squares import _sparse_factor


def chain(order):
    """The differences of neighbours, which leave the constants as a null space."""
    return scipy.sparse.eye_array(order - 1, order) - scipy.sparse.eye_array(order - 1, order, k=1)


@pytest.mark.parametrize("spread", [0, 2, 4])
def test_a_singular_form_keeps_a_sparse_factor(spread):
    rows = scipy.sparse.diags_array(
        10 ** np.random.default_rng(0).uniform(-spread, 0, 299)
    ) @ chain(300)
    form = scipy.sparse.csc_array(rows.T @ rows)
    factor = _sparse_factor(form)
    assert factor.nnz <= 3 * 300
    assert abs(factor.T @ factor - form).max() <= 10 * 300 * np.finfo(float).eps * form.max()


def test_an_indefinite_form_has_none():
    assert (
        _sparse_factor(
            scipy.sparse.csc_array(chain(300).T @ chain(300) - 1e-3 * scipy.sparse.eye_array(300))
        )
        is None
    )
