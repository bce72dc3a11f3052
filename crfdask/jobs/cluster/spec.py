"""Where to run, as plain data."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from dask.utils import parse_bytes, parse_timedelta

from crfdask.errors import InputError
from crfdask.options import whole_number

# Python, Dask, Numba, Zarr and GDAL, in a worker that holds no pixels.
PROCESS_BYTES = 300 * 2**20
# Dask pauses a worker that uses more than this share of its memory.
USABLE_SHARE = 0.8

QUEUES = ("slurm", "pbs", "sge", "lsf")


@dataclass(frozen=True, kw_only=True)
class ClusterSpec:
    """A local cluster, an existing scheduler or a batch queue. See ``docs/pipelines.md``."""

    workers: int | None = None
    memory: str | int | None = None
    scheduler: str | None = None
    type: str | None = None
    jobs: int = 1
    cores: int = 1
    walltime: str = "01:00:00"
    queue: str | None = None
    account: str | None = None
    interface: str | None = None
    host: str | None = None
    log_directory: str | None = None
    prologue: tuple[str, ...] = ()
    directives: tuple[str, ...] = ()
    wait: str | float | None = None
    options: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.workers is not None:
            whole_number("workers", self.workers, 1)
        whole_number("jobs", self.jobs, 1)
        whole_number("cores", self.cores, 1)
        if self.scheduler is not None and self.type is not None:
            raise InputError("Give a cluster either a scheduler or a type, not both.")
        self.memory_bytes, self.wait_seconds  # noqa: B018 - both raise for a bad value

    @property
    def memory_bytes(self) -> int | None:
        """The memory of each worker, if it was given."""
        if self.memory is None:
            return None
        try:
            size = parse_bytes(self.memory)
        except (ValueError, OverflowError):
            size = 0
        if size < 10**6:
            raise InputError(f"memory must be a size with a unit, like 4GB, not {self.memory!r}.")
        return size

    @property
    def wait_seconds(self) -> float:
        """How long a run waits while there is no worker. A queue may take days."""
        if self.wait is None:
            return math.inf if self.type in QUEUES else 120
        try:
            seconds = float(parse_timedelta(self.wait))
        except (ValueError, KeyError, IndexError):
            seconds = 0
        if not seconds > 0:
            raise InputError(f"wait must be a time, like 90s or 2h, not {self.wait!r}.")
        return seconds


def is_address(scheduler: str) -> bool:
    """Tell a scheduler's address from the path of a scheduler file."""
    return "://" in scheduler or (":" in scheduler and scheduler.rpartition(":")[2].isdecimal())


@dataclass(frozen=True)
class Capacity:
    """The memory of one worker, and the number of tiles that it restores at once."""

    memory: int
    threads: int = 1

    def needed(self, per_tile: int) -> int:
        """Return the memory that such a worker needs for tiles of a given cost."""
        return math.ceil((PROCESS_BYTES + self.threads * per_tile) / USABLE_SHARE)
