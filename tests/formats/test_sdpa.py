"""SDPA files are read in every common spelling, and written without losing a digit."""

import gzip
import re
import zlib

import numpy as np
import pytest
import scipy.sparse

from experiments import judge
from jaxsdp import InputError, Problem, read_sdpa, solve, write_sdpa
from jaxsdp.formats import files

HEADER = "3\n2\n2 -2\n1.5 -2.0 4.0\n"
ENTRIES = "0 1 1 2 3.0\n0 2 2 2 -0.5\n1 1 1 1 1.0\n2 1 1 2 0.25\n2 2 1 1 7.0\n3 1 2 2 1.0\n"
PLAIN = HEADER + ENTRIES
# These are the two blocks of C, the two blocks of A, and b.
EXPECTED = (
    [[0, -3], [-3, 0]],
    [0, 0.5],
    [[1, 0, 0, 0], [0, 0.25, 0.25, 0], [0, 0, 0, 1]],
    [[0, 0], [7, 0], [0, 0]],
    [1.5, -2, 4],
)
DENSE = """\
{{{0,3},{3,0}} {0,-0.5}}
{{{1,0},
{0,0}} {0,0}}
{{{0,.25},{.25,0}} {7,0}}
{{{0,0},{0,1}} {0,0}}
"""
BRACED_ENTRIES = "".join("{" + line.replace(" ", ", ") + "}\n" for line in ENTRIES.splitlines())
ENCODINGS = ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-be")


def arrays(problem):
    C, A, b = judge.to_numpy(problem)
    return *C, *(scipy.sparse.coo_array(block).toarray() for block in A), b


def as_bytes(content):
    return content.encode() if isinstance(content, str) else content


def read(tmp_path, content, name="problem.dat-s"):
    (tmp_path / name).write_bytes(as_bytes(content))
    return read_sdpa(tmp_path / name)


SPELLINGS = {
    "plain": PLAIN,
    "no last line end": PLAIN.strip(),
    "old Mac": PLAIN.replace("\n", "\r"),
    "DOS": PLAIN.replace("\n", "\r\n") + "\x1a",
    **{encoding: PLAIN.encode(encoding) for encoding in ENCODINGS},
    "code page": ('"Träger 3\n' + PLAIN).encode("cp1252"),
    "gzip": gzip.compress(PLAIN.encode("utf-16"), mtime=0),
    "comments": "* 1 2\n# note\nA title\n" + PLAIN.replace("\n", " % why\n\n", 6),
    "remarks": HEADER + ENTRIES.replace("\n", " objective\n", 1),
    "labels": "3=mDIM\n2 blocks\n(2, -2) = bLOCKsTRUCT\n{+1.5,-2,4.} = c\n" + ENTRIES,
    "one line": "3 2\n2 -2\n1.5 -2 4\n" + ENTRIES.replace("\n", " "),
    "commas": HEADER + BRACED_ENTRIES,
    "Fortran": PLAIN.replace("0.25", "2.5D-01").replace("7.0", "0.7+001").replace("1.5", ".15d1"),
    "typography": PLAIN.replace("-", "−").replace(" ", "\xa0"),
    "lower triangle": PLAIN.replace("1 1 2 ", "1 2 1 "),
    "both triangles": PLAIN + "0 1 2 1 3\n2 1 2 1 .25\n1 2 2 2 0\n",
    "wrapped": "3\n2\n2\n-2\n{1.5,\n-2,\n4}\n" + ENTRIES,
    "decimal indices": HEADER + ENTRIES.replace("2 2 1 1", "2.0 2.0 1.0 1e0"),
    "dense": HEADER + DENSE,
    "dense without braces": HEADER + re.sub("[{},]", " ", DENSE),
}


@pytest.mark.parametrize("name", ["problem.dat-s", "problem.dat"])
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_is_the_same_problem(tmp_path, spelling, name):
    problem = read(tmp_path, SPELLINGS[spelling], name)
    for found, expected in zip(arrays(problem), EXPECTED, strict=True):
        np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("3\n2\n", "ends before the list of block sizes"),
        (PLAIN + "3 2 2\n", "line 11: an entry has five fields"),
        (PLAIN + "3 2 0 0 1\n", "line 11: .* start at 1"),
        (PLAIN + "\n3 1 1 3 1\n", "line 12: .* block 1, which is 2 x 2"),
        (PLAIN + "4 1 1 1 1\n", "line 11: there is no matrix 4"),
        (PLAIN + "3 3 1 1 1\n", "line 11: there is no block 3"),
        (PLAIN + "3 2 1 2 1\n", "line 11: .* block 2 is diagonal"),
        (PLAIN + "3 1 1.5 2 1\n", "line 11: .* whole numbers"),
        (PLAIN + "1 1 1 1 1.0\n", "line 11: line 7 gives this entry too"),
        (PLAIN + "0 1 2 1 -3\n", "line 11: line 5 gives the mirrored entry another value"),
        (PLAIN + "3 2 2 2 1e999\n", "line 11: .* finite"),
        (PLAIN + "3 2 2 2 1_0\n", "line 11: '1_0' is not a number"),
        (PLAIN + "*INTEGER\n*1\n", "integer variables"),
        (PLAIN + "*INTEGERS*\n*1\n", "integer variables"),
        (PLAIN + "*RANK1\n*1\n", "RANK1"),
        ("VER\n3\n\nOBJSENSE\nMIN\n", "CBF"),
        (PLAIN.replace(" 4.0", ""), "line 4: .* has 2 values, but 3 are needed"),
        (PLAIN.replace("3\n", "8\n", 1), "line 4: .* has 3 values, but 8 are needed"),
        (PLAIN.replace("4.0", "nan"), "line 4: .* not finite"),
        (PLAIN.replace(".", ","), "line 4: .* has 6 values.* comma"),
        (PLAIN.replace("2 -2", "3000000000 -2"), "line 3: .* size limit"),
        (PLAIN.replace("2 -2", "0 -2"), "line 3: block sizes"),
        ("1e12\n" + PLAIN[2:], "line 1: the number of constraints"),
        (HEADER + DENSE.replace("{3,0}", "{4,0}"), "line 5: .* mirrored entry"),
        (gzip.compress(PLAIN.encode(), mtime=0)[:-9], "cut short"),
        (b"PK\x03\x04", "zip archive"),
    ],
)
def test_a_broken_file_names_itself_the_line_and_the_cause(tmp_path, content, message):
    with pytest.raises(InputError, match=f"problem.dat-s: .*{message}"):
        read(tmp_path, content)


def test_a_small_gzip_of_something_huge_is_refused(tmp_path):
    packer = zlib.compressobj(wbits=31)
    member = packer.compress(bytes(files.MAX_BYTES // 64)) + packer.flush()
    with pytest.raises(InputError, match="more than the limit"):
        read(tmp_path, 65 * member)


def test_a_mutated_file_gives_a_problem_or_an_input_error(tmp_path):
    rng = np.random.default_rng(0)
    outcomes = set()
    originals = list(map(as_bytes, SPELLINGS.values()))
    pieces = [b"", b" ", b"\n", b"\0", b"\xff", *b"- 0 9 . e , { * inf 1e30 -0".split()]
    for _ in range(1500):
        content = bytearray(originals[rng.integers(len(originals))])
        for place in rng.integers(len(content), size=rng.integers(1, 4)):
            piece = pieces[rng.integers(len(pieces))]
            replaced = rng.choice([0, 1, 1, 5, 999])
            content[place : place + replaced] = piece
        name = rng.choice(["a.dat", "a.dat-s"])
        try:
            outcomes.add(type(read(tmp_path, bytes(content), name)))
        except InputError:
            outcomes.add(InputError)
    assert outcomes == {Problem, InputError}


@pytest.mark.parametrize("seed", range(10))
def test_writing_and_reading_loses_no_digit(tmp_path, seed):
    rng = np.random.default_rng(seed)

    def values(*shape):
        """Return random numbers of all magnitudes, of which some are zero."""
        numbers = rng.standard_normal(shape) * 10.0 ** rng.integers(-200, 200, shape)
        return numbers * (rng.random(shape) < 0.6)

    m = seed % 4
    matrices = values(m + 1, 3, 3)
    matrices = np.triu(matrices) + np.triu(matrices, 1).mT
    rows = scipy.sparse.coo_array(matrices[1:].reshape(m, 9)) if seed % 2 else matrices[1:]
    C = [values(2), matrices[0], values(1, 1)]
    A = [values(m, 2), rows, values(m, 1, 1)]
    problem = Problem(C, A, values(m))
    path = tmp_path / ("problem.dat-s" if seed % 3 else "problem.dat-s.gz")
    write_sdpa(problem, path)
    assert read_sdpa(path).cones == problem.cones
    for found, expected in zip(arrays(read_sdpa(path)), arrays(problem), strict=True):
        np.testing.assert_array_equal(found, expected)


def test_the_symmetric_part_is_written(tmp_path):
    write_sdpa(Problem([[0, 1], [3, 0]], [[[0, 0], [5, 0]]], [1]), tmp_path / "a")
    assert (tmp_path / "a").read_text() == "1\n1\n2\n1.0\n0 1 1 2 -2.0\n1 1 1 2 2.5\n"


def test_a_failed_write_leaves_the_old_file(tmp_path):
    def pieces():
        yield "half"
        raise OSError(28, "No space left on device")

    (tmp_path / "a").write_text("old")
    with pytest.raises(InputError, match="No space left"):
        files.write_whole(tmp_path / "a", pieces())
    with pytest.raises(InputError, match="'soc' block"):
        write_sdpa(Problem([1, 0], [[1, 1]], [1], "soc"), tmp_path / "a")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


# The gap is for the value of the entry (1, 2) of F₀, which is on line 5.
COMPLEX = "1\n2\n2 -1\n1\n0 1 1 2 {}\n0 2 1 1 -5\n1 1 1 1 1.0+0.0j\n1 1 2 2 1\n1 2 1 1 1\n"


@pytest.mark.parametrize(
    "value", ["3+4j", "(3+4j)", "3.0e0+4i", "3+4j\n0 1 2 1 3-4j", "3+4J a remark"]
)
def test_complex_values_give_hermitian_blocks_and_survive_writing(tmp_path, value):
    (tmp_path / "given.dat-c").write_text(COMPLEX.format(value))
    write_sdpa(read_sdpa(tmp_path / "given.dat-c"), tmp_path / "again.dat-c.gz")
    for name in ("given.dat-c", "again.dat-c.gz"):
        problem = read_sdpa(tmp_path / name)
        np.testing.assert_array_equal(problem.C[0], [[0, -3 - 4j], [-3 + 4j, 0]])
        np.testing.assert_array_equal(problem.C[1], [5])
    least_eigenvalue = -5
    assert solve(problem).primal_objective == pytest.approx(least_eigenvalue)
    with pytest.raises(InputError, match=r"name the file \.dat-c"):
        write_sdpa(problem, tmp_path / "real.dat-s")


@pytest.mark.parametrize(
    ("value", "message"),
    [
        ("3+4j\n0 1 2 1 3+4j", "line 6: line 5 gives the mirrored entry another value"),
        ("1\n0 1 1 1 2j", "line 6: the value is complex, but the diagonal"),
        ("3 + 4j", r"line 5: '\+' is not a number"),
        ("3 +4j", "line 5: an entry has five fields"),
    ],
)
def test_bad_complex_values_are_refused(tmp_path, value, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, COMPLEX.format(value), "bad.dat-c")


def test_a_right_side_may_be_spelt_in_complex_numbers(tmp_path):
    text = "2\n1\n2\n{b}\n0 1 1 2 1j\n1 1 1 1 1\n2 1 2 2 1\n"
    problem = read(tmp_path, text.format(b="1.0+0j 2.5+0j"), "real.dat-c")
    np.testing.assert_array_equal(problem.b, [1, 2.5])
    with pytest.raises(InputError, match=r"line 4: .* must be real"):
        read(tmp_path, text.format(b="1 2.5+1j"), "complex.dat-c")
