"""What the restorers share that can work across the planes of a stack."""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import fft

from crfdask.solver.crf.presets import Schedule
from crfdask.solver.crf.stage import Stage
from crfdask.solver.image.region import Region
from crfdask.solver.image.tile import Tile
from crfdask.solver.image.whole_image import BOX_PLANES
from crfdask.solver.noise import NoiseModel
from crfdask.solver.noise.robust import robust_sigma
from crfdask.solver.noise.whitening import box_mean

Box = Sequence[Tile]
"""The same rectangle of consecutive planes."""
_LEAST_LIKENESS = 0.125
_FAINT = 0.1  # Detail with less than this share of the power cannot mislead.
_MOST_MOTION = 8
_BAND_PASS_GAIN = 1 / 9 - 1 / 81  # On the variance of white noise.


class Solving:
    """The part of a `Restorer` that runs the solver on a box, of which a tile is the thinnest."""

    if TYPE_CHECKING:

        @property
        def schedule(self) -> Schedule: ...

    @property
    def plane_halo(self) -> int:
        """The halo along the stack."""
        return self.schedule.plane_reach

    def restore_box(
        self, box: Box, nodata: float | None, region: Region, threads: int
    ) -> list[Tile]:
        """Return the restored core of a box."""
        raise NotImplementedError

    def restore(self, tile: Tile, nodata: float | None, region: Region, threads: int) -> Tile:
        return self.restore_box([tile], nodata, region, threads)[0]


def fitted_to(stages: Sequence[Stage], boxes: Sequence[Box]) -> tuple[Stage, ...]:
    """Search more widely within the planes, and more densely, if the stack has few."""
    if len(boxes[0]) >= BOX_PLANES:
        return tuple(stages)
    return tuple(
        replace(stage, window=32, nearby_planes=1, stride=-(-2 * stage.stride // 3))
        for stage in stages
    )


def stacked(planes: Sequence[np.ndarray]) -> np.ndarray:
    """Join arrays of (band, row, column) into one of (band, plane, row, column)."""
    return planes[0][:, None] if len(planes) == 1 else np.stack(planes, axis=1)


class Likeness(NamedTuple):
    """How neighbouring planes relate.

    Attributes
    ----------
    alike
        They show much the same detail, perhaps moved.
    share_noise
        They are copies or interpolations, so that one would pass for proof of another's noise.
    """

    alike: bool
    share_noise: bool


def likeness(boxes: Sequence[Box], nodata: float | None, noise: NoiseModel) -> Likeness:
    """Compare the neighbouring planes of a sample of boxes, in up to four bands."""
    shared, total, of_noise, ratios = 0.0, 0.0, 0.0, []
    for band, sigma in list(enumerate(noise.band_sigmas))[:4]:
        planes = [[tile.band(band).floats(nodata)[0] for tile in box] for box in boxes]
        for pair in (pair for box in planes for pair in itertools.pairwise(box)):
            own, apart = _finest(pair[0]), _finest(pair[0] - pair[1]) / 2**0.5
            if own > 0 and sigma:
                ratios.append(apart / min(own, sigma))
            if min(pair[0].shape) > 2 * _MOST_MOTION:
                common, each = _shared_detail(*pair)
                shared, total = shared + common, total + each
                of_noise += _BAND_PASS_GAIN * own**2
    detail = total - of_noise
    alike = detail <= _FAINT * total or shared >= _LEAST_LIKENESS * detail
    return Likeness(alike, bool(ratios) and float(np.median(ratios)) < 0.6)


def _finest(plane: np.ndarray) -> float:
    return robust_sigma(np.diff(np.diff(plane, axis=0)) / 2)


def _shared_detail(first: np.ndarray, second: np.ndarray) -> tuple[float, float]:
    """Return the covariance of two planes' detail at its best shift, and their mean variance."""
    spectra, power = [], 0.0
    for plane in (first, second):
        known = ~np.isnan(plane)
        values = np.where(known, plane - (plane[known].mean() if known.any() else 0), 0)
        near, far = (box_mean(values, r) / np.maximum(box_mean(known, r), 1e-3) for r in (1, 4))
        detail = np.where(known, near - far, 0).astype(float)
        spectra.append(fft.rfft2(detail / max(known.mean(), 0.1)))
        power += np.sum(detail**2) / max(known.sum(), 1) / 2
    shifts = np.arange(-_MOST_MOTION, _MOST_MOTION + 1)
    products = fft.irfft2(spectra[0] * spectra[1].conj(), first.shape)
    # The best of so many shifts stands out by chance too.
    products = products[np.ix_(shifts, shifts)] - 3 * robust_sigma(products)
    return float(products.max() / first.size), float(power)
