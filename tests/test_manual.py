"""Run the manual's examples and the notebooks, and hold the reference to the real interface."""

import ast
import dataclasses
import inspect
import re
from importlib.util import find_spec

import nbclient
import nbformat
import pytest

import jaxsdp
import jaxsdp.cvxpy
from jaxsdp import spectral
from jaxsdp.cli.arguments import parse
from jaxsdp.cvxpy._details import Details
from tests import children

PAGES = [children.ROOT / "README.md", *sorted((children.ROOT / "docs").glob("*.md"))]
QUICK_PAGES = ("README.md", "files.md")
NOTEBOOKS = sorted((children.ROOT / "notebooks").glob("*.ipynb"))
REFERENCE = (children.ROOT / "docs" / "reference.md").read_text(encoding="utf-8")


def program_in(text, language="python"):
    """Join a page's code blocks into one script. The blocks that need PyTorch are marked `py`."""
    return "\n".join(re.findall(rf"^```{language}\n(.*?)^```", text, re.MULTILINE | re.DOTALL))


def assert_runs(program, folder, **environment):
    (folder / "examples.py").write_text(program, encoding="utf-8")
    process = children.start("examples.py", cwd=folder, **children.quick_xla(), **environment)
    status, _, errors = children.finish(process)
    assert status == 0, errors


def programs():
    for page in PAGES:
        program = program_in(page.read_text(encoding="utf-8"))
        if program:
            marks = () if page.name in QUICK_PAGES else pytest.mark.slow
            yield pytest.param(program, id=page.name, marks=marks)


@pytest.mark.parametrize("program", list(programs()))
def test_the_examples_of_a_page_run_in_order(program, tmp_path):
    assert_runs(program, tmp_path)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_runs_from_top_to_bottom_and_plots(path, monkeypatch):
    monkeypatch.setenv("XLA_FLAGS", children.quick_xla()["XLA_FLAGS"])
    notebook = nbclient.execute(nbformat.read(path, as_version=4), timeout=children.TIMEOUT)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)


def table_under(heading):
    """Return the cells of the reference's table under a heading, without the header rows."""
    section = REFERENCE.split(f"# {heading}\n")[1].split("\n#")[0]
    lines = [line for line in section.splitlines() if line.startswith("|")]
    return [[cell.strip(" `") for cell in line.strip("|").split(" | ")] for line in lines[2:]]


def documented_default(cell):
    return inspect.Parameter.empty if cell == "required" else ast.literal_eval(cell)


def documented_arguments(heading):
    rows = table_under(heading)
    return [(name.lstrip("*"), documented_default(default)) for name, default, _ in rows]


def real_arguments(function):
    parameters = inspect.signature(function).parameters.values()
    return [(each.name, each.default) for each in parameters if each.name != "self"]


def public_objects():
    """Map the full name of everything that is public to the object."""
    modules = [jaxsdp, jaxsdp.cvxpy]
    if find_spec("torch") is not None:
        modules.append(pytest.importorskip("jaxsdp.torch"))
    objects = {
        f"{module.__name__}.{name}": getattr(module, name)
        for module in modules
        for name in module.__all__
    }
    for name, member in vars(spectral).items():
        if not name.startswith("_") and getattr(member, "__module__", None) == spectral.__name__:
            objects[f"{spectral.__name__}.{name}"] = member
    return objects


def test_the_reference_lists_every_public_name_with_its_arguments():
    objects = public_objects()
    entries = [entry for entry, _ in table_under("Public names")]
    if find_spec("torch") is None:
        entries = [entry for entry in entries if not entry.startswith("jaxsdp.torch.")]
    assert {entry.split("(")[0] for entry in entries} == set(objects)
    for entry in entries:
        name, _, arguments = entry.removesuffix(")").partition("(")
        if arguments:
            expected = [
                argument if default is inspect.Parameter.empty else f"{argument}={default!r}"
                for argument, default in real_arguments(objects[name])
            ]
            assert arguments.split(", ") == expected


@pytest.mark.parametrize("name", ["minimize", "Problem", "solve"])
def test_the_reference_has_every_argument_and_default(name):
    assert documented_arguments(f"`{name}`") == real_arguments(getattr(jaxsdp, name))


@pytest.mark.parametrize(("package", "call"), [("cvxpy", "__call__"), ("torch", "forward")])
def test_the_reference_has_every_argument_of_a_layer(package, call):
    pytest.importorskip(package)
    layer = public_objects()[f"jaxsdp.{package}.CvxpyLayer"]
    assert documented_arguments("`CvxpyLayer`") == real_arguments(layer)
    for method in call, "with_status", "with_details":
        assert documented_arguments("Calling a layer") == real_arguments(getattr(layer, method))


@pytest.mark.parametrize("name", ["Minimum", "Solution"])
def test_the_reference_has_every_field_of_a_result(name):
    result = getattr(jaxsdp, name)
    fields = [field.name for field in dataclasses.fields(result)]
    fields += [field for field, member in vars(result).items() if isinstance(member, property)]
    public = {field for field in fields if not field.startswith("_")}
    assert {field for field, _ in table_under(f"`{name}`")} == public


def test_the_reference_has_every_field_of_a_layers_details():
    assert tuple(field for field, _ in table_under("Details")) == Details._fields


def test_the_reference_has_every_option_of_the_command():
    documented = {}
    for spellings, default, _ in table_under("The command"):
        option = re.search(r"--([a-z-]+)", spellings)[1]
        documented[option.replace("-", "_")] = documented_default(default)
    assert vars(parse(["demo"])) == {"command": "demo", **documented}
