"""Run a Python module on the emulated GPU."""

import argparse
import json
import runpy
import sys
from pathlib import Path

from emulator import gpu
from emulator.settings import Settings

FAULT_STATUS = 70


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="python -m emulator",
        description=f"{__doc__} The exit status is {FAULT_STATUS} after any fault, and otherwise the module's.",
        allow_abbrev=False,
        argument_default=argparse.SUPPRESS,
    )
    add = parser.add_argument
    add("--report", type=Path, metavar="FILE", help="write the counts and faults as JSON")
    add("--no-check", dest="check", action="store_false", help="do not check accesses to memory")
    add("--reverse", action="store_true", help="run blocks and threads from last to first")
    add("--compute-capability", type=int, metavar="NN", help="80 by default")
    add("--device-bytes", type=int, metavar="N", help="the size that the device reports; 16 GiB by default")
    add("--device-limit", type=int, metavar="N", help="fail device allocations beyond N bytes in all")
    add("--pinned-limit", type=int, metavar="N", help="fail pinned allocations beyond N bytes in all")
    add("module", help="such as rarescan or pytest")
    add("arguments", nargs=argparse.REMAINDER, default=[])
    return parser.parse_args()


def main() -> None:
    options = vars(parse_arguments())
    module, report_path = options.pop("module"), options.pop("report", None)
    sys.argv[1:] = options.pop("arguments")
    gpu.start(Settings(**options))
    try:
        runpy.run_module(module, run_name="__main__", alter_sys=True)
    finally:
        report = gpu.take_report()
        if report_path:
            report_path.write_text(json.dumps(vars(report), indent=2) + "\n")
        if report.faults:
            print(f"the GPU emulator found {len(report.faults)} faults", file=sys.stderr)
            sys.exit(FAULT_STATUS)


if __name__ == "__main__":
    main()
