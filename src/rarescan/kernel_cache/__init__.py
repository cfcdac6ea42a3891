"""The disk cache of compiled kernels, which stands in for numba's.

`sources` finds the code that a kernel depends on, `entries` names a compiled kernel by that code, and `store`
keeps the files. `cpu` and `cuda` turn kernels into bytes and back.

No kernel depends on the text of this package. Raise `entries.FORMAT` when a change here alters what is stored.
"""
