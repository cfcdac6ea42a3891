"""Genome-wide rare-variant scans."""

__version__ = "0.1.0"
