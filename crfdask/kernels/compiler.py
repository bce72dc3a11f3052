"""Compile kernels once, and keep the machine code where every worker can find it."""

import contextlib
import functools
import hashlib
import os
import tempfile
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numba
import platformdirs
from filelock import FileLock

from crfdask.file_locks import has_file_locks

# Kernels allocate nothing, so reference counting would be pure overhead.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "_nrt": False,
    "no_cfunc_wrapper": True,
}
_LOCK_TIMEOUT_SECONDS = 180
_compiling = threading.Lock()


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Mark a function that only other kernels call."""
    options: dict[str, Any] = {**_OPTIONS, "no_cpython_wrapper": True}
    return numba.njit(**options)(function)


def entry_point(function: Callable[..., Any]) -> Callable[..., Any]:
    """Mark a kernel that Python calls, always with the same argument types."""
    compiled = None

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        nonlocal compiled
        if compiled is None:
            with _compiling:
                compiled = compiled or _compile(function, tuple(map(numba.typeof, arguments)))
        return compiled(*arguments)

    return call


def _compile(function: Callable[..., Any], signature: tuple[Any, ...]) -> Any:
    folder = cache_folder()
    if folder is not None:
        try:
            return _compile_cached(function, signature, folder)
        except Exception:  # A damaged or full cache costs time, never the run.
            for stale in folder.glob(f"*/*.{function.__name__}-*"):
                with contextlib.suppress(OSError):
                    stale.unlink()
    return numba.njit(signature, **_OPTIONS)(function)


def _compile_cached(function: Callable[..., Any], signature: tuple[Any, ...], folder: Path) -> Any:
    # Numba's cache index is not safe against concurrent writers; one compiles, the rest load.
    with FileLock(folder / f"{function.__name__}.lock", timeout=_LOCK_TIMEOUT_SECONDS):
        config: Any = numba.config
        previous, config.CACHE_DIR = config.CACHE_DIR, str(folder)
        try:
            return numba.njit(signature, cache=True, **_OPTIONS)(function)
        finally:
            config.CACHE_DIR = previous


@functools.cache
def cache_folder() -> Path | None:
    """Return a writable folder with locks for this version of the kernels, if there is one."""
    # Numba checks only the entry point's own file for changes, so key on all of them.
    digest = hashlib.sha256(numba.__version__.encode())
    for source in sorted(Path(__file__).parent.glob("*.py")):
        digest.update(source.read_bytes())
    for root in _cache_roots():
        folder = root / f"kernels-{digest.hexdigest()[:16]}"
        with contextlib.suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            if has_file_locks(folder):
                return folder
    return None


def _cache_roots() -> Iterator[Path]:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen)
    yield platformdirs.user_cache_path("crfdask")
    if hasattr(os, "getuid"):
        private = Path(tempfile.gettempdir()) / f"crfdask-cache-{os.getuid()}"
        try:
            private.mkdir(mode=0o700, exist_ok=True)
            status = private.lstat()
        except OSError:
            return
        # The cache holds code, so a folder that someone else can write to is of no use.
        if status.st_uid == os.getuid() and not status.st_mode & 0o077:
            yield private
