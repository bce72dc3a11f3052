"""Find specks and hairs in the picture alone. Dark ones are given with their sign turned.

Dust lies on the film, so it is sharper than what came through the lens. It stands out from the
grain, and has nothing like it nearby, as print and highlights have.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import ndimage

from crfdask.solver.noise.whitening import box_mean

_LONGEST, _RING = 128, 16
REACH = _LONGEST + _RING + 24
_WIDEST = 13
# Somewhere a speck stands out by so many sigmas of the grain, and by so many grey levels.
_SEED, _FAINTEST = 4.5, 12
# It ends at this share of its height, or at so many sigmas, where grain begins.
_EDGE, _RAISED = 0.3, 2
_CLOSE = 5  # Pixels. A speck is judged against what lies within this, and against what is beyond.
# The odds of dust are a product of powers of what `_signs` measures. See benchmarks/tune_dust.py.
WEIGHTS: tuple[float, ...] = (-0.51, -0.66, 2.72, 1.23, 1.44, -1.21, 0.36, -0.64)
WEIGHTS += (-0.18, -0.84, -1.14, -2.01, -0.65, 1.89, 0.08, 0.74)


def median_along(plane: np.ndarray, size: int, axis: int) -> np.ndarray:
    """Return the running median. As one long line, SciPy takes its fast path."""
    lines = np.pad(np.moveaxis(plane, axis, -1), ((0, 0), (size // 2,) * 2), "reflect")
    medians = ndimage.median_filter(lines.ravel(), size).reshape(lines.shape)
    return np.moveaxis(medians[:, size // 2 : -(size // 2)], -1, axis)


def local_grain(detail: np.ndarray) -> np.ndarray:
    """Return the sigma of the grain round each pixel, with little regard for edges and dust."""
    size = np.abs(detail)
    return np.maximum(1.4 * box_mean(np.minimum(size, 2 * box_mean(size, 8)), 8), 1)


def busyness(lights: Sequence[np.ndarray]) -> float:
    """Return how strong a picture's own finest detail is. Dust is too rare to count in it."""
    details = [np.abs(light - box_mean(light, 1)).ravel() for light in lights]
    return float(np.quantile(np.concatenate(details), 0.98))


def candidates(
    light: np.ndarray, busy: float
) -> Iterator[tuple[tuple[slice, ...], np.ndarray, np.ndarray]]:
    """Yield a box round each small bright thing, its mask there, and the signs that it is dust."""
    height = light - median_along(median_along(light, _WIDEST, 0), _WIDEST, 1)
    detail = light - box_mean(light, 1)
    grain, smooth = local_grain(detail), (height + box_mean(height, 1)) / 2
    is_raised = smooth > np.maximum(_RAISED * grain, _EDGE * ndimage.maximum_filter(smooth, 7))
    labels, _ = ndimage.label(is_raised, np.ones((3, 3)))
    seeds = np.unique(labels[height > np.maximum(_SEED * grain, _FAINTEST)])
    boxes = ndimage.find_objects(labels)
    for label in seeds[seeds > 0]:
        box = boxes[label - 1]
        if max(span.stop - span.start for span in box) <= _LONGEST:
            near = tuple(slice(max(span.start - _RING, 0), span.stop + _RING) for span in box)
            away = ndimage.distance_transform_cdt(labels[near] != label)
            if away.max() > _CLOSE:
                mask = (away == 0) | (away == 1) & (height[near] > _RAISED * grain[near])
                planes = (plane[near] for plane in (light, height, smooth, detail, grain))
                yield near, mask, _signs(away, busy, *planes)


def _top(values: np.ndarray, share: float) -> float:
    rank = int((1 - share) * (values.size - 1))
    return float(np.partition(values, rank)[rank])


def _signs(away: np.ndarray, busy: float, *planes: np.ndarray) -> np.ndarray:
    light, height, smooth, detail, grain = planes
    own, close, far = away == 0, (away > 1) & (away <= _CLOSE), (away > 2) & (away <= _RING)
    peak, brightest = height[own].max(), _top(light[own], 0.1)
    sharpness = _top(detail[own], 0.1), _top(smooth[own], 0.3), peak - _top(height[away == 1], 0.25)
    rim = _top(height[away == 2], 0.5), _top(height[away == 2], 0.1)
    company = _top(smooth[close], 0.03), _top(-smooth[close], 0.1), _top(smooth[far], 0.005)
    clutter = busy, grain[own].mean(), _top(np.abs(detail[far]), 0.01)
    whiteness = (
        4,
        max(255 - brightest, peak / 6),
        max(brightest - _top(light[far], 0.02), peak / 16),
    )
    sizes = np.maximum([*sharpness, *rim, *company, *clutter, *whiteness], 0)
    return np.r_[1, np.log(own.sum()), np.log(sizes / peak + 0.04)]


def find_specks(light: np.ndarray, busy: float, sensitivity: float) -> np.ndarray:
    """Return a mask of the specks and hairs in a picture that spans about 0..255."""
    found = np.zeros(light.shape, bool)
    for near, mask, signs in candidates(light, busy):
        if np.sum(signs * WEIGHTS) + 2 * np.log(sensitivity) > 0:
            found[near] |= mask
    return found
