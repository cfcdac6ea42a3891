"""pyproject.toml requires exactly the libraries that the source imports."""

import ast
import re
import sys
import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[1]
DISTRIBUTIONS = {"PIL": "pillow", "yaml": "pyyaml", "cupyx": "cupy"}
"""Where a module's name is not that of the distribution that holds it."""


def distribution(name):
    """Return the bare name in a requirement or an import. CuPy has a build for each version of CUDA."""
    name = re.match(r"[\w-]+", name)[0]
    return re.sub(r"-cuda\d+x$", "", DISTRIBUTIONS.get(name, name).lower().replace("_", "-"))


def imported_modules(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and not node.level:
            yield node.module
        elif isinstance(node, ast.Call) and ast.unparse(node.func) == "import_extra":
            yield ast.literal_eval(node.args[0])


def test_requirements_are_the_imports():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    required = set(map(distribution, project["dependencies"]))
    extras = [
        names for extra, names in project["optional-dependencies"].items() if extra not in ("all", "dev")
    ]
    optional = {distribution(name) for names in extras for name in names}

    modules = {name.partition(".")[0] for path in ROOT.glob("src/**/*.py") for name in imported_modules(path)}
    imported = set(map(distribution, modules - sys.stdlib_module_names - {"rarescan"}))
    assert imported == required | optional
    assert not required & optional
