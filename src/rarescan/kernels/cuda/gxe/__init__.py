"""The interaction sums on a GPU."""
