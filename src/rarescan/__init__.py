"""Genome-wide rare-variant scans, gene-environment interaction and epidemiologic estimators.

Start with `scan_variants`, `scan_genes`, `scan_gxe`, `meta_analyse` and `write_report`. docs/api.md lists every
public name. Each is one line of `__init__.pyi`, and loads when it is first used.
"""

from functools import cache as _cache

from rarescan import moved as _moved

__version__ = "0.3.0"

_moved.install()


@_cache
def _exports() -> tuple:
    """Read the stub only when a name is asked for, which the command line never does."""
    import lazy_loader

    return lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> object:
    load, _, names = _exports()
    if name == "__all__":
        return names
    if name not in names:
        import difflib

        nearest = difflib.get_close_matches(name, names, n=1)
        advice = f". Did you mean {nearest[0]!r}?" if nearest else ""
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}{advice}")
    return load(name)


def __dir__() -> list[str]:
    _, _, names = _exports()
    return [*names, "__version__"]
