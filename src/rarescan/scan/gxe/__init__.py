"""Gene-environment interaction: a scan of a cohort, and the same fits for one variant in memory."""

from rarescan.scan.gxe.study import scan_gxe
from rarescan.scan.gxe.variant import VariantFit, fit_variant

__all__ = ["VariantFit", "fit_variant", "scan_gxe"]
