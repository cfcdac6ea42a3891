"""The null model, and streaming blocks of genotypes through the kernels."""

from rarescan.io.table_options import TableOptions
from rarescan.scan.inputs import DataOptions
from rarescan.scan.merge import merge_shards
from rarescan.scan.result import ScanResult, TraitResult, TraitsFailed
from rarescan.scan.study import RunOptions
from rarescan.scan.variants import scan_variants

__all__ = [
    "DataOptions",
    "RunOptions",
    "ScanResult",
    "TableOptions",
    "TraitResult",
    "TraitsFailed",
    "merge_shards",
    "scan_variants",
]
