"""What to restore, as plain data."""

import os
from dataclasses import dataclass
from typing import Any

from crfdask.errors import InputError
from crfdask.formats.encoding import Encoding
from crfdask.formats.location import absolute
from crfdask.jobs.spec.files import read_noise, read_psf
from crfdask.jobs.spec.share import Share
from crfdask.options import whole_number
from crfdask.solver.operations import OPERATIONS
from crfdask.solver.steps.request import Request
from crfdask.stored import FORMAT_VERSION, Json

SMALLEST_TILE = 16


@dataclass(frozen=True, kw_only=True)
class Job:
    """One input, the steps to run on it, and one output.

    Attributes
    ----------
    mask : str, optional
        An image that is nonzero where pixels are missing.
    mask_per_band : bool
        Each colour of the mask marks only its own band.
    series, axes, alpha, version, in_part : optional
        As in `ReadOptions`. The series "all" is every image of the file.
    tile : int, optional
        The side of a tile. The default follows from the workers' memory.
    compression, quality, keep_label : optional
        As in `Encoding`.
    share : Share, optional
        What to restore as one part of a job array.
    """

    input: str
    output: str
    steps: tuple[Request, ...]
    mask: str | None = None
    series: int | str | None = None
    axes: str | None = None
    alpha: str | None = None
    mask_per_band: bool = False
    version: int = FORMAT_VERSION
    in_part: bool = False
    tile: int | None = None
    zarr_format: int = 2
    compression: str | None = None
    quality: int | None = None
    keep_label: bool = False
    overwrite: bool = False
    share: Share | None = None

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
        _ = self.encoding  # Making it checks it.

    @property
    def encoding(self) -> Encoding:
        """How the output is written."""
        return Encoding(self.compression, self.quality, self.keep_label)

    @property
    def masking(self) -> Json:
        """The arguments of `JobInput.open` for the mask."""
        return {"mask": self.mask, "mask_per_band": self.mask_per_band}

    @property
    def writing(self) -> Json:
        """The arguments of `check_export` for the output."""
        return {"zarr_format": self.zarr_format, "encoding": self.encoding}

    @property
    def reading(self) -> Json:
        """The arguments of `open_source` for the input."""
        names = ("series", "axes", "alpha", "version", "in_part")
        return {name: getattr(self, name) for name in names}


def make_step(operation: str, *, has_mask: bool = False, **keys: Any) -> Request:
    """Make a request from the keys of a pipeline's step. None stands for a key's default."""
    keys = {key: value for key, value in keys.items() if value is not None}
    if "noise" in keys:
        if "sigma" in keys:
            raise InputError("Give either sigma or a noise model, not both.")
        keys["sigma"] = read_noise(keys.pop("noise"))
    if "psf" in keys:
        keys["psf"] = read_psf(keys["psf"])
    return OPERATIONS[operation].from_keys(keys, has_mask)
