"""Blurs, plain and along lines, whose rounding does not depend on where in a tile a pixel lies."""

import math

import numpy as np

from crfdask.solver.image.tile import row_blocks
from crfdask.solver.noise.whitening import filtered

# Sigmas, in pitches: of the picture whose direction is read, of the area over which it is read,
# and of the blur along that direction and across it.
_SLOPES, _AREA, _ALONG, _ACROSS = 0.2, 0.5, 0.35, 0.1
_LEAST_ACROSS = 0.55  # In pixels, since the steps along a line are rounded to whole ones.
_STEPS = 0.6, 1.2, 1.8  # In sigmas.


def blur_reach(sigma: float) -> int:
    """Return the radius of `blurred`."""
    return math.ceil(2.5 * sigma)


def blurred(plane: np.ndarray, sigma: float) -> np.ndarray:
    """Return a plane under a Gaussian blur."""
    taps = np.exp(-0.5 * (np.arange(blur_reach(sigma) + 1)[None] / sigma) ** 2)
    taps[0, 0] /= 2
    taps /= 4 * taps.sum()
    return filtered(filtered(plane, taps), taps.T)


def line_reach(pitch: float) -> int:
    """Return the radius of `along_lines`, which is that of reading the direction."""
    return blur_reach(_SLOPES * pitch) + 1 + blur_reach(_AREA * pitch)


def along_lines(plane: np.ndarray, pitch: float) -> np.ndarray:
    """Blur along edges and lines, which closes the gaps that dots leave, and hardly across."""
    down, right = np.gradient(blurred(plane, _SLOPES * pitch))
    level, slant, total = (
        blurred(product, _AREA * pitch)
        for product in (right**2 - down**2, 2 * right * down, right**2 + down**2)
    )
    del down, right
    soft = blurred(plane, max(_ACROSS * pitch, _LEAST_ACROSS))
    margin = math.ceil(_STEPS[-1] * _ALONG * pitch)
    padded, weights = np.pad(soft, margin, "edge"), [math.exp(-(s**2) / 2) for s in _STEPS]
    width = padded.shape[1]
    starts = np.arange(margin, margin + len(plane))[:, None] * width + margin
    for rows in row_blocks(plane.shape):
        # The step shortens where no one direction prevails, as at a corner.
        size, twice = np.sqrt(level[rows] ** 2 + slant[rows] ** 2), 2 * total[rows] + 1e-12
        right = np.sqrt(np.maximum(size - level[rows], 0) / twice)
        down = np.copysign(np.sqrt(np.maximum(size + level[rows], 0) / twice), -slant[rows])
        places = starts[rows] + np.arange(plane.shape[1])
        for step, weight in zip(_STEPS, weights, strict=True):
            length = step * _ALONG * pitch
            shift = (np.rint(length * down) * width + np.rint(length * right)).astype(np.intp)
            soft[rows] += weight * (padded.take(places + shift) + padded.take(places - shift))
    return soft / (1 + 2 * sum(weights))
