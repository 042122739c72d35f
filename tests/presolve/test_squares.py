"""A sparse quadratic form gets a sparse factor, if it is semidefinite."""

import numpy as np
import pytest
import scipy.sparse

from jaxsdp._presolve.squares import _sparse_factor

ORDER = 300
# These rows take the differences of neighbours, so the constant vectors are their null space.
DIFFERENCES = scipy.sparse.diags_array([1.0, -1.0], offsets=[0, 1], shape=(ORDER - 1, ORDER))


@pytest.mark.parametrize("decades", [0, 2, 4])
def test_a_singular_form_keeps_a_sparse_factor(decades):
    scales = 10 ** np.random.default_rng(0).uniform(-decades, 0, ORDER - 1)
    rows = scipy.sparse.diags_array(scales) @ DIFFERENCES
    form = scipy.sparse.csc_array(rows.T @ rows)
    factor = _sparse_factor(form)
    assert factor.nnz <= 3 * ORDER
    assert abs(factor.T @ factor - form).max() <= 10 * ORDER * np.finfo(float).eps * form.max()


def test_an_indefinite_form_has_no_factor():
    form = DIFFERENCES.T @ DIFFERENCES - 1e-3 * scipy.sparse.eye_array(ORDER)
    assert _sparse_factor(scipy.sparse.csc_array(form)) is None
