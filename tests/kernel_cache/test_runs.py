"""The cache as a user meets it: from one process to the next."""

import shutil

import pytest

FULL_QUOTA = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (4000, 4000))"
"""Room for an index, but not for a kernel."""


def test_a_change_behind_a_package_recompiles_and_a_new_version_number_does_not(toy):
    assert toy.run() == "11 9 compiled"
    toy.write({"__init__.py": "__version__ = '9'", "toy/unrelated.py": "STEP = 5"})
    assert toy.run() == "11 9 loaded"
    toy.set_step(2)
    assert toy.run() == "12 8 compiled"
    assert toy.warnings == []


def test_a_failed_write_after_an_upgrade_leaves_no_old_kernel_in_use(toy):
    toy.run()
    files = set(toy.site.rglob("*"))
    kernel = toy.package / "toy/kernel.py"
    kernel.write_text(kernel.read_text().replace("x + STEP", "x + 5 * STEP"))
    assert toy.run(before=FULL_QUOTA) == "15 9 compiled"
    (warning,) = toy.warnings
    assert "File too large" in warning and "NUMBA_CACHE_DIR" in warning
    assert set(toy.site.rglob("*")) == files
    assert toy.run() == "15 9 compiled"


def test_an_upgrade_during_a_run_does_not_store_old_code_under_the_new_name(toy):
    upgrade = f"""
        import rarescan.toy.kernel, pathlib
        pathlib.Path({str(toy.package / "toy/constants.py")!r}).write_text("STEP = 2")
    """
    assert toy.run(before=upgrade) == "11 9 compiled"
    assert toy.run() == "12 8 compiled"


def test_empty_and_unreadable_files_are_compiled_again_and_replaced(toy):
    toy.run()
    empty, *others = toy.cache_files()
    empty.write_bytes(b"")
    for path in others:
        path.chmod(0)
    assert toy.run() == "11 9 compiled"
    assert toy.warnings == []
    assert toy.run() == "11 9 loaded"


def test_a_read_only_install_with_no_home_runs_and_warns_once(toy):
    toy.make_read_only()
    assert toy.run() == "11 9 compiled"
    (warning,) = toy.warnings
    assert "NUMBA_CACHE_DIR" in warning and "rarescan compile" in warning


def test_a_read_only_install_caches_in_the_home_folder(toy):
    toy.make_read_only()
    toy.home.chmod(0o755)
    assert [toy.run(), toy.run()] == ["11 9 compiled", "11 9 loaded"]
    assert len(list(toy.home.glob(".cache/rarescan/kernels/*.nbc"))) == 2


def test_a_warm_install_is_used_when_copied_and_read_only(toy, tmp_path):
    toy.run()
    built, toy.site = toy.site, shutil.copytree(toy.site, tmp_path / "copy", copy_function=shutil.copyfile)
    shutil.rmtree(built)
    toy.make_read_only()
    assert toy.run() == "11 9 loaded"
    assert toy.warnings == []
    assert toy.run(NUMBA_CACHE_DIR=tmp_path / "scratch") == "11 9 loaded"


def test_numba_cache_dir_replaces_a_writable_installs_cache(toy, tmp_path):
    toy.run()
    named = tmp_path / "new" / "folder"
    assert [toy.run(NUMBA_CACHE_DIR=named) for _ in range(2)] == ["11 9 compiled", "11 9 loaded"]
    assert len(list(named.rglob("*.nbc"))) == 2


@pytest.mark.parametrize(
    "setting", [{"NUMBA_CPU_NAME": "generic"}, {"NUMBA_BOUNDSCHECK": "1"}, {"NUMBA_OPT": "0"}]
)
def test_other_machine_code_gets_its_own_entries(toy, setting):
    toy.run()
    assert toy.run(**setting) == "11 9 compiled"
    assert len(toy.cache_files()) == 4


def test_an_argument_whose_fields_change_places_recompiles(toy):
    """The kernel's module does not import the argument's class."""
    call = """
        from rarescan.toy.reader import read
        from rarescan.toy.pair import Pair
        print(read(Pair(a=1, b=2)))
    """
    toy.write(
        {"toy/reader.py": "from rarescan.jit import cpu_kernel\n@cpu_kernel\ndef read(pair): return pair.a"}
    )
    for fields in ("a b", "b a"):
        toy.write({"toy/pair.py": f"import collections\nPair = collections.namedtuple('Pair', {fields!r})"})
        assert toy.run(call) == "1"


def test_processes_and_threads_may_race(toy):
    threads = """
        from concurrent.futures import ThreadPoolExecutor
        from rarescan.toy.kernel import first, second
        with ThreadPoolExecutor(4) as pool:
            assert list(pool.map(lambda x: first(x) + second(x), [1, 2.0, 3, 4.0])) == [2, 4, 6, 8]
    """
    for process in [toy.start(threads) for _ in range(3)]:
        assert process.communicate() == ("", "") and process.returncode == 0
    assert len(toy.cache_files()) == 4
    assert toy.run() == "11 9 loaded"
