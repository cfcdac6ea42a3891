"""`rarescan compile` reaches every kernel, and fails when it cannot keep them."""

import ast
import os
import subprocess
import sys
from pathlib import Path

import numba
import pytest
from click.testing import CliRunner

import rarescan
from rarescan.cli import cli
from rarescan.kernel_cache import entries, store
from rarescan.precompile import api


def declared_kernels():
    package = Path(rarescan.__file__).parent
    for path in package.rglob("*.py"):
        module = ".".join(path.relative_to(package.parent).with_suffix("").parts).removesuffix(".__init__")
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.FunctionDef) and "cpu_kernel" in map(ast.unparse, node.decorator_list):
                yield f"{module}.{node.name}"


def test_every_cpu_kernel_is_reached():
    """In a new process, where no other test has called a kernel. Add what is missing to `precompile/runs.py`."""
    code = "from rarescan.precompile import compile_kernels; print(*compile_kernels().kernels)"
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert (run.returncode, run.stderr) == (0, "")
    assert set(run.stdout.split()) == set(declared_kernels())


@pytest.fixture
def one_kernel(tmp_path, monkeypatch):
    """Replace the analyses by one that stores a made-up kernel, and return the cache's folder."""

    def run(inputs):
        entry = store.Entry("rarescan.toy", "version", "variant")
        entries.used.add(entry)
        store.write(entry, b"machine code")

    monkeypatch.setattr(api, "RUNS", [run])
    monkeypatch.setattr(api, "write_inputs", lambda folder: None)
    monkeypatch.setattr(entries, "used", set())
    monkeypatch.setattr(entries, "unsaved", set())
    monkeypatch.setattr(store, "write_problem", None)
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache/rarescan/kernels"


def failure():
    result = CliRunner().invoke(cli, ["compile"])
    assert result.exit_code == 1
    (line,) = result.output.splitlines()
    return line


def test_it_says_where_it_wrote(one_kernel):
    result = CliRunner().invoke(cli, ["compile"])
    assert result.exit_code == 0
    assert result.output.endswith(f"are ready in {one_kernel}\n")
    assert len(list(one_kernel.iterdir())) == 1


def test_it_refuses_a_named_folder_that_it_cannot_write(one_kernel, tmp_path):
    (tmp_path / "cache").write_text("a file, not a folder")
    assert f"cannot write the kernel cache to {one_kernel}; set NUMBA_CACHE_DIR" in failure()


def test_it_fails_with_no_writable_folder(one_kernel, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.setattr(os, "access", lambda path, mode: False)
    assert "__pycache__/kernels or " in failure()


def test_it_fails_on_a_full_quota(one_kernel, monkeypatch):
    def refuse(path, content):
        raise OSError(122, "Disk quota exceeded")

    monkeypatch.setattr(Path, "write_bytes", refuse)
    assert f"cannot write to {one_kernel} (Disk quota exceeded)" in failure()
