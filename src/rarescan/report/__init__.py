"""Plots of scan results."""

from rarescan.report.manhattan import manhattan_plot
from rarescan.report.qq import qq_plot

__all__ = ["manhattan_plot", "qq_plot"]
