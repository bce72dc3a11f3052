"""One worker process of a local cluster. It ends when its standard input closes.

The parent holds the other end of that pipe, so no worker outlives it, not even after ``kill -9``.
"""

import asyncio
import importlib
import os
import queue
import shutil
import sys
import threading


def _watch_parent(addresses: queue.SimpleQueue[str], scratch: str) -> None:
    for line in sys.stdin:
        addresses.put(line.strip())
    shutil.rmtree(scratch, ignore_errors=True)
    os._exit(0)


async def _serve(address: str, scratch: str, memory: int) -> None:
    import dask
    from distributed import Worker

    from crfdask.jobs.cluster.local import CONFIG, worker_options

    dask.config.set(CONFIG)
    async with Worker(address, **worker_options(scratch, memory, threads=1)) as worker:
        await worker.finished()


def main() -> None:
    """Import all that tasks need while the scheduler starts, then serve it."""
    scratch, memory = sys.argv[1:]
    addresses: queue.SimpleQueue[str] = queue.SimpleQueue()
    threading.Thread(target=_watch_parent, args=(addresses, scratch), daemon=True).start()
    importlib.import_module("crfdask.jobs.tasks")
    importlib.import_module("distributed")
    asyncio.run(_serve(addresses.get(), scratch, int(memory)))
    os._exit(0)


if __name__ == "__main__":
    main()
