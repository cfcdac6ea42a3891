"""CUDA launchers of the portable arithmetic. Importing a module here needs numba-cuda."""
