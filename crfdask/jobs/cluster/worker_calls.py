"""How a call reaches a worker. Schedulers import this module, so it imports next to nothing."""

import asyncio
import contextlib
import functools
import pickle
import threading
import uuid
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Self

import threadpoolctl

from crfdask._version import __version__
from crfdask.errors import RunError

_limits: list[threadpoolctl.threadpool_limits] = []
_limit_lock = threading.Lock()


@dataclass(frozen=True, repr=False)
class Packed:
    """A function, pickled once for all its tasks and unpickled once in each worker."""

    content: bytes
    version: str

    @classmethod
    def of(cls, function: Callable[..., Any]) -> Self:
        """Pack a function. No later run shares the result, nor the files that it keeps open."""
        return cls(pickle.dumps((function, uuid.uuid4().hex)), __version__)


def crfdask_task(packed: Packed, *arguments: Any) -> Any:
    """Call a packed function. Dask's dashboard shows tasks under this name."""
    if packed.version != __version__:
        raise RunError(
            f"A worker with crfdask {__version__} joined a run of {packed.version}. "
            "Install the same version everywhere."
        )
    function = _unpack(packed)
    with one_blas_thread():
        return function(*arguments)


async def call_aside(packed: Packed, *arguments: Any) -> Any:
    """Call a packed function from `Client.run`, without stopping the worker's heartbeat."""
    return await asyncio.to_thread(crfdask_task, packed, *arguments)


@functools.lru_cache(maxsize=16)
def _unpack(packed: Packed) -> Callable[..., Any]:
    return pickle.loads(packed.content)[0]


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Leave the cores to Dask until the last such block in this process ends."""
    with _limit_lock:
        _limits.append(_limits[0] if _limits else threadpoolctl.threadpool_limits(1))
    try:
        yield
    finally:
        with _limit_lock:
            limit = _limits.pop()
            if not _limits:
                limit.restore_original_limits()
