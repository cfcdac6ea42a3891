"""A tester that misbehaves at the 60th variant. It has its own module so that Dask workers can import it."""

import os
import signal
import time
from dataclasses import dataclass
from pathlib import Path
from unittest import mock

from runs import positions

from rarescan.scan.variants.tester import VariantTester
from rarescan.threads import stop_if_cancelled


@dataclass(frozen=True)
class Saboteur:
    deed: str
    folder: Path

    def visit(self, block):
        (self.folder / f"pid-{os.getpid()}").touch()
        if 60 not in positions(block) or (self.deed == "kill once" and (self.folder / "struck").exists()):
            return
        (self.folder / "struck").touch()
        if self.deed != "stall":
            os.kill(os.getpid(), signal.SIGKILL)
        while not (self.folder / "release").exists():
            stop_if_cancelled()
            time.sleep(0.02)


class _Tester(VariantTester):
    def test_block(self, block):
        self.saboteur.visit(block)
        return super().test_block(block)


def scan_with(saboteur, study, out, **changes):
    def make_tester(*arguments):
        tester = _Tester(*arguments)
        tester.saboteur = saboteur
        return tester

    with mock.patch("rarescan.scan.variants.study.VariantTester", make_tester):
        return study.scan(out, **changes)
