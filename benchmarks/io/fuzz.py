"""Read many damaged genotype files with bounds checks on, each kind in a process of its own.

    python -m benchmarks.io.fuzz --work DIR [--rounds 10000] [--kinds vcf,bcf]

The damage and the checks are those of tests/fuzzing.py. A file that fails is left in DIR.
"""

import argparse
import subprocess
import sys
from pathlib import Path


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--work", required=True)
    parser.add_argument("--rounds", default="10000", help="Files of each kind.")
    parser.add_argument("--kinds", default="vcf,bcf,bgen,bed,pvar,pgen,pgen_dosages")
    given = parser.parse_args()
    command = [sys.executable, Path(__file__).parents[2] / "tests/fuzzing.py", given.work, given.rounds]
    failed = [kind for kind in given.kinds.split(",") if subprocess.run([*command, kind]).returncode]
    sys.exit(f"failed: {', '.join(failed)}" if failed else 0)


if __name__ == "__main__":
    main()
