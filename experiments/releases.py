"""Run an earlier release's own tests of the public interface against the code of this checkout.

A test counts as public if it uses no private name of jaxsdp, itself or through a fixture. Those of the manual, the
notebooks and the examples are left out, since they test that release's files.
"""

import argparse
import ast
import os
import re
import subprocess
import sys
import tarfile
import tempfile
from io import BytesIO
from pathlib import Path

ROOT = Path(__file__).parent.parent
_PRIVATE = re.compile(r"jaxsdp\.cli\.(?!main)|jaxsdp(\.\w+)*\._|\._[a-z]\w*\b(?<!_replace)(?<!_asdict)")
_OF_FILES = "test_manual.py", "test_learning.py"


def without_private_parts(source: str) -> str:
    """The module without its private imports, and without the definitions that need them or each other."""
    module, gone = ast.parse(source), set()

    def is_private(statement: ast.stmt) -> bool:
        names = {node.id for node in ast.walk(statement) if isinstance(node, ast.Name)}
        names |= {node.arg for node in ast.walk(statement) if isinstance(node, ast.arg)}
        return bool(names & gone or _PRIVATE.search(ast.unparse(statement)))

    while private := list(filter(is_private, module.body)):
        module.body = [statement for statement in module.body if statement not in private]
        for node in (
            node
            for statement in private
            for node in ([statement] if hasattr(statement, "name") else ast.walk(statement))
        ):
            if isinstance(node, ast.alias | ast.FunctionDef | ast.ClassDef):
                gone.add(getattr(node, "asname", None) or node.name)
            elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
                gone.add(node.id)
    return ast.unparse(module)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("arguments", nargs=argparse.REMAINDER, help="for pytest")
    options = parser.parse_args()
    archive = subprocess.run(["git", "archive", options.commit], cwd=ROOT, capture_output=True, check=True).stdout
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=BytesIO(archive)) as files:
        files.extractall(folder, [file for file in files if file.name.split("/")[0] != "jaxsdp"], filter="data")
        for path in Path(folder, "tests").rglob("*.py"):
            path.write_text("" if path.name in _OF_FILES else without_private_parts(path.read_text()))
        command = [sys.executable, "-m", "pytest", *options.arguments]
        environment = os.environ | {"PYTHONPATH": os.pathsep.join([folder, str(ROOT)])}
        raise SystemExit(subprocess.run(command, cwd=folder, env=environment).returncode)


if __name__ == "__main__":
    main()
