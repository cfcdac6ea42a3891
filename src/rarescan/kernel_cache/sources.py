"""The source files from which a module can get code or constants, and their digest."""

import ast
import functools
import hashlib
import os
import re
import time
from collections.abc import Iterable
from importlib.util import resolve_name

PACKAGE = "rarescan"
PACKAGE_FOLDER = os.path.dirname(os.path.dirname(__file__))

_OWN_FOLDER = os.path.dirname(__file__) + os.sep
_STARTED = time.time()
_IMPORT = re.compile(
    r"""[\n;:][ \t]*+(?=(
        from(?:[ \t]*\.|[ \t]+rarescan)[\w. \t]*?\bimport\b[ \t]*(?:\((?:[^)\#]|\#.*)*+\)|[^\n;\#]*)
        | import[ \t][^\n;\#]*rarescan[^\n;\#]*
    ))""",
    re.VERBOSE,
)
"""A statement that imports from the package. Parsing whole files would slow every start."""


def source_digest(modules: Iterable[str]) -> str | None:
    """Hash the modules and all that they import from the package.

    Returns None if the files may not be what this process has loaded, as after an upgrade during a run.
    """
    digest = hashlib.sha256()
    try:
        for module in sorted(modules):
            dependencies = _dependencies(module)
            if any(_STARTED < os.stat(path).st_ctime <= time.time() for path in dependencies.files):
                return None
            digest.update(dependencies.digest)
    except (OSError, ImportError, SyntaxError, ValueError):
        return None
    return digest.hexdigest()


class _Dependencies:
    """What a module imports, directly or not.

    A module counts in full. A package that only passes a name on does not, so that a new export or version
    number recompiles nothing. Where the origin of a name is unclear, the whole package counts.
    """

    def __init__(self) -> None:
        self.files: set[str] = set()
        """The files that the digest rests on."""
        self._facts: set[str] = set()
        self._followed: set[str] = set()

    @functools.cached_property
    def digest(self) -> bytes:
        return hashlib.sha256("\n".join(sorted(self._facts)).encode()).digest()

    def add_module(self, module: str) -> None:
        """Count a module's own file, and follow its imports."""
        path = _source_file(module)
        if path is None:
            raise ModuleNotFoundError(module)
        self._add_file(path)

    def _add_file(self, path: str) -> None:
        if path in self._followed or path.startswith(_OWN_FOLDER):
            return
        self._followed.add(path)
        self.files.add(path)
        self._facts.add(_fingerprint(path))
        for name in _imported_names(path):
            self._follow(name)

    def _follow(self, name: str) -> None:
        """Count what a dotted name stands for: a package, a module, or something in either."""
        if name in self._followed or name.partition(".")[0] != PACKAGE:
            return
        self._followed.add(name)
        package, *parts = name.split(".")
        for depth, part in enumerate(parts):
            explained = self._follow_export(package, part, parts[depth + 1 :])
            child = f"{package}.{part}"
            if not _is_package(child):
                if _source_file(child):
                    self.add_module(child)
                elif not explained:
                    self._add_package(package)
                return
            package = child
        self._add_package(package)

    def _follow_export(self, package: str, name: str, attributes: list[str]) -> bool:
        """Follow what a package's `__init__.py` or its lazy stub calls `name`, and say whether either has it."""
        found = False
        for path in _init_files(package):
            origins, own_names = _namespace(path)
            if name in own_names or "*" in origins:
                self._add_file(path)
                self._add_file(path.removesuffix("i"))
                found = found or name in own_names
            for origin in origins.get(name, ()):
                found = True
                if origin == f"{package}.{name}":  # `from . import name` says nothing new.
                    continue
                self.files.add(path)
                self._facts.add(f"{package}.{name} is {origin}")
                # With the attributes, `from .score import score` would be followed for ever.
                self._follow(
                    origin if origin.startswith(f"{package}.{name}.") else ".".join([origin, *attributes])
                )
        return found

    def _add_package(self, package: str) -> None:
        for folder, children, names in os.walk(_place(package)):
            children[:] = [child for child in children if child != "__pycache__"]
            for name in names:
                if re.fullmatch(r"\w+\.pyi?", name):
                    self._add_file(os.path.join(folder, name))


@functools.cache
def _dependencies(module: str) -> _Dependencies:
    dependencies = _Dependencies()
    dependencies.add_module(module)
    return dependencies


@functools.cache
def _imported_names(path: str) -> set[str]:
    """Return the dotted names that a file imports, at any indentation."""
    source, names = _read(path), set()
    if "import_module(" in source or "__import__(" in source:
        return {PACKAGE}
    for statement in _IMPORT.findall("\n" + source.replace("\\\n", " ")):
        for bound, origin in _parse_bindings(statement, _package_of(path)):
            names |= _uses_of_package(source) if bound == origin == PACKAGE else {origin}
    return names


@functools.cache
def _parse_bindings(statement: str, package: str) -> list[tuple[str, str]]:
    try:
        node = ast.parse(statement).body[0]
        return _bindings(node, package) if isinstance(node, ast.Import | ast.ImportFrom) else []
    except (SyntaxError, ImportError):  # Prose in a docstring.
        return []


def _bindings(node: ast.Import | ast.ImportFrom, package: str) -> list[tuple[str, str]]:
    """Return the names that an import statement binds, each with the dotted name that it stands for."""
    if isinstance(node, ast.ImportFrom):
        module = resolve_name("." * node.level + (node.module or ""), package)
        return [(each.asname or each.name, f"{module}.{each.name}".removesuffix(".*")) for each in node.names]
    # `import a.b` binds `a`.
    origins = [each.name if each.asname else each.name.partition(".")[0] for each in node.names]
    return [(each.asname or origin, origin) for each, origin in zip(node.names, origins, strict=True)]


def _uses_of_package(source: str) -> set[str]:
    """Return the names that a file reaches after `import rarescan.a`: that module, and each `rarescan.b.c`."""
    nodes = list(ast.walk(ast.parse(source)))
    prefixes = {node.value for node in nodes if isinstance(node, ast.Attribute)}
    uses = [node for node in nodes if isinstance(node, ast.Name | ast.Attribute) and node not in prefixes]
    modules = [each.name for node in nodes if isinstance(node, ast.Import) for each in node.names]
    names = {name for name in map(ast.unparse, uses) if re.fullmatch(rf"{PACKAGE}(\.\w+)*", name)}
    # A module may be imported for its effects alone, such as registering an overload.
    return names | {module for module in modules if module.startswith(f"{PACKAGE}.")}


@functools.cache
def _namespace(path: str) -> tuple[dict[str, list[str]], set[str]]:
    """Return where each name that a file imports comes from, and the names that its other code touches."""
    origins: dict[str, list[str]] = {}
    own_names = set()
    tree = ast.parse(_read(path))
    for node in ast.walk(tree):
        if isinstance(node, ast.Import | ast.ImportFrom):
            for bound, origin in _bindings(node, _package_of(path)):
                # Under a condition, or bound twice, a name's meaning depends on the rest of the file.
                if node not in tree.body or bound in origins:
                    own_names.add(bound)
                origins.setdefault(bound, []).append(origin)
        elif isinstance(node, ast.Name):
            own_names.add(node.id)
        elif isinstance(node, ast.FunctionDef | ast.ClassDef):
            own_names.add(node.name)
    return origins, own_names


@functools.cache
def _read(path: str) -> str:
    with open(path, encoding="utf-8-sig") as file:
        return file.read()


@functools.cache
def _fingerprint(path: str) -> str:
    return f"{path.removeprefix(PACKAGE_FOLDER)} {hashlib.sha256(_read(path).encode()).hexdigest()}"


@functools.cache
def _place(module: str) -> str:
    return os.path.join(PACKAGE_FOLDER, *module.split(".")[1:])


@functools.cache
def _package_of(path: str) -> str:
    return PACKAGE + os.path.dirname(path).removeprefix(PACKAGE_FOLDER).replace(os.sep, ".")


@functools.cache
def _init_files(package: str) -> list[str]:
    paths = [os.path.join(_place(package), name) for name in ("__init__.py", "__init__.pyi")]
    return [path for path in paths if os.path.isfile(path)]


@functools.cache
def _is_package(name: str) -> bool:
    # A folder without `__init__.py` yields to a module of the same name.
    return os.path.isdir(_place(name)) and _source_file(name) != f"{_place(name)}.py"


@functools.cache
def _source_file(module: str) -> str | None:
    if module.partition(".")[0] != PACKAGE:
        return None
    paths = (os.path.join(_place(module), "__init__.py"), f"{_place(module)}.py")
    return next(filter(os.path.isfile, paths), None)
