"""Preloaded into a worker, whose log then shows what it did with each tile.

A worker waits at a point for as long as a file of that name is in its temporary folder.
"""

import atexit
import sys
import tempfile
import threading
import time
from pathlib import Path

from crfdask.formats.store.writer import Store
from crfdask.jobs.tasks import Writer

_attempt, _write_tile = Writer._attempt, Store.write_tile
_busy = threading.Lock()


def _reach(point):
    print(f"witness: {point}", file=sys.stderr, flush=True)
    while Path(tempfile.gettempdir(), point).exists():
        time.sleep(0.02)


def _watched_attempt(writer, index):
    if writer.level:
        return _attempt(writer, index)
    _busy.acquire()
    _reach("reading")
    try:
        outcome = _attempt(writer, index)
        _reach("failed" if outcome.error else "written")
        return outcome
    finally:
        _reach("over")
        _busy.release()


def _watched_write(*arguments):
    _reach("writing")
    return _write_tile(*arguments)


def dask_setup(worker):
    # Dask gives the tile of a closing worker 30 s, which a test on a busy machine may outlast.
    atexit.register(_busy.acquire)
    Writer._attempt, Store.write_tile = _watched_attempt, _watched_write
