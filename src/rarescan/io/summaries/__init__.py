"""Cohorts' summary statistics, as `meta` reads them."""
