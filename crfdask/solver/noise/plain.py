"""The plain reading of a plane: white noise, and detail that reaches into its finest frequencies.

The finest power of the calmest blocks is a floor under which the noise must lie. Detail in that
floor shows twice over. Its power falls towards the finest frequencies, and it differs from block to
block (Zoran and Weiss, 2009). Noise may do either, as after resampling or among few photons, but
seldom does both. The weights were chosen on `benchmarks.detail_set`.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from crfdask.solver.noise.blocks import BlockGrid, BlockSpectra
from crfdask.solver.noise.curve import Curve, Points, fit_curve, intensity_bins
from crfdask.solver.noise.model import BLOCK

_DOWN, _ACROSS = (axis.ravel() for axis in np.indices((BLOCK, BLOCK)))
ORDER = _DOWN + _ACROSS
"""How fine each coefficient is, from 0 to 14."""
FINEST = ORDER >= 11
_FINE = (ORDER >= 8) & ~FINEST & (np.minimum(_DOWN, _ACROSS) >= 2)
_HALVES = [(FINEST | _FINE) & (half == _DOWN % 2) for half in (0, 1)]
# Blocks are chosen by other coefficients than are measured, which leaves white noise unbiased.
_CHOOSING = np.minimum(ORDER / 5, 1) ** 2 * ((ORDER >= 2) & (ORDER < 8))
_CHOOSING /= _CHOOSING.sum()
_CALM_SHARE = 0.2
_LEAST_CALM = 16  # Blocks that do not overlap.
_DETAIL_PER_SIGN = 26  # The log of floor over noise, for each unit of slope times unevenness.
_MOST_UNEVENNESS = 0.3  # More tells of single points, and not of more detail.
_LEAST_SHARE, _TRUSTED_SHARE = 0.02, 0.5
_LEAST_TRUSTED = 0.3  # With fewer of the intensities trusted, one level stands for all.
_GLASS = 0.02  # A bright background with less of the measured variance says nothing of the rest.
_SLOPE_SPREAD = 0.1  # How much the slope really differs between intensities.
_LOG_BIAS = 0.04  # Of the log ratio of white noise's power in `_FINE` and in `FINEST`.
# The floor of calm blocks lies below the mean level: a little by chance, far if noise is uneven.
_CALM_BIAS, _BIAS_PER_UNEVENNESS = 1.25, 3


class Floor(NamedTuple):
    """What the finest frequencies of some calm blocks show.

    Attributes
    ----------
    power : float
        Their variance, in the units of the blocks.
    slope, slope_error : float
        The log of the next coarser power over it, and its standard error.
    unevenness : float
        The covariance between the log powers of two halves of them. Gaussian noise has 0.
    coarse : float
        The log of the coarse power over it.
    error : float
        The relative standard error of the power.
    """

    power: float
    slope: float
    slope_error: float
    unevenness: float
    coarse: float
    error: float

    @property
    def detail(self) -> float:
        """The log of the power over the part of it that is noise."""
        unevenness = np.clip(self.unevenness, 0, _MOST_UNEVENNESS)
        return float(_DETAIL_PER_SIGN * max(self.slope - self.slope_error, 0) * unevenness)

    @property
    def share(self) -> float:
        """The part of the power that is noise."""
        return max(float(np.exp(-self.detail)), _LEAST_SHARE)

    @property
    def most_noise(self) -> float:
        """The most variance that white noise with this floor can have."""
        bias = np.log(_CALM_BIAS) + _BIAS_PER_UNEVENNESS * np.clip(self.unevenness, 0, 9)
        return float(self.power * self.share * np.exp(bias * self.share**4))


def calmest(power: np.ndarray, members: np.ndarray, grid: BlockGrid) -> np.ndarray:
    """Return those of some blocks that have least coarse power, in and round them."""
    return _least_busy(_busyness(power, grid), members, grid)


def _busyness(power: np.ndarray, grid: BlockGrid) -> np.ndarray:
    own = np.einsum("f,fn->n", _CHOOSING.astype(power.dtype), power)
    return own + grid.around(own)


def _least_busy(busy: np.ndarray, members: np.ndarray, grid: BlockGrid) -> np.ndarray:
    count = max(_CALM_SHARE * len(members), _LEAST_CALM * grid.overlap)
    return members[np.argsort(busy[members], kind="stable")[: int(count)]]


def floor_of(power: np.ndarray, grid: BlockGrid) -> Floor:
    """Measure the floor of blocks whose squared coefficients are given as (frequency, block)."""
    power = power.astype(float) + 1e-9 * power[1:].mean(dtype=float) + 1e-300
    finest, fine = power[FINEST].mean(axis=0), power[_FINE].mean(axis=0)
    least = min(finest.mean(), power[FINEST | _FINE].mean())  # A fine weave may fill the corner.
    slopes = np.log(fine / finest)
    count = power.shape[1] / np.sqrt(grid.overlap)
    first, second = (np.log(power[half].mean(axis=0)) for half in _HALVES)
    return Floor(
        float(least),
        abs(float(slopes.mean() - _LOG_BIAS)),
        float(slopes.std() / np.sqrt(count)),
        float(np.mean((first - first.mean()) * (second - second.mean()))),
        float(np.log(_CHOOSING @ power.mean(axis=1) / least)),
        float(np.std(finest / finest.mean()) / np.sqrt(count)),
    )


class Plain(NamedTuple):
    """The variance that is surely noise, by intensity, and the floor of all calm blocks."""

    curve: Curve
    floor: Floor


def read_plainly(
    blocks: BlockSpectra, limits: Sequence[float], grid: BlockGrid, measured: Curve, is_white: bool
) -> Plain:
    """Find how much of a measured curve is white noise beyond doubt.

    An intensity whose blocks hold detail has little say, and takes after those that hold none.
    """
    level = measured.at(blocks.intensity)
    power = blocks.coefficients**2 / level.astype(np.float32)
    busy = _busyness(power, grid)
    bins = intensity_bins(blocks.intensity, blocks.usable, grid.overlap)
    calm = [_least_busy(busy, members, grid) for members in bins]
    floors = [floor_of(power[:, members], grid) for members in calm]
    each = [power[:, members] / floor.power for members, floor in zip(calm, floors, strict=True)]
    pooled, rows, glass = floor_of(np.hstack(each), grid), [], 0
    for members, floor in zip(calm, floors, strict=True):
        floor = _drawn_towards(floor, pooled)
        factor = min(floor.most_noise, 1) if is_white else floor.power * floor.share
        intensity, error = blocks.intensity[members].mean(dtype=float), min(floor.error, 0.2)
        if floor.share > _TRUSTED_SHARE:
            rows.append((intensity, level[members].mean() * factor, np.hypot(error, floor.detail)))
            glass = glass + 1 if factor < _GLASS else 0
    power = blocks.coefficients**2
    floor = floor_of(power[:, calmest(power, np.flatnonzero(blocks.usable), grid)], grid)
    if len(rows) < _LEAST_TRUSTED * len(bins):
        middle, most = np.median(blocks.intensity[blocks.usable]), floor.power * floor.share
        return Plain(Curve(np.array([middle]), np.array([most])), floor)
    if len(rows) - glass >= _LEAST_TRUSTED * len(bins) and is_white:
        rows = rows[: len(rows) - glass]
    lowest, highest = limits
    return Plain(fit_curve(Points(*np.transpose(rows)), lowest, highest), floor)


def _drawn_towards(floor: Floor, pooled: Floor) -> Floor:
    """Let a few blocks differ from all only as far as chance cannot explain it."""
    own = 1 / (1 + (floor.slope_error / _SLOPE_SPREAD) ** 2)
    return floor._replace(
        slope=pooled.slope + own * (floor.slope - pooled.slope),
        slope_error=pooled.slope_error,
        unevenness=pooled.unevenness + own * (floor.unevenness - pooled.unevenness),
    )
