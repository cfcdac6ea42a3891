"""Arrays to arrays: the arithmetic and its launchers. No files, no tables."""
