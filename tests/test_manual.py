"""Run the notebooks, and the Python examples of the README and the manual."""

import re

import nbclient
import nbformat
import pytest

from tests import children

PAGES = [children.ROOT / "README.md", *sorted((children.ROOT / "docs").glob("*.md"))]
NOTEBOOKS = sorted((children.ROOT / "notebooks").glob("*.ipynb"))


def examples(page):
    return re.findall(
        r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL
    )


def pages_with_examples():
    quick = "README.md", "files.md"
    return [
        pytest.param(page, marks=() if page.name in quick else pytest.mark.slow)
        for page in filter(examples, PAGES)
    ]


@pytest.mark.parametrize("page", pages_with_examples(), ids=lambda page: page.name)
def test_the_examples_of_a_page_run_in_order(page, tmp_path):
    (tmp_path / "examples.py").write_text("\n".join(examples(page)), encoding="utf-8")
    status, _, errors = children.finish(
        children.start("examples.py", cwd=tmp_path, **children.quick_xla())
    )
    assert status == 0, errors


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_runs_from_top_to_bottom_and_plots(path, monkeypatch):
    monkeypatch.setenv("XLA_FLAGS", children.quick_xla()["XLA_FLAGS"])
    notebook = nbclient.execute(nbformat.read(path, as_version=4), timeout=children.TIMEOUT)
    assert any(
        "image/png" in output.get("data", {})
        for cell in notebook.cells
        for output in cell.get("outputs", [])
    )
