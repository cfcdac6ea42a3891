"""Which device the kernels run on."""

from rarescan.errors import InputError


def choose_device(wanted: str) -> str:
    """Return the device to use."""
    if wanted not in ("auto", "cpu"):
        raise InputError(f"--device must be auto or cpu, not {wanted!r}")
    return "cpu"
