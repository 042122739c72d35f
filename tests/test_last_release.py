"""Run the examples in the last release's manual against this checkout."""

import re
import subprocess
from importlib.util import find_spec

import pytest

from tests import children, test_manual

LAST_RELEASE = "d50fa32"


def git(*arguments):
    """The command's output, or nothing where there is no history to read."""
    try:
        found = subprocess.run(
            ["git", *arguments],
            cwd=children.ROOT,
            capture_output=True,
            check=True,
        )
    except (OSError, subprocess.CalledProcessError):
        return ""
    return found.stdout.decode()


def programs():
    """The examples of a page run in order. Those of PyTorch are marked `py`, and run apart.

    A page whose examples are still those of today's manual is left to the test of that.
    """
    current = list(map(test_manual.examples, test_manual.PAGES))
    for page in git("ls-tree", "-r", "--name-only", LAST_RELEASE, "README.md", "docs").split():
        text = git("show", f"{LAST_RELEASE}:{page}") if page.endswith(".md") else ""
        for mark in "python", "py":
            blocks = re.findall(rf"^```{mark}\n(.*?)^```", text, re.MULTILINE | re.DOTALL)
            if blocks and blocks not in current:
                lacks_torch = mark == "py" and find_spec("torch") is None
                skip = pytest.mark.skipif(lacks_torch, reason="needs PyTorch")
                yield pytest.param("\n".join(blocks), id=f"{page}-{mark}", marks=skip)


@pytest.mark.slow
@pytest.mark.parametrize("program", list(programs()))
def test_an_example_of_the_last_release_runs(program, tmp_path):
    (tmp_path / "examples.py").write_text(program, encoding="utf-8")
    settings = {"PYTHONPATH": str(children.ROOT), **children.quick_xla()}
    status, _, errors = children.finish(children.start("examples.py", cwd=tmp_path, **settings))
    assert status == 0, errors
