"""Which edits change a kernel's digest."""

import ast
import importlib.util
import itertools
from pathlib import Path

import pytest

from rarescan.kernel_cache import sources

LAZY = "import lazy_loader\n__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)"
PACKAGE = {
    "__init__.py": f"__version__ = '1'\n{LAZY}",
    "__init__.pyi": "from .other import OTHER as OTHER",
    "other.py": "OTHER = 1",
    "eager/__init__.py": "from .values import X\nfrom rarescan.other import OTHER",
    "eager/values.py": "X = Y = 1",
    "lazy/__init__.py": LAZY,
    "lazy/__init__.pyi": "from ..eager import X as X\nfrom ..other import OTHER as OTHER",
    "home/__init__.py": "",
}


@pytest.fixture
def digest(tmp_path):
    """Return a function that gives the digest of `home/kernel.py` in a new package, as a new process would."""
    numbers = itertools.count()

    def compute(files):
        package = tmp_path / str(next(numbers)) / "rarescan"
        files = {**PACKAGE, **files, "kernel_cache/sources.py": Path(sources.__file__).read_text()}
        for name, text in files.items():
            (package / name).parent.mkdir(parents=True, exist_ok=True)
            (package / name).write_text(text + "\n")
        spec = importlib.util.spec_from_file_location("copy", package / "kernel_cache/sources.py")
        module = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)
        result = module.source_digest(["rarescan.home.kernel"])
        assert result is not None
        return result

    return compute


@pytest.mark.parametrize(
    "kernel",
    [
        "from rarescan.eager.values import X",
        "from rarescan.eager import values",
        "from rarescan.eager import X",
        "from rarescan.lazy import X as Z",
        "from rarescan.eager.values import *",
        "from rarescan.eager.values import (  # one (or two)\n    X,\n)",
        "from rarescan.eager import (\n    # Not (yet) OTHER.\n    X,\n)",
        "from rarescan.eager \\\n    import X",
        "import rarescan.eager.values",
        "import os, rarescan.eager.values as values",
        "import rarescan.home.kernel as me; from ..eager import X",
        "import rarescan.jit_free\nZ = rarescan.lazy.X",
        "from ..eager.values import X",
        "from .. eager import values",
        "from . import cycle",
        "def f():\n    from rarescan.eager import X",
        "if True: from rarescan.eager import X",
        '"""Take\nfrom rarescan import (what you need\n"""\nfrom rarescan.eager import X\nprint()',
    ],
)
def test_an_import_is_followed_to_its_source_and_no_further(digest, kernel):
    files = {
        "home/kernel.py": kernel,
        "home/cycle.py": "from .kernel import f\nfrom ..lazy import X",
        "jit_free.py": "",
    }
    before = digest(files)
    assert digest({**files, "eager/values.py": "X = Y = 2"}) != before
    unrelated = {
        "other.py": "OTHER = 2",
        "__init__.py": f"__version__ = '2'\n{LAZY}",
        "__init__.pyi": "from .other import OTHER as NEW",
        "lazy/__init__.pyi": "from ..eager import X as X",
    }
    assert digest({**files, **unrelated}) == before


@pytest.mark.parametrize(
    ("kernel", "init"),
    [
        ("from rarescan import eager", ""),
        ("import rarescan.eager as eager", ""),
        ("import rarescan\nX = getattr(rarescan, 'eager')", ""),
        ("from rarescan.eager import *", "from .values import X"),
        ("from rarescan.eager import X", "from .values import *"),
        ("from rarescan.eager import X", "from .values import Y\nX = 2 * Y"),
        ("from rarescan.eager import X", "def __getattr__(name): ..."),
        ("from rarescan.eager import values", "from .values import values"),
        ("values = importlib.import_module(name)", ""),
    ],
)
def test_roundabout_imports_are_followed(digest, kernel, init):
    files = {"home/kernel.py": kernel, "eager/__init__.py": init}
    assert digest(files) != digest({**files, "eager/values.py": "X = Y = 2"})


@pytest.mark.parametrize(
    ("name", "before", "after"),
    [
        ("lazy/__init__.py", "X = 1", "X = 2"),
        ("lazy/__init__.pyi", "from ..eager.values import X", "from ..eager.values import Y as X"),
        ("lazy/__init__.py", "if 1:\n from ..other import X", "if 0:\n from ..other import X"),
    ],
)
def test_what_a_package_makes_of_a_name_counts(digest, name, before, after):
    kernel = {"home/kernel.py": "from rarescan.lazy import X"}
    assert digest({**kernel, name: before}) != digest({**kernel, name: after})


def test_a_kernel_that_uses_the_version_depends_on_it(digest):
    kernel = {"home/kernel.py": "from rarescan import __version__"}
    assert digest(kernel) != digest({**kernel, "__init__.py": "__version__ = '2'"})


def test_the_pattern_finds_every_import_that_the_parser_does():
    for path in Path(sources.PACKAGE_FOLDER).rglob("*.py"):
        found = sources._imported_names(str(path))
        if found == {"rarescan"}:
            continue
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and (node.module or "").startswith("rarescan"):
                assert {f"{node.module}.{each.name}" for each in node.names} <= found, path
