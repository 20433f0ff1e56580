"""Writing files so that they survive a power cut, in the way that each system asks."""

import contextlib
import os
import sys
import time
from pathlib import Path

if sys.platform != "win32":
    import fcntl

#: Seconds to wait before each new try of a rename, on the system where an open file blocks one.
RENAME_WAITS = (0.01, 0.1, 1.0, 5.0) if sys.platform == "win32" else ()


def write_durably(path: Path, content: bytes) -> None:
    """Write a file, and return once it is on the disk."""
    with path.open("wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())


def sync_folder(path: Path) -> None:
    """Make new names survive a power cut, on the file systems that offer it."""
    if sys.platform != "win32":
        descriptor = os.open(path, os.O_RDONLY)
        try:
            with contextlib.suppress(OSError):
                os.fsync(descriptor)
            # On macOS `fsync` leaves data in the drive's cache. This empties it, for every file.
            if hasattr(fcntl, "F_FULLFSYNC"):
                with contextlib.suppress(OSError):
                    fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
        finally:
            os.close(descriptor)


def replace_file(source: Path, target: Path) -> None:
    """Rename atomically, outwaiting a virus scanner or a backup that has either file open."""
    for seconds in RENAME_WAITS:
        try:
            return os.replace(source, target)
        except PermissionError:
            time.sleep(seconds)
    os.replace(source, target)
