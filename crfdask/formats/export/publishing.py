"""Where a file is made out of sight, and how it then appears whole."""

import contextlib
import os
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

from crfdask.errors import InputError
from crfdask.file_locks import has_file_locks
from crfdask.formats import location


def workspace_of(out: str) -> Path:
    """Return the hidden folder in which a local file is made."""
    return Path(out).with_name(f".{Path(out).name}.crfdask-export")


@contextlib.contextmanager
def workspace(out: str) -> Iterator[Path]:
    """Yield a hidden folder on the disk of `out`, and clear those of exports that were killed."""
    import filelock

    if location.is_remote(out):
        with tempfile.TemporaryDirectory(prefix="crfdask-export-") as name:
            yield Path(name)
        return
    folder = workspace_of(out)
    lock = contextlib.ExitStack()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if has_file_locks(folder):
            lock.enter_context(filelock.FileLock(folder / "lock", timeout=0))
            own = folder
        else:  # Two exports at once must not write into one file.
            own = Path(tempfile.mkdtemp(dir=folder))
    except filelock.Timeout:
        raise InputError(f"Another export is writing {out}. Wait for it to end.") from None
    except OSError as error:
        raise InputError(f"Cannot write {out}: {error.strerror}. Choose another folder.") from None
    with lock:
        try:
            yield own
        finally:
            shutil.rmtree(folder, ignore_errors=True)


def publish(complete: Path, out: str) -> None:
    """Put a complete file in its place, in one step."""
    if location.is_remote(out):
        location.request(out, "put_file", str(complete), location.inner_path(out))
        return
    with complete.open("rb+") as file:
        os.fsync(file.fileno())
    complete.replace(out)
