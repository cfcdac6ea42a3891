"""What the emulator counted and found."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field


@dataclass
class Report:
    faults: list[str] = field(default_factory=list)
    """Each is "kind: place"."""
    totals: Counter[str] = field(default_factory=Counter)
    """Launches, syncs, copies and their bytes, peak memory and refused allocations."""
    calls: Counter[str] = field(default_factory=Counter)
    """Calls that allocate, copy, load, launch or wait, by their names in CUDA."""
    kernels: dict[str, Counter[str]] = field(default_factory=lambda: defaultdict(Counter))
    """Each kernel's launches, blocks and instructions. These are of PTX, and summed over threads."""

    @property
    def fault_kinds(self) -> set[str]:
        return {fault.partition(":")[0] for fault in self.faults}


def parse_report(text: str) -> Report:
    """Read the lines of `emulator_take_report`."""
    report = Report()
    for line in text.splitlines():
        key, _, value = line.partition("\t")
        match key.split("/"):
            case ["fault"]:
                report.faults.append(value)
            case ["calls", name]:
                report.calls[name] = int(value)
            case ["kernels", kernel, name]:
                report.kernels[kernel][name] = int(value)
            case _:
                report.totals[key] = int(value)
    return report
