"""The arithmetic of interaction tests, and its CPU launchers."""
