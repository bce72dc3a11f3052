"""Which cells hold more than noise."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, special

from crfdask.solver.blank.measures import BINOMIAL, CELL, COUNTS, Measures, measure, power_by_scale
from crfdask.solver.noise import NoiseModel, plane_spectra, relative_variance
from crfdask.solver.noise.whitening import box_mean, filtered
from crfdask.solver.values.bands import Basis

# One false alarm costs a tile much of its saving, and a tile has a million chances of one.
_FALSE_ALARM = 1e-7
_WIDE, _WIDE_FALSE_ALARM = 4, 1e-4  # The radius in cells within which faint texture adds up.
_RIM = 2  # Cells round a busy one that go to the solver too.
# The background, the wide test, the fade, and a pixel's own cell.
REACH = CELL * (1 + _WIDE + 1 + 1)
# By scale, for the error of the noise model.
_MARGIN = np.array([1.25, 1.25, 1.2, 1.1], np.float32)[:, None, None]
# In sigmas, the faintest spot or line that counts. People measure on fainter points of light.
_SPECK, _LIGHT = 5.5, 4.3
# A bright 8-bit picture may be glass, on which JPEG leaves blocks of a grey level or two.
# These are what such blocks add to a coefficient of each scale.
_BRIGHT, _BLOCKS = 180, np.array([0.5, 1.5, 4, 12], np.float32)[:, None, None]
_FLAT = 0.1  # A variance, in grey levels squared, in which there is nothing to lose.
# Noise up to this is invisible there, so that lone specks on glass can stay as they are.
_INVISIBLE_SIGMA, _MOSTLY = 2.5, 0.7
_ALL_NOISE = 1.3  # Up to this multiple of the noise's energy, all of it is removed.


@dataclass(frozen=True)
class Noise:
    """What a blank area is compared with.

    Attributes
    ----------
    basis
        In which the model's noise has unit variance.
    blanks
        ``all`` that is blank, or only ``glass``: what is bright or flat in an 8-bit picture.
    leaves_specks
        Whether lone specks on glass are best left as they are, if their noise is invisible.
    keeps_points
        Whether the solver would keep faint points of light.
    smooths_widely
        Whether the background is a mean over 5 × 5 cells, and not 3 × 3, where those are blank.
    """

    model: NoiseModel
    basis: Basis
    blanks: str
    leaves_specks: bool = False
    keeps_points: bool = False
    smooths_widely: bool = False


@dataclass(frozen=True)
class Cells:
    """What was found in a tile, with one value for each cell.

    Attributes
    ----------
    corner
        The tile's first row and column within its first cell.
    busy
        Whether the cell needs the solver.
    means
        The smooth background of each normalised band.
    pull
        The share of a pixel's distance from it that is noise.
    """

    corner: tuple[int, int]
    busy: np.ndarray
    means: np.ndarray
    pull: np.ndarray

    def at_pixels(self, values: np.ndarray, rows: slice, columns: slice) -> np.ndarray:
        """Return values for part of the tile, on straight lines between the cells' centres."""
        values = values.astype(np.float32)
        for axis, span in ((1, columns), (0, rows)):
            places = (np.arange(span.start, span.stop) + self.corner[axis] + 0.5) / CELL - 0.5
            before = np.floor(places).astype(int)
            low, high = (values.take(before + n, axis, mode="clip") for n in (0, 1))
            high -= low
            high *= np.expand_dims(places - before, 1 - axis).astype(np.float32)
            values = np.add(low, high, out=high)
        return values


def look(pixels: np.ndarray, unknown: np.ndarray, origin: tuple[int, int], noise: Noise) -> Cells:
    """Compare a tile with what noise alone would give. Cells near an unknown pixel are busy."""
    corner, basis = (origin[0] % CELL, origin[1] % CELL), noise.basis
    edges = [(0, 0), *((a, -(a + n) % CELL) for a, n in zip(corner, pixels.shape[1:], strict=True))]
    padded = (np.pad(part, edges, "symmetric") for part in (pixels, unknown))
    by_plane = map(measure, basis.rotate(basis.normalise(*padded)))
    found = Measures(*map(np.array, zip(*by_plane, strict=True)))
    means = basis.unrotate(found.background)
    variance = relative_variance(noise.model, means, basis.offset, basis.scale)
    power = power_by_scale(plane_spectra(noise.model, basis.rotation))
    expected = basis.rotate_variance(variance)[:, None] * power[..., None, None]
    scale = np.array(basis.scale, np.float32)[:, None, None]
    is_bright = is_flat = np.zeros(means.shape[1:], bool)
    allowed = _MARGIN * expected
    if pixels.dtype == np.uint8 and scale.all():
        is_bright = (means * scale > _BRIGHT).all(axis=0)
        is_flat = (found.energy.sum(axis=1) * scale.max() ** 2 < _FLAT * CELL**2).all(axis=0)
        allowed += basis.rotate_variance(is_bright / scale**2)[:, None] * _BLOCKS**2
    is_quiet, is_even = _test(found, allowed)
    if noise.keeps_points:
        is_quiet &= is_bright | (found.peak <= _LIGHT * np.sqrt(expected[:, 2])).all(axis=0)
    if noise.blanks == "glass":
        is_quiet &= is_bright | is_flat
    busy = _with_rim(~is_quiet) | ~is_even
    if noise.leaves_specks and len(pixels) == 3:
        is_invisible = is_bright & (variance * scale**2 < _INVISIBLE_SIGMA**2).all(axis=0)
        busy &= ~(is_invisible & (box_mean(is_quiet, _RIM + 1) > _MOSTLY))
    pull = _share_of_noise(found.energy, expected) ** 2
    busy |= _with_rim(np.isnan(pull))
    if noise.smooths_widely:
        means = np.where(busy, means, [filtered(band, BINOMIAL) for band in means])
    return Cells(corner, busy, *map(np.nan_to_num, (means, pull)))


def _test(found: Measures, allowed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return where these variances explain a cell, and where they explain its surroundings."""
    is_quiet = (np.maximum(found.peak, found.pit) <= _SPECK * np.sqrt(allowed[:, 2])).all(axis=0)
    is_even = ~_with_rim((found.line**2 > _SPECK**2 * allowed[:, 1:].mean(axis=1)).any(axis=0))
    for ratios in found.energy / allowed:
        for near, wide in map(_is_noise, ratios, COUNTS):
            is_quiet &= near
            is_even &= wide
    return is_quiet, is_even


def _with_rim(cells: np.ndarray) -> np.ndarray:
    return ndimage.maximum_filter(cells, 2 * _RIM + 1)


def _share_of_noise(energy: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """Return how much of the energy near each cell noise explains, in the plane where least."""
    totals = [box_mean(plane.sum(axis=0), 1) for plane in energy]
    of_noise = (expected * COUNTS[:, None, None].astype(np.float32)).sum(axis=1)
    with np.errstate(divide="ignore", over="ignore"):
        return np.minimum(_ALL_NOISE * np.min(of_noise / totals, axis=0), 1)


def _is_noise(energy: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Test an energy of `count` unit coefficients: in and near each cell, and widely round it."""
    is_noise = energy <= np.float32(special.chdtri(count, _FALSE_ALARM))
    # A speck would condemn its neighbours if it counted.
    energy = np.where(is_noise, energy, count)

    def within(radius: int, chance: float) -> np.ndarray:
        cells = (2 * radius + 1) ** 2
        return box_mean(energy, radius) <= special.chdtri(cells * count, chance) / cells

    return is_noise & within(1, _FALSE_ALARM), within(_WIDE, _WIDE_FALSE_ALARM)
