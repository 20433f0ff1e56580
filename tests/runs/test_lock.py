"""The lock on awkward disks. `test_refusals.py` has it between processes."""

import errno
import os

import pytest

from pymc_sdemem.runs import lock
from pymc_sdemem.runs.lock import acquire_lock, release_lock


def test_it_excludes_a_plain_flock_and_leaves_its_file(tmp_path):
    """Every release locks with ``flock``, so they exclude each other."""
    fcntl = pytest.importorskip("fcntl")
    held = acquire_lock(tmp_path / "lock")
    with (tmp_path / "lock").open() as other:
        with pytest.raises(BlockingIOError):
            fcntl.flock(other, fcntl.LOCK_EX | fcntl.LOCK_NB)
        release_lock(held)
        fcntl.flock(other, fcntl.LOCK_EX | fcntl.LOCK_NB)
        assert acquire_lock(tmp_path / "lock") is None
    assert (tmp_path / "lock").exists()


def test_a_copy_of_the_descriptor_does_not_prolong_it(tmp_path):
    held = acquire_lock(tmp_path / "lock")
    with open(os.dup(held)):
        release_lock(held)
        again = acquire_lock(tmp_path / "lock")
    assert again is not None
    release_lock(again)


def test_a_read_only_disk_can_be_locked(tmp_path, monkeypatch):
    def read_only(path, flags, *mode):  # Permissions alone would not stop a test that runs as root.
        if flags != os.O_RDONLY:
            raise OSError(errno.EROFS, "Read-only file system")
        return real_open(path, flags)

    (tmp_path / "lock").touch()
    real_open = os.open
    with monkeypatch.context() as patch:
        patch.setattr(os, "open", read_only)
        held, second = acquire_lock(tmp_path / "lock"), acquire_lock(tmp_path / "lock")
    assert held is not None and second is None
    release_lock(held)


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.ENOTSUP])
def test_a_file_system_without_locks_gets_a_warning(tmp_path, monkeypatch, caplog, code):
    def refuse(descriptor):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(lock, "_lock", refuse)
    monkeypatch.setattr(lock, "_unlock", refuse)
    held = acquire_lock(tmp_path / "lock")
    assert held is not None
    release_lock(held)
    assert "only one process" in caplog.text
