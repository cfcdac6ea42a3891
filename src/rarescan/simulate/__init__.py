"""Synthetic cohorts for the demo, the tests and the benchmarks."""

from rarescan.simulate.cohort import FORMATS, Cohort, PlantedEffect, simulate_cohort
from rarescan.simulate.phenotypes import COVARIATES

__all__ = ["COVARIATES", "FORMATS", "Cohort", "PlantedEffect", "simulate_cohort"]
