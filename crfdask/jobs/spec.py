"""What to restore and where to run it, as plain data."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from dask.utils import parse_bytes, parse_timedelta

from crfdask.errors import InputError
from crfdask.jobs.inputs import read_noise, read_psf
from crfdask.jobs.places import absolute
from crfdask.solver.psf import is_psf_name
from crfdask.solver.request import Request, whole_number

QUEUES = ("slurm", "pbs", "sge", "lsf")
SMALLEST_TILE = 16


@dataclass(frozen=True, kw_only=True)
class Job:
    """One input, the steps to run on it, and one output.

    Attributes
    ----------
    mask : str, optional
        An image that is nonzero where pixels are missing.
    series, axes : optional
        Which image of the file, and the names of its axes.
    tile : int, optional
        The side of a tile. The default follows from the workers' memory.
    """

    input: str
    output: str
    steps: tuple[Request, ...]
    mask: str | None = None
    series: int | str | None = None
    axes: str | None = None
    tile: int | None = None
    zarr_format: int = 2
    overwrite: bool = False

    def __post_init__(self) -> None:
        for name in ("input", "output", "mask"):
            if (place := getattr(self, name)) is not None:
                if not os.fspath(place):
                    raise InputError(f"The {name} is an empty name. Give a path.")
                object.__setattr__(self, name, absolute(place))
        if self.tile is not None:
            whole_number("tile", self.tile, SMALLEST_TILE)
        if self.zarr_format not in (2, 3):
            raise InputError(f"zarr_format must be 2 or 3, not {self.zarr_format!r}.")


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


def make_step(
    operation: str,
    *,
    sigma: Any = None,
    noise: str | None = None,
    psf: Any = None,
    missing: float | str | None = None,
    has_mask: bool = False,
    **options: Any,
) -> Request:
    """Make a step from options as a command line or a pipeline gives them.

    Parameters
    ----------
    operation : {"denoise", "inpaint", "deblur"}
    sigma : float, list of float or "auto", optional
        The default is to estimate the noise, and 0 for ``inpaint``.
    noise : str, optional
        A saved noise model, in place of ``sigma``.
    psf : str or array, optional
        A name such as ``gaussian:1.6``, a file, or rows of weights.
    missing : float, "nan" or "nodata", optional
        The default for ``inpaint`` is "nodata", unless the job has a mask.
    has_mask : bool
        Whether the job has a mask.
    **options
        Other fields of `Request`. None stands for the default.
    """
    if noise is not None:
        if sigma is not None:
            raise InputError("Give either sigma or a noise model, not both.")
        sigma = read_noise(noise)
    elif sigma is None and operation == "inpaint":
        sigma = 0
    elif isinstance(sigma, str) and sigma == "auto":
        sigma = None
    if isinstance(psf, os.PathLike) or (isinstance(psf, str) and not is_psf_name(psf)):
        psf = read_psf(os.fspath(psf))
    if operation == "inpaint" and missing is None and not has_mask:
        missing = "nodata"
    given = {name: value for name, value in options.items() if value is not None}
    return Request(
        operation=operation, sigma=sigma, psf=psf, missing_value=_missing_value(missing), **given
    )


def _missing_value(missing: float | str | None) -> float | str | None:
    if missing is None:
        return None
    if isinstance(missing, str) and missing.strip().lower() == "nodata":
        return "nodata"
    try:
        return float(missing)
    except ValueError:
        raise InputError(f"missing must be a number, nan or nodata, not {missing!r}.") from None


def is_address(scheduler: str) -> bool:
    """Tell a scheduler's address from the path of a scheduler file."""
    return "://" in scheduler or (":" in scheduler and scheduler.rpartition(":")[2].isdecimal())
