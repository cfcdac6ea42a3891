"""Damaged entries, and the limits on a folder's growth."""

import os
import time

import numba
import pytest

from rarescan.kernel_cache import store
from rarescan.kernel_cache.store import Entry

ENTRY = Entry("kernel", "new", "variant")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    return store.writable_folder()


def write_in_order(folder, entries):
    for index, entry in enumerate(entries):
        store.write(entry, bytes(100))
        os.utime(folder / entry.file_name, (index, index))


def test_every_truncation_and_every_changed_byte_is_a_miss(folder):
    store.write(ENTRY, b"machine code")
    assert store.read(ENTRY) == b"machine code"
    path = folder / ENTRY.file_name
    whole = path.read_bytes()
    for at in range(len(whole)):
        for damaged in (whole[:at], whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :]):
            path.write_bytes(damaged)
            assert store.read(ENTRY) is None


def test_an_entry_under_anothers_name_is_a_miss(folder):
    old = ENTRY._replace(version="old")
    store.write(old, b"machine code")
    (folder / old.file_name).rename(folder / ENTRY.file_name)
    assert store.read(ENTRY) is None


def test_a_kernel_keeps_its_latest_versions_with_all_their_variants(folder):
    other = Entry("other", "0", "a")
    entries = [Entry("kernel", str(version), variant) for version in range(7) for variant in "ab"]
    write_in_order(folder, [other, *entries])
    kept = [other, *entries[-2 * store.KEPT_VERSIONS :]]
    assert {path.name for path in folder.iterdir()} == {entry.file_name for entry in kept}


def test_a_full_folder_loses_its_oldest_entries(folder, monkeypatch):
    monkeypatch.setattr(store, "MAX_BYTES", 300)
    entries = [Entry(f"kernel{index}", "0", "a") for index in range(6)]
    write_in_order(folder, entries)
    assert {path.name for path in folder.iterdir()} == {entry.file_name for entry in entries[-3:]}


def test_an_abandoned_write_is_removed_and_a_running_one_is_not(folder):
    folder.mkdir(parents=True)
    for name, age in (("abandoned.part", 10**5), ("running.part", 1), ("notes.txt", 10**5)):
        (folder / name).touch()
        os.utime(folder / name, (time.time() - age,) * 2)
    store.write(ENTRY, b"machine code")
    assert {path.name for path in folder.iterdir()} == {ENTRY.file_name, "running.part", "notes.txt"}
