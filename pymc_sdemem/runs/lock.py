"""A lock that the operating system releases when its holder dies, however it dies.

It is written here because ``filelock.FileLock`` does not suit a checkpoint. That opens its file for
writing, so a finished run could not be read from a read-only disk. Its older releases also report a
file system without locks as a lock that is taken, leave the lock to forked children, and on Windows
delete the file, which marks the folder as ours. ``filelock.lock_descriptor`` would do, but needs
release 3.30, and asking for that would replace a package that the user's PyTensor runs on.
"""

import contextlib
import errno
import logging
import os
import sys
from pathlib import Path

_log = logging.getLogger("pymc.sdemem")
_held: set[int] = set()

if sys.platform == "win32":
    import msvcrt

    def _lock(descriptor: int) -> None:
        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)

    def _unlock(descriptor: int) -> None:
        """Unlock before closing, since Windows may take its time over a closed file's locks."""
        msvcrt.locking(descriptor, msvcrt.LK_UNLCK, 1)

else:
    import fcntl

    def _lock(descriptor: int) -> None:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)

    def _unlock(descriptor: int) -> None:
        """Unlock before closing, since a child that was just forked may still have a copy."""
        fcntl.flock(descriptor, fcntl.LOCK_UN)

    def _close_inherited() -> None:
        """Keep a forked child, which may outlive its parent, from holding the parent's locks."""
        while _held:
            os.close(_held.pop())

    os.register_at_fork(after_in_child=_close_inherited)


def acquire_lock(path: Path) -> int | None:
    """Lock a file and return its descriptor, or return ``None`` if it is locked already."""
    try:
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
    except OSError:
        if not path.exists():
            raise
        descriptor = os.open(path, os.O_RDONLY)  # A finished run can be read from a read-only disk.
    try:
        _lock(descriptor)
    except OSError as error:
        if error.errno in (errno.EAGAIN, errno.EACCES):
            os.close(descriptor)
            return None
        _log.warning(
            "Cannot lock %s (%s). Make sure that only one process uses this checkpoint.",
            path,
            error.strerror,
        )
    _held.add(descriptor)
    return descriptor


def release_lock(descriptor: int) -> None:
    """Release a lock that `acquire_lock` returned."""
    if descriptor in _held:
        _held.remove(descriptor)
        with contextlib.suppress(OSError):  # The file system has no locks.
            _unlock(descriptor)
        os.close(descriptor)
