"""The single-variant tests on a GPU."""
