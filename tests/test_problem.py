"""`Problem` reads every form of its data, gives it back, and names what is wrong with it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO

from experiments import judge
from jaxsdp import InputError, Problem
from tests import children

C = np.eye(2)
A = np.array([[[1.0, 2], [0, 0]], [[0, 0], [0, 3]]])
B = np.ones(2)
ROWS = scipy.sparse.csr_array(A.reshape(2, 4))


def dense_rows(problem):
    """Return each block of A as a dense matrix, with a row for each constraint."""
    return [scipy.sparse.coo_array(block).toarray() for block in judge.to_numpy(problem)[1]]


@pytest.mark.parametrize(
    "given",
    [
        A.tolist(),
        list(A),
        jnp.asarray(A),
        A.astype(int),
        ROWS,
        scipy.sparse.csc_matrix(ROWS),
        [scipy.sparse.csr_array(row) for row in A],
        BCOO.fromdense(A),
        BCOO.fromdense(A.reshape(2, 4), nse=6),
    ],
)
def test_every_form_of_A_is_the_same_map(given):
    problem = Problem(C.tolist(), given, [1, 1])
    np.testing.assert_array_equal(dense_rows(problem), [A.reshape(2, 4)])
    assert problem.C.shape == (2, 2)
    assert problem.b.dtype == np.float64


def test_blocks_come_back_in_the_callers_order():
    problem = Problem([np.ones(3), C], [np.ones((2, 3)), ROWS], B, cones=["soc", "psd"])
    assert [block.shape for block in problem.C] == [(3,), (2, 2)]
    assert isinstance(problem.A[0], jax.Array)
    assert isinstance(problem.A[1], BCOO)
    assert repr(problem) == "Problem(m=2, soc 3, psd 2, 9 entries in A, float64)"


def test_the_precision_is_the_common_type():
    C32, A32, B32 = (part.astype(np.float32) for part in (C, A, B))
    assert Problem(C32, A32, B32).b.dtype == np.float32
    assert Problem(C32, A32, np.ones(2, int)).b.dtype == np.float32
    assert Problem(C32, A32, B).C.dtype == np.float64


def test_new_sparse_values_keep_the_structure():
    problem = Problem(C, ROWS, B)
    part = scipy.sparse.coo_array(([5.0], ([1], [3])), shape=(2, 4))
    under_jit = jax.jit(lambda problem, A: problem.with_values(A=A))
    for changed, expected in (
        (problem.with_values(A=2 * problem.A.data), 2 * ROWS),
        (problem.with_values(A=3 * ROWS.tocsc()), 3 * ROWS),
        (problem.with_values(A=part), part),
        (under_jit(problem, 4 * problem.A), 4 * ROWS),
        (jax.jit(lambda problem: Problem(problem.C, problem.A, problem.b))(problem), ROWS),
    ):
        assert jax.tree.structure(changed) == jax.tree.structure(problem)
        np.testing.assert_array_equal(dense_rows(changed), [expected.toarray()])
    elsewhere = BCOO.fromdense(A.reshape(2, 4)[::-1])
    with pytest.raises(InputError, match="outside the problem's sparsity pattern"):
        problem.with_values(A=elsewhere)
    assert np.isnan(under_jit(problem, elsewhere).A.data).any()


def test_traced_indices_say_what_to_do():
    with pytest.raises(InputError, match="make the Problem outside jit and pass it in"):
        jax.jit(lambda rows: Problem(C, rows, B))(BCOO.from_scipy_sparse(ROWS))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((np.ones((2, 3)), A, B), "C must be a square matrix"),
        ((C, A, np.ones(3)), r"A must have shape \(3, 2, 2\) to agree with b"),
        ((C, ROWS[:, :3], B), r"A must have shape \(2, 4\)"),
        ((C, A, np.ones((2, 1))), "b must be a vector"),
        ((C * np.nan, A, B), "C contains NaN"),
        ((C, ROWS * np.inf, B), "A contains NaN or infinity"),
        (([C, B], [A, 1j * C], B), r"A\[1\] is complex"),
        ((C, A, 1j * B), "b is complex"),
        ((C, A, B, None, -1.0), "Q.*negative"),
        ((C, A, B, None, np.inf), "Q contains NaN or infinity"),
        ((C, A, B, None, np.ones(3)), "Q must"),
        ((B, C, B, ["exp"]), "triples"),
        ((np.ones(3), np.ones((2, 3)), B, [("pow", 1.5)]), "between 0 and 1"),
        (([C, C], A, B), "A must be a sequence with one array for each of the 2 blocks"),
        (([[1, 2], [3]], A, B), "C is not a rectangular array"),
        ((C, A, ["one", "two"]), "b must hold real numbers"),
        ((C, None, B), "A must hold real numbers"),
        ((C, A, B, ["cube"]), "unknown word 'cube'"),
        ((C, A, B, ["soc"]), "C must be a vector"),
        ((C, A, B, ["psd", "psd"]), "cones must have one word for each"),
    ],
)
def test_bad_data_is_named(arguments, cause):
    with pytest.raises(InputError, match=cause):
        Problem(*arguments)


def test_importing_changes_no_setting():
    script = """
import jax
before = dict(jax.config.values)
import jaxsdp
assert jax.config.values == before
"""
    children.run("-c", script)
