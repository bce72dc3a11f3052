"""Measure white noise where there are no whole blocks: among scattered gaps, or in a tiny image."""

import numpy as np

from crfdask.solver.noise.blocks import Band, BlockGrid
from crfdask.solver.noise.curve import Curve, Points, fit_curve, intensity_bins
from crfdask.solver.noise.model import BLOCK
from crfdask.solver.noise.robust import MEDIAN_SIZE

_ENOUGH_SQUARES = 2  # For each block, on average.
_FLATTEST = 0.2


def scattered_curve(band: Band, grid: BlockGrid) -> Curve | None:
    """Return the variance of differences between adjacent known pixels, in the calmest places."""
    pixels = grid.cut(band.planes).astype(float)
    if pixels.shape[2] < 30:
        return _overall(band)
    # Cross differences see less of the picture, but need four known pixels together.
    details = np.diff(np.diff(pixels, axis=0), axis=1).reshape(-1, pixels.shape[2]) / 2
    pixels = pixels.reshape(BLOCK**2, -1)
    known = np.isfinite(pixels).sum(axis=0)
    if np.isfinite(details).sum() < _ENOUGH_SQUARES * np.count_nonzero(known):
        square = pixels.reshape(BLOCK, BLOCK, -1)
        details = np.vstack([np.diff(square, axis=a).reshape(-1, len(known)) for a in (0, 1)])
        details /= np.sqrt(2)
    counts, energy = np.isfinite(details).sum(axis=0), np.nansum(details**2, axis=0)
    with np.errstate(invalid="ignore", divide="ignore"):
        mean = np.nansum(pixels, axis=0) / known
        spread = np.nansum((pixels - mean) ** 2, axis=0) / (known - 1)
    usable = (counts > 0) & (spread > 0) & (grid.around(spread == 0) == 0)
    if usable.sum() < 30:
        return _overall(band)
    busy, rows = grid.around(spread), []
    for blocks in intensity_bins(mean, usable, grid.overlap):
        calm = blocks[np.argsort(busy[blocks], kind="stable")][
            : max(int(_FLATTEST * len(blocks)), 30)
        ]
        calm = calm[spread[calm] <= 4 * np.median(spread[calm])]
        if level := energy[calm].sum() / counts[calm].sum():
            texture = max(np.log(spread[calm].mean() / level), 0)
            error = np.sqrt(3 * np.sqrt(grid.overlap) / counts[calm].sum())
            rows.append((mean[calm].mean(), level, np.hypot(error, texture)))
    return fit_curve(Points(*np.transpose(rows)), band.lowest, band.highest) if rows else None


def _overall(band: Band) -> Curve | None:
    """Return one variance, from the median of the best kind of difference that there is."""
    for steps, gain in (([(0, 1)], 4), ([(0, 0), (1, 1)], 6), ([(0,), (1,)], 2)):
        parts = []
        for plane in band.planes:
            for axes in steps:
                detail = plane.astype(float)
                for axis in axes:
                    detail = np.diff(detail, axis=axis)
                parts.append(np.abs(detail[np.isfinite(detail)]))
        if len(details := np.concatenate(parts)) >= 8:
            variance = (np.median(details) / MEDIAN_SIZE) ** 2 / gain
            return Curve(np.zeros(1), np.array([variance])) if variance else None
    return None
