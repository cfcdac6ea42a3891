import pytest

from rarescan.errors import InputError
from rarescan.io.atomic import atomic_output, refuse_overwrite


def test_the_name_appears_only_when_the_file_is_whole(tmp_path):
    path = tmp_path / "out.tsv"
    with atomic_output(path) as temporary:
        temporary.write_text("new")
        assert temporary.parent == tmp_path
        assert not path.exists()
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_text() == "new"


def test_an_interrupt_keeps_the_old_file_and_leaves_nothing_else(tmp_path):
    path = tmp_path / "out.tsv"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic_output(path) as temporary:
        temporary.write_text("half")
        raise KeyboardInterrupt
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_text() == "old"


def test_overwriting_needs_force(tmp_path):
    (tmp_path / "old").touch()
    paths = [tmp_path / "new", tmp_path / "old"]
    with pytest.raises(InputError, match="old already exists; use --force"):
        refuse_overwrite(paths, force=False)
    refuse_overwrite(paths, force=True)


def test_impossible_paths_are_refused_even_with_force(tmp_path, monkeypatch):
    with pytest.raises(InputError, match="absent does not exist"):
        refuse_overwrite([tmp_path / "absent" / "out"], force=True)
    with pytest.raises(InputError, match="it is a folder"):
        refuse_overwrite([tmp_path], force=True)
    monkeypatch.setattr("os.access", lambda *_: False)  # root may write anywhere
    with pytest.raises(InputError, match="is not writable"):
        refuse_overwrite([tmp_path / "out"], force=True)
