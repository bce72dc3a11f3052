"""Measure, on the sample, how a scanner's infrared follows the picture and how noisy it is."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
from scipy import ndimage

from crfdask.solver.image.tile import Tile
from crfdask.solver.noise.robust import robust_sigma
from crfdask.solver.noise.whitening import box_mean
from crfdask.solver.operations.dust.infrared import Infrared, ghost_terms, log_shares
from crfdask.stored import as_tuples

_MOST_SHIFT = 6
_SIGMAS = 6  # Noise passes this once in a billion pixels.
_FAINTEST = 0.004  # One step of eight bits, for a channel without noise.
# More peaks to a pixel than this, of about one depth, are pepper, unless the picture shows them by
# so many sigmas of its grain.
_PEPPER, _VISIBLE = 2e-4, 3
_ONE_DEPTH, _FEW = 1.25, 8  # Peaks within this ratio are of one depth. So few are never pepper.
_NOISE_SIGMAS = 4  # What noise alone may leave on an edge of the ghost.
_SURE_SHIFT = 8  # Median deviations of all shifts' scores, which chance does not reach.
_MISFIT_ROOM = 3  # The rare worst of the ghost's edges, over the one in a thousand.
_LEFT_OUT = 0.3  # Of the pixels, as perhaps too near dust for the fit of the ghost.
_FIRST_WEIGHT = 0.003  # What the ghost's weights are expected to be, until the fit shows more.
_BETTER_FIT = 0.95  # What a doubtful shift must leave of the ghost, against none.
_FITTED = 5  # The radius of the detail on which the ghost is fitted.


def _detail(plane: np.ndarray, radius: int) -> np.ndarray:
    return plane - box_mean(plane, radius)


def measure_infrared(pictures: Sequence[np.ndarray], sample: Sequence[Tile]) -> Infrared | None:
    """Measure the shift, the ghost and the noise. Return None if the infrared is of no use."""
    planes = [np.asarray(tile.infrared)[0] for tile in sample]
    clear = float(np.median(np.nan_to_num(np.concatenate([p[::4, ::4].ravel() for p in planes]))))
    if not clear > 0:
        return None
    logs = [log_shares(plane, clear) for plane in planes]
    fits = [(*_ghost(pictures, logs, shift), shift) for shift in _shifts(pictures, logs)]
    _, ghost, shift = fits[-1] if fits[-1][0] < _BETTER_FIT * fits[0][0] else fits[0]
    found = Infrared(shift, ghost, clear, limits=(0, 0))
    dimmings, steps, _ = zip(*map(found.dimming, pictures, planes), strict=True)
    usual = float(np.median(_joined(dimmings)))
    dimmings = tuple(dimming - usual for dimming in dimmings)
    sigma, lights = _spread(dimmings), [picture.mean(axis=0) for picture in pictures]
    limits = _limit(dimmings, lights), _limit([box_mean(d, 1) for d in dimmings], lights)
    misfit = _misfit(_joined(dimmings), _joined(steps), sigma)
    return replace(found, usual=usual, sigma=sigma, limits=limits, misfit=misfit)


def _joined(planes: Iterable[np.ndarray]) -> np.ndarray:
    return np.concatenate([plane.ravel() for plane in planes])


def _spread(planes: Iterable[np.ndarray]) -> float:
    values = _joined(planes)
    return robust_sigma(values - np.median(values))


def _limit(dimmings: Sequence[np.ndarray], lights: Sequence[np.ndarray]) -> float:
    """Return the least dimming that is not the channel's noise.

    Some infrared is peppered with dark points that the picture barely shows. They are noise too.
    """
    limit = max(_SIGMAS * _spread(dimmings), _FAINTEST)
    are_peaks = [(d > limit) & (d == ndimage.maximum_filter(d, 5)) for d in dimmings]
    details = [_detail(light, _FITTED) for light in lights]
    peaks, shown = (_joined(map(np.extract, are_peaks, own)) for own in (dimmings, details))
    many, grain = _PEPPER * sum(d.size for d in dimmings), _spread(details)
    while (is_near := (peaks > limit) & (peaks < _ONE_DEPTH * limit)).sum() > max(many, _FEW):
        if abs(np.median(shown[is_near])) > _VISIBLE * grain:
            break
        limit *= _ONE_DEPTH
    return limit


def _misfit(dimming: np.ndarray, steps: np.ndarray, sigma: float) -> float:
    """Measure what is left of the ghost's edges on the bright side, where dust cannot be."""
    is_edge = steps > max(np.quantile(steps, 0.9), sigma)
    left = (-dimming[is_edge] - _NOISE_SIGMAS * sigma) / steps[is_edge]
    return max(_MISFIT_ROOM * float(np.quantile(left, 0.999)), 0.0) if left.size else 0.0


def _ghost(
    pictures: Sequence[np.ndarray], logs: Sequence[np.ndarray], shift: tuple[int, int]
) -> tuple[float, tuple[float, ...]]:
    """Fit the ghost at one shift. Return the mean size of what is left, and the weights."""
    moved = (ndimage.shift(plane, shift, order=0, mode="nearest") for plane in logs)
    details = [_detail(plane, _FITTED)[::2, ::2] for plane in moved]
    aims, ends = _joined(details), np.cumsum([detail.size for detail in details])[:-1]
    terms = np.hstack(
        [[_detail(term, _FITTED)[::2, ::2].ravel() for term in ghost_terms(p)] for p in pictures],
        dtype=float,
    )
    left, ghost = aims, np.full(len(terms), _FIRST_WEIGHT)
    for _ in range(6):
        # Dust is in both, and must not pass for the ghost, however weak it is.
        planes = (
            part.reshape(d.shape) for part, d in zip(np.split(left, ends), details, strict=True)
        )
        darkest = _joined(
            ndimage.minimum_filter(box_mean(plane, 1), _FITTED + 2) for plane in planes
        )
        size = np.median(np.abs(left)) + 1e-9
        is_clean = darkest >= np.quantile(darkest, _LEFT_OUT)
        weighted = terms * (is_clean / (1 + (left / (3 * size)) ** 2) ** 2)
        # Weights that only fit noise would be far off where dust makes the picture dark.
        restraint = (2 * size) ** 2 / (np.mean(ghost**2) + 1e-12) + 1e-7 * len(aims)
        system = weighted @ terms.T + restraint * np.eye(len(terms))
        ghost = np.linalg.solve(system, weighted @ aims)
        left = aims - ghost @ terms
    return float(np.abs(left).mean()), as_tuples(ghost.round(5))


def _shifts(pictures: Sequence[np.ndarray], logs: Sequence[np.ndarray]) -> list[tuple[int, int]]:
    """Return the shift at which dust and ghost line up with the picture, after none if in doubt."""
    reach, scores = _MOST_SHIFT, np.zeros((2 * _MOST_SHIFT + 1,) * 2)
    for picture, plane in zip(pictures, logs, strict=True):
        seen = _detail(picture.mean(axis=0), 2)[reach:-reach, reach:-reach] ** 2
        marks = _detail(plane, 2) ** 2
        seen -= seen.mean() if seen.size else 0
        for y, x in np.ndindex(*scores.shape) if seen.size else ():
            scores[y, x] += np.sum(seen * marks[y:, x:][: len(seen), : seen.shape[1]])
    best = np.unravel_index(np.argmax(scores), scores.shape)
    shift = reach - int(best[0]), reach - int(best[1])
    scores -= np.median(scores)
    is_sure = scores.max() > _SURE_SHIFT * np.median(np.abs(scores))
    return [shift] if is_sure or shift == (0, 0) else [(0, 0), shift]
