import gzip
import json

import numpy as np
import pytest

import jaxsdp
from tests import children

# Each variable's cone has one free entry, whose best value has a closed form. The constraints repeat the cones.
CONES = {  # name: (the entries, with None for the free one; its cost; its best value)
    "L+": ([None], 1, 0),
    "L-": ([None], -1, 0),
    "L=": ([None], 1, 0),
    "Q": ([None, 3, 4], 1, 5),
    "QR": ([None, 2, 6], 1, 9),
    "EXP": ([None, 2, 1], 1, 2 * np.exp(0.5)),
    "EXP*": ([None, 3, -2], 1, 2 * np.exp(-2.5)),
    "@0:POW": ([16, 1, None], -1, 2),
    "@0:POW*": ([2, 2, None], -1, (2 / 0.4) ** 0.4 * (2 / 0.6) ** 0.6),
    "SVECPSD": ([None, 3 * 2**0.5, 2], 1, 4.5),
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


def section(name, lines):
    return (
        f"{name}\n{len(lines)}\n"
        + "".join(" ".join(map(str, line)) + "\n" for line in lines)
        + "\n"
    )


def every_cone(on_variables):
    entries = [entry for own, _, _ in CONES.values() for entry in own]
    listed = "".join(f"{name} {len(own)}\n" for name, (own, _, _) in CONES.items())
    free, fixed = (
        [k for k, entry in enumerate(entries) if (entry is None) == side] for side in (True, False)
    )
    if on_variables:
        text = (
            f"VAR\n{len(entries)} {len(CONES)}\n{listed}\nCON\n{len(fixed)} 1\nL= {len(fixed)}\n\n"
        )
        A = [(row, k, 1) for row, k in enumerate(fixed)]
        b = [(row, -entries[k]) for row, k in enumerate(fixed)]
    else:
        text = f"VAR\n{len(free)} 1\nF {len(free)}\n\nCON\n{len(entries)} {len(CONES)}\n{listed}\n"
        A = [(k, j, 1) for j, k in enumerate(free)]
        b = [(k, entries[k]) for k in fixed]
        free = range(len(free))
    cost = [(j, own) for j, (_, own, _) in zip(free, CONES.values(), strict=True)]
    data = section("OBJACOORD", cost) + section("ACOORD", A) + section("BCOORD", b)
    return f"VER\n4\n\n{POWERS}\nOBJSENSE\nMIN\n\n{text}{data}"


def read(tmp_path, content):
    (tmp_path / "p.cbf").write_bytes(content if isinstance(content, bytes) else content.encode())
    return jaxsdp.read_cbf(tmp_path / "p.cbf")


@pytest.mark.parametrize("on_variables", [True, False])
@pytest.mark.slow
def test_every_cone_has_its_closed_form(tmp_path, on_variables):
    solution = jaxsdp.solve(read(tmp_path, every_cone(on_variables)))
    assert solution.status == jaxsdp.Status.OPTIMAL
    assert solution.primal_objective == pytest.approx(
        sum(cost * best for _, cost, best in CONES.values()), abs=1e-6
    )


def test_matrix_variables_and_constraints_map_to_the_file(tmp_path):
    solution = jaxsdp.solve(read(tmp_path, MATRICES))
    t, X, _, slack, one = solution.X
    assert -solution.primal_objective == pytest.approx(7 - 1 - 3)
    found = np.concatenate([t, X.ravel(), slack.ravel(), one])
    np.testing.assert_allclose(found, [3, 0.5, -0.5, -0.5, 0.5, 2, -2, -2, 2, 1], atol=1e-6)


def test_the_command_reports_the_files_own_objective(tmp_path):
    (tmp_path / "P.CBF.GZ").write_bytes(gzip.compress(MATRICES.encode()))
    status, output, errors = children.finish(
        children.start("-m", "jaxsdp", "solve", "P.CBF.GZ", "--json", cwd=tmp_path)
    )
    assert status == 0, errors
    assert json.loads(output)["primal_objective"] == pytest.approx(3)


@pytest.mark.parametrize(
    "content",
    [
        MATRICES.replace("\n", "\r\n").encode("utf-16"),
        MATRICES.replace("\n", "\r").encode("latin-1"),
        MATRICES.encode("utf-8-sig").rstrip(),
        MATRICES.replace(" ", "\t").replace("\n", "  # remark\n").replace("-", "−"),
        MATRICES.replace("\n\n", "\n").replace("0 1 0 -1", "0 0 1 -1.0D0").lower(),
        MATRICES.replace("DCOORD\n3", "DCOORD\n4\n0 0 1 -2")
        + "INT\n0\nCHANGE\nOBJACOORD\n1\n0 5\n",
    ],
    ids=["utf-16", "mac", "mark", "pasted", "upper-triangle", "both-triangles"],
)
def test_files_as_people_save_them(tmp_path, content):
    found = read(tmp_path, content)
    wanted = read(tmp_path, MATRICES)
    for own, other in zip(
        (*found.C, *found.A, found.b), (*wanted.C, *wanted.A, wanted.b), strict=True
    ):
        np.testing.assert_array_equal(
            *(part.todense() if hasattr(part, "todense") else part for part in (own, other))
        )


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
    for name, count in ("empty", "0"), ("full", "1\n0"):
        (tmp_path / f"{name}.cbf").write_text(
            MATRICES.replace("VAR\n1 1", f"PSDVARRANK1\n{count}\n\nVAR\n1 1")
        )
    assert len(jaxsdp.read_cbf(tmp_path / "empty.cbf").b) == 6
    with pytest.raises(jaxsdp.InputError, match="PSDVARRANK1 is no keyword"):
        jaxsdp.read_cbf(tmp_path / "full.cbf")


def test_a_packed_matrix_is_its_lower_triangle_by_columns(tmp_path):
    """The third entry is below the diagonal there, and on it in the upper triangle."""
    (tmp_path / "a.cbf").write_text(
        "VER\n4\nOBJSENSE\nMIN\nVAR\n6 1\nSVECPSD 6\nOBJACOORD\n2\n2 1\n3 5\n"
    )
    (C,) = jaxsdp.read_cbf(tmp_path / "a.cbf").C
    np.testing.assert_allclose((C + C.T) / 2, [[0, 0, 0.5**0.5], [0, 5, 0], [0.5**0.5, 0, 0]])


def test_a_large_matrix_takes_the_memory_of_its_entries(tmp_path):
    (tmp_path / "a.cbf").write_text(
        "VER\n3\nOBJSENSE\nMIN\nPSDVAR\n1\n20000\nOBJFCOORD\n1\n0 7 3 2\n"
    )
    script = f"""
import jaxsdp, tracemalloc
tracemalloc.start()
jaxsdp.read_cbf({str(tmp_path / "a.cbf")!r})
print(tracemalloc.get_traced_memory()[1])
"""
    assert int(children.run("-c", script)) < 1e8
