"""Whether a disk has the operating system's file locks, which end with their process."""

import sys
import tempfile
from pathlib import Path


def has_file_locks(folder: Path) -> bool:
    """Tell whether to use filelock in a folder. Raise an `OSError` if it cannot be written.

    Lustre without ``flock`` and NFS without its lock service have none. By its version, filelock
    then raises one of several errors, or takes a lock that outlives a killed process.
    """
    with tempfile.TemporaryFile(dir=folder) as file:
        if sys.platform != "win32":
            import fcntl

            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError:
                return False
    return True
