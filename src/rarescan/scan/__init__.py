"""What is tested: single variants, genes, and interactions with an exposure."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from rarescan.io.tables.options import TableOptions
from rarescan.run.inputs import DataOptions
from rarescan.run.merge import merge_shards
from rarescan.run.result import ScanResult, TraitResult, TraitsFailed
from rarescan.run.study import RunOptions
from rarescan.scan.variants.study import scan_variants

if TYPE_CHECKING:
    from rarescan.scan.genes import scan_genes
    from rarescan.scan.gxe import scan_gxe

__all__ = [
    "DataOptions",
    "RunOptions",
    "ScanResult",
    "TableOptions",
    "TraitResult",
    "TraitsFailed",
    "merge_shards",
    "scan_genes",
    "scan_gxe",
    "scan_variants",
]


def __getattr__(name: str) -> Any:
    """Load the gene and interaction tests, and what is behind them, only for those who use them."""
    if name not in ("scan_genes", "scan_gxe"):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{name.removeprefix('scan_')}"), name)
