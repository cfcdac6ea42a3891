import importlib
import pickle
import subprocess
import sys

import pytest

from rarescan.moved import MOVED
from rarescan.scan import ScanResult


@pytest.mark.parametrize("old", MOVED)
def test_an_old_path_gives_all_that_its_new_modules_hold(old):
    if ".cuda." in old:
        pytest.importorskip("numba_cuda")
    module = importlib.import_module(f"rarescan.{old}")
    for new in MOVED[old].split():
        home = importlib.import_module(f"rarescan.{new}")
        assert home.__name__ == home.__spec__.name == f"rarescan.{new}"
        public = [name for name in vars(home) if not name.startswith("_")]
        assert public
        assert all(getattr(module, name) is getattr(home, name) for name in public)


def test_every_form_of_import_works_in_a_new_process():
    program = """
from rarescan.io import gxe_summary
import rarescan.io.table
from rarescan.scan.protocol import Tester, make_rows
from rarescan.scan.variants import scan_variants
from rarescan.io.genotypes import open_genotypes
print(gxe_summary.__name__, rarescan.io.table.__name__)
"""
    printed = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True)
    assert printed.stdout.split() == ["rarescan.io.summaries.gxe", "rarescan.io.tables.reader"]


def test_a_pickle_finds_its_class_under_the_old_path():
    assert pickle.loads(b"crarescan.scan.result\nScanResult\n.") is ScanResult


def test_an_unknown_module_is_still_an_error():
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module("rarescan.io.no_such_module")
