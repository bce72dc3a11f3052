"""How much of an image's fine detail is noise. Where it is little, more stages gain nothing."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import fft

from crfdask.solver.blank.cells import look
from crfdask.solver.image.quantisation import ORDERS, SIDE
from crfdask.solver.image.region import Region
from crfdask.solver.image.tile import Tile
from crfdask.solver.operations.denoise.denoiser import Denoiser

# Of a block's two frequencies together. Smooth shading, which large groups restore best, has none.
_LEAST_ORDER = 5
_STRIP_ROWS, _STRIP_STEP = 32, 128  # A quarter of the sample tells enough.
_LEAST_BLOCKS = 100
# Below this share, two stages did as well as three on the crops of `benchmarks/detail_set.py`.
_FAINT_SHARE = 0.5
_MANY_COEFFICIENTS = 9  # And so they did on JPEGs whose blocks kept this many of their 64.


def is_faint(denoiser: Denoiser, sample: Sequence[Tile], nodata: float | None) -> bool:
    """Tell whether the noise that a denoiser assumes is faint against a sample's detail."""
    return noise_in_detail(denoiser, sample, nodata) < _FAINT_SHARE


def rounding_is_faint(rounded: np.ndarray | None) -> bool:
    """Do as `is_faint` for a JPEG's (coefficient, block). Blocks with no detail do not count."""
    kept = np.count_nonzero(rounded, axis=0) if rounded is not None else np.empty(0)
    kept = kept[kept > 1]
    return len(kept) >= _LEAST_BLOCKS and bool(kept.mean() >= _MANY_COEFFICIENTS)


def noise_in_detail(denoiser: Denoiser, sample: Sequence[Tile], nodata: float | None) -> float:
    """Return the noise's share of a block's fine power, as the mean over what would be solved.

    It is 1 where the sample is too small to tell.
    """
    denoiser, shares = replace(denoiser, blotch_sigmas=()), [np.empty(0)]
    nodata = denoiser.gap_value(nodata)
    for tile in sample if denoiser.basis.rotation else ():
        height, width = tile.pixels.shape[1:]
        for top in range(0, height - _STRIP_ROWS + 1, _STRIP_STEP):
            strip = tile.part(slice(top, top + _STRIP_ROWS), slice(0, width - width % SIDE))
            shares += [_shares(denoiser, strip, nodata)] if width >= SIDE else []
    return float(every.mean()) if len(every := np.concatenate(shares)) >= _LEAST_BLOCKS else 1.0


def _shares(denoiser: Denoiser, strip: Tile, nodata: float | None) -> np.ndarray:
    planes, level, known, _ = denoiser.whitened(strip, nodata, Region.of_sample(strip), 1)
    guide = np.where(known.all(axis=0), planes[0], np.nan).astype(float)
    blocks = guide.reshape(_STRIP_ROWS // SIDE, SIDE, -1, SIDE).swapaxes(1, 2)
    power = fft.dctn(blocks, axes=(2, 3), norm="ortho").reshape(*blocks.shape[:2], -1) ** 2
    fine = power[..., ORDERS >= _LEAST_ORDER].mean(axis=-1)
    fine /= 1 if level is None else level[0, SIDE // 2 :: SIDE, SIDE // 2 :: SIDE]
    is_solved = ~np.isnan(fine)
    if denoiser.blanks != "none":
        is_solved &= look(strip.pixels, strip.unknown(nodata), (0, 0), denoiser.of_blanks).busy
    return 1 / np.maximum(fine[is_solved], 1)
