"""The arithmetic of single-variant tests, and its CPU launchers."""
