"""What kind of GPU is emulated, and how it misbehaves."""

from dataclasses import dataclass

UNLIMITED = 2**62


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Mirrors `Settings` in device/report.h, field for field."""

    check: bool = True
    """Check every access to memory."""
    reverse: bool = False
    """Run blocks, and the threads of each, from last to first."""
    compute_capability: int = 80
    """Read once in a process."""
    device_bytes: int = 16 * 2**30
    """The size that the device reports."""
    device_limit: int = UNLIMITED
    """Allocations beyond this total fail although memory seems free, as when another process takes it."""
    pinned_limit: int = UNLIMITED
