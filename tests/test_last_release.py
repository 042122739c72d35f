"""Run the examples in the last release's manual against this checkout."""

import ast
import subprocess
from importlib.util import find_spec

import pytest

from tests import children
from tests.test_manual import PAGES, assert_runs, program_in

LAST_RELEASE = "d50fa32"
LANGUAGES = ("python", "py")  # The blocks that need PyTorch are marked `py`.


def git(*arguments):
    """Return the output of a git command, or an empty string if there is no history to read."""
    command = ["git", *arguments]
    try:
        process = subprocess.run(command, cwd=children.ROOT, capture_output=True, check=True)
    except (OSError, subprocess.CalledProcessError):
        return ""
    return process.stdout.decode()


def statements_of(program):
    """Describe a program's statements in a way that ignores comments and formatting."""
    return [ast.dump(statement) for statement in ast.parse(program).body]


def is_start_of_any(program, others):
    statements = statements_of(program)
    return any(statements_of(other)[: len(statements)] == statements for other in others)


def changed_programs():
    """Yield each program of the released manual with which no page of today's manual begins.

    The tests of today's manual already run the others.
    """
    texts = [page.read_text(encoding="utf-8") for page in PAGES]
    current = [program_in(text, language) for text in texts for language in LANGUAGES]
    paths = git("ls-tree", "-r", "--name-only", LAST_RELEASE, "README.md", "docs").split()
    for page in [path for path in paths if path.endswith(".md")]:
        text = git("show", f"{LAST_RELEASE}:{page}")
        for language in LANGUAGES:
            program = program_in(text, language)
            if program and not is_start_of_any(program, current):
                lacks_torch = language == "py" and find_spec("torch") is None
                skip = pytest.mark.skipif(lacks_torch, reason="needs PyTorch")
                yield pytest.param(program, id=f"{page}-{language}", marks=skip)


@pytest.mark.slow
@pytest.mark.parametrize("program", list(changed_programs()))
def test_an_example_of_the_last_release_runs(program, tmp_path):
    assert_runs(program, tmp_path, PYTHONPATH=str(children.ROOT))
