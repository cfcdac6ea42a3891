"""Plots of results, and the HTML report."""

from rarescan.report.cohorts import forest_plot, meta_regression_plot, plot_cohorts
from rarescan.report.manhattan import manhattan_plot
from rarescan.report.page import Report, write_report
from rarescan.report.phewas import phewas_plot
from rarescan.report.qq import qq_plot

__all__ = [
    "Report",
    "forest_plot",
    "manhattan_plot",
    "meta_regression_plot",
    "phewas_plot",
    "plot_cohorts",
    "qq_plot",
    "write_report",
]
