"""A PSF for each channel, and the restorer of a channel that has none."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from crfdask.errors import InputError
from crfdask.solver.image.region import Region
from crfdask.solver.image.tile import ImageKind, Tile
from crfdask.solver.operations.deblur.microscope import is_microscope, typed_values
from crfdask.solver.operations.deblur.psf import AUTO, NO_PSF, checked_psf, form_of
from crfdask.solver.steps.repair import WithoutPrior
from crfdask.stored import stored


@stored("ByChannel")
@dataclass(frozen=True)
class ByChannel:
    """The weights or the name of each channel's PSF."""

    psfs: tuple


def checked(psf: Any) -> tuple | str | ByChannel:
    """Return a PSF as weights, as a microscope's name, or as one of those for each channel."""
    if isinstance(psf, ByChannel):
        return psf
    # A list of planes is one PSF. A list with names or stacks in it is several.
    is_list = isinstance(psf, list | tuple | np.ndarray) and depth(psf)
    if is_list and any(isinstance(one, str) or depth(one) == 3 for one in psf):
        return ByChannel(tuple(map(_of_channel, psf)))
    if isinstance(psf, str) and psf.strip().lower() == AUTO:
        return AUTO
    if is_microscope(psf):
        typed_values(psf)
        return "".join(psf.lower().split())
    return ByChannel((NO_PSF,)) if form_of(psf) == NO_PSF else checked_psf(psf)


def _of_channel(psf: Any) -> tuple | str:
    if form_of(psf) == NO_PSF:
        return NO_PSF
    one = checked(psf[0] if depth(psf) == 3 and len(psf) == 1 else psf)
    if isinstance(one, ByChannel):
        raise InputError("psf has several channels within one channel's PSF. Give that file alone.")
    return one


def depth(psf: Any) -> int:
    """Return the number of axes of weights, or 0 for a name."""
    if isinstance(psf, list | tuple) and psf:
        return 1 + depth(psf[0])
    return getattr(psf, "ndim", 0)


def in_words(psf: tuple | str) -> str:
    """Describe one channel's PSF."""
    size = "×".join(map(str, np.shape(psf)))
    return psf if isinstance(psf, str) else f"A kernel of {size} pixels"


@stored("PassingOver")
@dataclass(frozen=True)
class PassOver(WithoutPrior):
    """The `Restorer` that leaves a band as it is."""

    bands: int = 1

    def bytes_per_pixel(self, kind: ImageKind) -> int:
        return 0

    def describe(self) -> list[str]:
        return ["passed over, as it has no wavelength or PSF"]

    def restore(self, tile: Tile, nodata: float | None, region: Region, threads: int) -> Tile:
        return tile.crop(*region.core)
