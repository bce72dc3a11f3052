"""How a call reaches a worker. Schedulers import this module, so it imports next to nothing."""

from __future__ import annotations

import asyncio
import functools
import pickle
import uuid
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import threadpoolctl

from crfdask._version import __version__
from crfdask.errors import RunError

# Tells a worker in the client's own process, whose thread pools are not ours to change for good.
_PROCESS = uuid.uuid4().hex


@dataclass(frozen=True, repr=False)
class Packed:
    """A function, pickled once for all its tasks and unpickled once in each worker."""

    content: bytes
    version: str
    sender: str

    @classmethod
    def of(cls, function: Callable[..., Any]) -> Packed:
        """Pack a function. No later run shares the result, nor the files that it keeps open."""
        return cls(pickle.dumps((function, uuid.uuid4().hex)), __version__, _PROCESS)


def crfdask_task(packed: Packed, *arguments: Any) -> Any:
    """Call a packed function. Dask's dashboard shows tasks under this name."""
    if packed.version != __version__:
        raise RunError(
            f"A worker with crfdask {__version__} joined a run of {packed.version}. "
            "Install the same version everywhere."
        )
    return _unpack(packed)(*arguments)


async def call_aside(packed: Packed, *arguments: Any) -> Any:
    """Call a packed function from `Client.run`, without stopping the worker's heartbeat."""
    return await asyncio.to_thread(crfdask_task, packed, *arguments)


@functools.lru_cache(maxsize=16)
def _unpack(packed: Packed) -> Callable[..., Any]:
    function: Callable[..., Any] = pickle.loads(packed.content)[0]
    if packed.sender != _PROCESS:
        threadpoolctl.threadpool_limits(1)  # Dask already keeps every core busy.
    return function
