"""Files in the Conic Benchmark Format give the problems that they state, or a clear error."""

import gzip
import json
from typing import NamedTuple

import numpy as np
import pytest

import jaxsdp
from tests import children


class Cone(NamedTuple):
    """A cone in which all entries are fixed but one, whose best value has a closed form."""

    entries: list  # None stands for the free entry.
    cost: float
    best: float


CONES = {
    "L+": Cone([None], cost=1, best=0),
    "L-": Cone([None], cost=-1, best=0),
    "L=": Cone([None], cost=1, best=0),
    "Q": Cone([None, 3, 4], cost=1, best=5),
    "QR": Cone([None, 2, 6], cost=1, best=9),
    "EXP": Cone([None, 2, 1], cost=1, best=2 * np.exp(0.5)),
    "EXP*": Cone([None, 3, -2], cost=1, best=2 * np.exp(-2.5)),
    "@0:POW": Cone([16, 1, None], cost=-1, best=2),
    "@0:POW*": Cone([2, 2, None], cost=-1, best=(2 / 0.4) ** 0.4 * (2 / 0.6) ** 0.6),
    "SVECPSD": Cone([None, 3 * 2**0.5, 2], cost=1, best=4.5),
}
POWERS = "POWCONES\n1 2\n2\n1\n3\n\nPOW*CONES\n1 2\n2\n2\n3\n"

# Maximise 7 − ⟨[[2, 1], [1, 2]], X⟩ − t, with trace(X) = 1 and t·I ⪰ [[1, 2], [2, 1]].
MATRICES = """# a comment with é
VER
3

OBJSENSE
MAX

PSDVAR
1
2

VAR
1 1
F 1

PSDCON
1
2

CON
2 2
L= 1
F 1

OBJFCOORD
3
0 0 0 -2
0 1 0 -1
0 1 1 -2

OBJACOORD
1
0 -1

OBJBCOORD
7

FCOORD
2
0 0 0 0 1
0 0 1 1 1

BCOORD
1
0 -1

HCOORD
2
0 0 0 0 1
0 0 1 1 1

DCOORD
3
0 0 0 -1
0 1 0 -2
0 1 1 -1
"""


def section(name, entries):
    lines = [" ".join(map(str, entry)) for entry in entries]
    return "\n".join([name, str(len(lines)), *lines]) + "\n\n"


def file_with_every_cone(on_variables):
    """Return a file that has the `CONES` either as its variables or as its constraints."""
    entries = [entry for cone in CONES.values() for entry in cone.entries]
    free = [k for k, entry in enumerate(entries) if entry is None]
    fixed = [k for k, entry in enumerate(entries) if entry is not None]
    cones = f"{len(entries)} {len(CONES)}\n"
    cones += "".join(f"{name} {len(cone.entries)}\n" for name, cone in CONES.items())
    if on_variables:
        structure = f"VAR\n{cones}\nCON\n{len(fixed)} 1\nL= {len(fixed)}\n\n"
        with_cost = free
        A = [(row, k, 1) for row, k in enumerate(fixed)]
        b = [(row, -entries[k]) for row, k in enumerate(fixed)]
    else:
        structure = f"VAR\n{len(free)} 1\nF {len(free)}\n\nCON\n{cones}\n"
        with_cost = range(len(free))
        A = [(k, j, 1) for j, k in enumerate(free)]
        b = [(k, entries[k]) for k in fixed]
    cost = [(j, cone.cost) for j, cone in zip(with_cost, CONES.values(), strict=True)]
    data = section("OBJACOORD", cost) + section("ACOORD", A) + section("BCOORD", b)
    return f"VER\n4\n\n{POWERS}\nOBJSENSE\nMIN\n\n{structure}{data}"


def read(tmp_path, content):
    (tmp_path / "p.cbf").write_bytes(content if isinstance(content, bytes) else content.encode())
    return jaxsdp.read_cbf(tmp_path / "p.cbf")


@pytest.mark.parametrize("on_variables", [True, False])
@pytest.mark.slow
def test_every_cone_has_its_closed_form(tmp_path, on_variables):
    solution = jaxsdp.solve(read(tmp_path, file_with_every_cone(on_variables)))
    assert solution.status == jaxsdp.Status.OPTIMAL
    optimum = sum(cone.cost * cone.best for cone in CONES.values())
    assert solution.primal_objective == pytest.approx(optimum, abs=1e-6)


def test_matrix_variables_and_constraints_map_to_the_file(tmp_path):
    solution = jaxsdp.solve(read(tmp_path, MATRICES))
    t, X, _, slack, one = solution.X
    assert -solution.primal_objective == pytest.approx(7 - 1 - 3)
    found = np.concatenate([t, X.ravel(), slack.ravel(), one])
    np.testing.assert_allclose(found, [3, 0.5, -0.5, -0.5, 0.5, 2, -2, -2, 2, 1], atol=1e-6)


def test_the_command_reports_the_files_own_objective(tmp_path):
    (tmp_path / "P.CBF.GZ").write_bytes(gzip.compress(MATRICES.encode()))
    process = children.start("-m", "jaxsdp", "solve", "P.CBF.GZ", "--json", cwd=tmp_path)
    status, output, errors = children.finish(process)
    assert status == 0, errors
    assert json.loads(output)["primal_objective"] == pytest.approx(3)


SPELLINGS = {
    "utf-16": MATRICES.replace("\n", "\r\n").encode("utf-16"),
    "mac": MATRICES.replace("\n", "\r").encode("latin-1"),
    "mark": MATRICES.encode("utf-8-sig").rstrip(),
    "pasted": MATRICES.replace(" ", "\t").replace("\n", "  # remark\n").replace("-", "−"),
    "upper triangle": MATRICES.replace("\n\n", "\n").replace("0 1 0 -1", "0 0 1 -1.0D0").lower(),
    "both triangles": MATRICES.replace("DCOORD\n3", "DCOORD\n4\n0 0 1 -2"),
    "later problems": MATRICES + "INT\n0\nCHANGE\nOBJACOORD\n1\n0 5\n",
}


def dense_arrays(problem):
    return [*problem.C, *(block.todense() for block in problem.A), problem.b]


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_is_the_same_problem(tmp_path, spelling):
    found = dense_arrays(read(tmp_path, SPELLINGS[spelling]))
    expected = dense_arrays(read(tmp_path, MATRICES))
    for found_array, expected_array in zip(found, expected, strict=True):
        np.testing.assert_array_equal(found_array, expected_array)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("PSDCON", "INT\n1\n0\nPSDCON", "line 16: the section INT asks for integer"),
        ("1 1\nF 1", "1 1\nONENORM 1", "line 14: the cone ONENORM of size 1 is not supported"),
        ("1 1\nF 1", "3 1\n@0:POW 3", "line 14: .* has no parameters"),
        ("1 1\nF 1", "2 1\nF 1", "line 12: the cones of VAR have 1 entries, not 2"),
        ("1 1\nF 1", "1e12 1\nF 1e12", "line 13: .* limit"),
        ("PSDVAR\n1\n2", "PSDVAR\n1\n900000", "size limit"),
        ("OBJBCOORD", "QCOORD", "line 35: QCOORD is no keyword"),
        ("OBJBCOORD\n7", "OBJBCOORD\n7,5", "line 36: '7,5' is not a number"),
        ("OBJBCOORD\n7", "OBJBCOORD\nnan", "line 36: .* finite"),
        ("OBJACOORD\n1\n0 -1", "OBJACOORD\n1\n1 -1", "line 33: there is no variable 1"),
        ("OBJACOORD\n1\n0 -1", "OBJACOORD\n2\n0 -1\n0 -1", "line 34: line 33 gives this entry too"),
        (
            "OBJACOORD\n1\n0 -1",
            "OBJACOORD\n1\n0",
            "line 33: an entry of OBJACOORD has the fields variable, value",
        ),
        ("0 1 0 -2", "0 2 0 -2", "line 55: the entry is outside"),
        ("0 1 1 -1\n", "", "line 52: DCOORD announces 3 entries, but has 2"),
        ("VER\n3", "", "begins with VER"),
        ("OBJSENSE\nMAX", "", "OBJSENSE is missing"),
    ],
)
def test_a_bad_file_is_refused_by_line_and_cause(tmp_path, old, new, message):
    with pytest.raises(jaxsdp.InputError, match=rf"p\.cbf: .*{message}"):
        read(tmp_path, MATRICES.replace(old, new))


def test_an_unknown_section_is_named_unless_it_is_empty(tmp_path):
    def with_section(body):
        return MATRICES.replace("VAR\n1 1", f"PSDVARRANK1\n{body}\n\nVAR\n1 1")

    assert len(read(tmp_path, with_section("0")).b) == 6
    with pytest.raises(jaxsdp.InputError, match="PSDVARRANK1 is no keyword"):
        read(tmp_path, with_section("1\n0"))


def test_a_packed_matrix_is_its_lower_triangle_by_columns(tmp_path):
    """The third entry is below the diagonal there, and on it in the upper triangle."""
    text = "VER\n4\nOBJSENSE\nMIN\nVAR\n6 1\nSVECPSD 6\nOBJACOORD\n2\n2 1\n3 5\n"
    (C,) = read(tmp_path, text).C
    np.testing.assert_allclose((C + C.T) / 2, [[0, 0, 0.5**0.5], [0, 5, 0], [0.5**0.5, 0, 0]])


def test_a_large_matrix_takes_the_memory_of_its_entries(tmp_path):
    path = tmp_path / "a.cbf"
    path.write_text("VER\n3\nOBJSENSE\nMIN\nPSDVAR\n1\n20000\nOBJFCOORD\n1\n0 7 3 2\n")
    script = f"""
import jaxsdp, tracemalloc
tracemalloc.start()
jaxsdp.read_cbf({str(path)!r})
_, peak = tracemalloc.get_traced_memory()
print(peak)
"""
    assert int(children.run("-c", script)) < 1e8
