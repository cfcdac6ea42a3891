"""Checks of options that several commands share."""

from numbers import Integral

from rarescan.errors import InputError


def check_whole(flag: str, value: object, least: int, most: int = 2**63 - 1) -> None:
    if not isinstance(value, Integral) or not least <= int(value) <= most:
        limit = f"from {least} to {most:,}" if most < 2**63 - 1 else f"of at least {least}"
        raise InputError(f"{flag} must be a whole number {limit}, not {value!r}")
