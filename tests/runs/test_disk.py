"""What macOS and Windows ask of a save, against imitations of them."""

import os

import pytest

from pymc_sdemem.runs import disk


@pytest.mark.parametrize(("refusals", "content"), [(2, "new"), (3, "old")])
def test_a_blocked_rename_is_tried_again_for_a_while(tmp_path, monkeypatch, refusals, content):
    replace, errors = os.replace, [PermissionError()] * refusals

    def blocked(*paths):
        if errors:
            raise errors.pop()
        replace(*paths)

    for name in "new", "old":
        (tmp_path / name).write_text(name)
    monkeypatch.setattr(disk, "RENAME_WAITS", (0, 0))
    monkeypatch.setattr(os, "replace", blocked)
    if content == "new":
        disk.replace_file(tmp_path / "new", tmp_path / "old")
    else:
        with pytest.raises(PermissionError):
            disk.replace_file(tmp_path / "new", tmp_path / "old")
    assert (tmp_path / "old").read_text() == content


def test_the_drives_cache_is_flushed_where_fsync_leaves_it(tmp_path, monkeypatch):
    fcntl, commands = pytest.importorskip("fcntl"), []
    monkeypatch.setattr(fcntl, "F_FULLFSYNC", 51, raising=False)
    monkeypatch.setattr(fcntl, "fcntl", lambda descriptor, command: commands.append(command))
    disk.sync_folder(tmp_path)
    assert commands == [51]
