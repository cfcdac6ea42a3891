"""Combining cohorts: from their summary files, or for one variant from their individual data."""

from rarescan.meta.individual import pooled_case_control, pooled_linear
from rarescan.meta.power import interaction_power, interaction_variances
from rarescan.meta.result import MetaResult, PooledVariant
from rarescan.meta.run import meta_analyse

__all__ = [
    "MetaResult",
    "PooledVariant",
    "interaction_power",
    "interaction_variances",
    "meta_analyse",
    "pooled_case_control",
    "pooled_linear",
]
