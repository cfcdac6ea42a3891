"""The null model, and streaming blocks of genotypes through the kernels."""

from typing import TYPE_CHECKING, Any

from rarescan.io.table_options import TableOptions
from rarescan.scan.inputs import DataOptions
from rarescan.scan.merge import merge_shards
from rarescan.scan.result import ScanResult, TraitResult, TraitsFailed
from rarescan.scan.study import RunOptions
from rarescan.scan.variants import scan_variants

if TYPE_CHECKING:
    from rarescan.scan.genes import scan_genes

__all__ = [
    "DataOptions",
    "RunOptions",
    "ScanResult",
    "TableOptions",
    "TraitResult",
    "TraitsFailed",
    "merge_shards",
    "scan_genes",
    "scan_variants",
]


def __getattr__(name: str) -> Any:
    """Load the gene tests, and SciPy behind them, only for those who use them."""
    if name != "scan_genes":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from rarescan.scan.genes import scan_genes

    return scan_genes
