"""The null model, and streaming blocks of genotypes through the kernels."""

from rarescan.io.table_options import TableOptions
from rarescan.scan.result import ScanResult, TraitResult
from rarescan.scan.variants import scan_variants

__all__ = ["ScanResult", "TableOptions", "TraitResult", "scan_variants"]
