"""Genome-wide rare-variant scans."""

from rarescan import moved as _moved

__version__ = "0.2.0"

_moved.install()
