"""The null model, and streaming blocks of genotypes through the kernels."""

from rarescan.io.table_options import TableOptions
from rarescan.scan.inputs import DataOptions
from rarescan.scan.result import ScanResult, TraitResult
from rarescan.scan.study import RunOptions
from rarescan.scan.variants import scan_variants

__all__ = ["DataOptions", "RunOptions", "ScanResult", "TableOptions", "TraitResult", "scan_variants"]
