"""SeDuMi files give the problems that they state, or a clear error."""

import json

import numpy as np
import pytest
import scipy.io
import scipy.sparse

from jaxsdp import InputError, cli, read_sedumi, solve
from tests import children

# The variables are f | l | q₀ q₁ q₂ | u v w | a 2 × 2 matrix. The rows fix f = −1, l = 2, q₁ = 3,
# q₂ = 4, v = 1, w = 2 and the matrix's corner at 1. So the least f + l + q₀ + u + trace is
# −1 + 2 + 5 + 2 + 2 = 10.
A = np.eye(12)[[0, 1, 3, 4, 6, 7, 9]]
GOOD = {
    "A": A,
    "b": np.array([-1, 2, 3, 4, 1, 2, 1]),
    "c": np.eye(12)[[0, 1, 2, 5, 8, 11]].sum(0),
    "K": {"f": 1, "l": 1, "q": [3], "r": [3], "s": [2]},
}


def save(tmp_path, **changes):
    """Save `GOOD` with some variables changed, and without those that are changed to None."""
    variables = {name: value for name, value in (GOOD | changes).items() if value is not None}
    scipy.io.savemat(tmp_path / "problem.mat", variables, do_compression=True)
    return tmp_path / "problem.mat"


@pytest.mark.parametrize(
    "changes",
    [{}, {"A": A.T}, {"A": None, "At": scipy.sparse.csc_array(A.T), "b": GOOD["b"][:, None]}],
)
def test_the_command_solves_every_kind_of_cone(tmp_path, capsys, changes):
    assert cli.main(["solve", str(save(tmp_path, **changes)), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["primal_objective"] == pytest.approx(10, abs=1e-7)


def test_empty_and_zero_fields_are_no_blocks(tmp_path):
    K = {"f": [], "l": 12, "q": 0, "scomplex": []}
    assert read_sedumi(save(tmp_path, K=K)).cones == ("nonneg",)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"K": GOOD["K"] | {"scomplex": 2}}, "K.scomplex"),
        ({"b": None}, "no variable b"),
        ({"K": {"l": 5}}, "describe 5 variables, but c has 12"),
        ({"K": {"s": 1e6}}, "size limit"),
        ({"K": {"l": -12}}, "K.l must hold whole numbers"),
        ({"K": 3}, "K must be a struct"),
        ({"A": A[1:]}, "does not fit b"),
        ({"A": A * np.nan}, "A contains NaN"),
    ],
)
def test_what_cannot_be_read_is_named(tmp_path, changes, cause):
    with pytest.raises(InputError, match=f"problem.mat: .*{cause}"):
        read_sedumi(save(tmp_path, **changes))


@pytest.mark.parametrize(
    ("content", "cause"), [(b"MATLAB 7.3 MAT-file", r"7\.3.*-v7"), (b"text", "not a readable")]
)
def test_other_formats_say_what_to_do(tmp_path, content, cause):
    (tmp_path / "a.mat").write_bytes(content)
    with pytest.raises(InputError, match=cause):
        read_sedumi(tmp_path / "a.mat")


def test_a_square_matrix_is_read_as_its_transpose(tmp_path):
    square = np.array([[1.0, 2], [0, 3]])
    problem = read_sedumi(save(tmp_path, A=square, b=[1, 1], c=[1, 1], K={"l": 2}))
    np.testing.assert_array_equal(problem.A[0].todense(), [[1, 0], [2, 3]])


def test_a_scalar_zero_stands_for_a_vector(tmp_path):
    assert not any(np.any(block) for block in read_sedumi(save(tmp_path, c=0)).C)
    np.testing.assert_array_equal(read_sedumi(save(tmp_path, b=0)).b, np.zeros(7))


@pytest.mark.parametrize("K", [{"s": 2, "scomplex": 1}, {"z": 2}])
def test_a_hermitian_block_is_stored_by_columns(tmp_path, K):
    cost = np.array([[1, 1 + 2j], [1 - 2j, -2]])
    problem = read_sedumi(save(tmp_path, A=np.eye(2).reshape(1, 4), b=1, c=cost.ravel("F"), K=K))
    _, eigenvectors = np.linalg.eigh(cost)
    vector = eigenvectors[:, 0]
    np.testing.assert_allclose(solve(problem).X[0], np.outer(vector, vector.conj()), atol=1e-7)


def test_complex_variables_and_rows_count_both_parts(tmp_path):
    """The problem asks for the least t with t ≥ |z| and (1 + i)z = 3 + 4i."""
    K = {"q": 2, "xcomplex": 2, "ycomplex": 1}
    problem = read_sedumi(save(tmp_path, A=np.array([[0, 1 + 1j]]), b=3 + 4j, c=[1, 0], K=K))
    assert solve(problem).primal_objective == pytest.approx(5 / 2**0.5, abs=1e-7)


def test_one_changed_byte_gives_an_error_or_a_problem(tmp_path):
    """This runs in a child process, since SciPy's reader alone would crash on some files."""
    variables = {
        "A": scipy.sparse.csc_array(np.eye(2, 5)),
        "b": np.ones(2),
        "c": np.ones(5),
        "K": {"l": 1, "s": 2, "remark": "text"},
    }
    scipy.io.savemat(tmp_path / "whole.mat", variables)
    script = """
import pathlib, jaxsdp
whole = pathlib.Path("whole.mat").read_bytes()
damaged = pathlib.Path("damaged.mat")
refused = 0
for place in range(116, len(whole)):
    for byte in 0, 8, 14, 255, whole[place] ^ 1:
        damaged.write_bytes(whole[:place] + bytes([byte]) + whole[place + 1:])
        try:
            jaxsdp.read_sedumi(damaged)
        except jaxsdp.InputError:
            refused += 1
print(refused)
"""
    status, output, errors = children.finish(children.start("-c", script, cwd=tmp_path))
    assert status == 0, errors
    assert int(output) > 500


@pytest.mark.parametrize("name", ["compressed", "uncompressed", "in_a_struct", "logical"])
def test_octaves_char_matrices_and_sparse_logicals_are_read(name):
    problem = read_sedumi(children.ROOT / "tests/formats/octave" / f"{name}.mat")
    assert problem.C[0].tolist() == [1, 2]
    assert problem.A[0].todense().tolist() == [[1, 1]]
    assert problem.b.tolist() == [1]


def test_two_structs_with_a_problem_each_are_refused(tmp_path):
    scipy.io.savemat(tmp_path / "two.mat", {"first": GOOD, "second": GOOD})
    with pytest.raises(InputError, match="first and second each hold a problem"):
        read_sedumi(tmp_path / "two.mat")
