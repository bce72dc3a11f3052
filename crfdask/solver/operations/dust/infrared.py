"""Find dust in a film scanner's infrared, to which dyes are nearly clear and dust is not."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from crfdask.solver.noise.whitening import box_mean
from crfdask.solver.tile import Tile
from crfdask.stored import as_tuples, stored

_MOST_SHIFT = 6
_WIDEST = 61
_LEAST_DIMMING, _EDGE = 0.07, 0.2
_MOST_BANDS = 4
_FITTED = 5  # The radius of the detail on which the ghost is fitted.


@stored("Infrared")
@dataclass(frozen=True)
class Infrared:
    """How the infrared of clean film follows the picture. All is in logarithms.

    Attributes
    ----------
    shift : tuple of int
        The rows and columns by which it must move to lie on the picture.
    ghost : tuple of float
        The weight in it of each of `_terms`.
    usual, sigma : float
        How far clean film lies below the brightest film nearby, and its spread.
    """

    shift: tuple[int, int]
    ghost: tuple[float, ...]
    clear: float
    usual: float = 0.0
    sigma: float = 0.0

    def dimming(self, picture: np.ndarray, infrared: np.ndarray) -> np.ndarray:
        """Return how much darker each pixel is than clean film, for a picture in 0..255."""
        light = ndimage.shift(_logs(infrared, self.clear), self.shift, order=0, mode="nearest")
        for weight, term in zip(self.ghost, _terms(picture), strict=True):
            light -= np.float32(weight) * term
        smooth = box_mean(light, 1)
        return (
            ndimage.grey_closing(smooth, _WIDEST)
            - (3 * light + smooth) / 4
            - np.float32(self.usual)
        )

    def dust(self, picture: np.ndarray, infrared: np.ndarray, sensitivity: float) -> np.ndarray:
        """Return a mask of the dust, with its soft edge."""
        dimming = self.dimming(picture, infrared)
        limit = max(6 * self.sigma, _LEAST_DIMMING) / sensitivity
        edge = np.maximum(limit / 2, _EDGE * ndimage.maximum_filter(dimming, 5))
        return ndimage.maximum_filter(dimming > limit, 5) & (dimming > np.minimum(edge, limit))


def _logs(infrared: np.ndarray, clear: float) -> np.ndarray:
    shares = np.nan_to_num(infrared.astype(np.float32) / np.float32(clear), nan=1)
    return np.log(shares.clip(0.02, 100))


def _terms(picture: np.ndarray) -> list[np.ndarray]:
    """Dyes add their densities, but the picture may have been given any tone curve since."""
    bands = picture[:_MOST_BANDS].clip(0, 300) / np.float32(255)
    terms = [term for band in bands for term in (band, np.log(band + np.float32(0.03)))]
    return terms + [box_mean(term, 1) for term in terms]  # Infrared is seldom as sharp.


def _detail(plane: np.ndarray, radius: int) -> np.ndarray:
    return plane - box_mean(plane, radius)


def measure_infrared(pictures: Sequence[np.ndarray], sample: Sequence[Tile]) -> Infrared | None:
    """Measure the shift, the ghost and the noise. Return None if the infrared is of no use."""
    planes = [np.asarray(tile.infrared)[0] for tile in sample]
    clear = float(np.median(np.nan_to_num(np.concatenate([p[::4, ::4].ravel() for p in planes]))))
    if not clear > 0:
        return None
    logs = [_logs(plane, clear) for plane in planes]
    shift = _shift(pictures, logs)
    moved = [ndimage.shift(plane, shift, order=0, mode="nearest") for plane in logs]
    details = [_detail(plane, _FITTED) for plane in moved]
    # Dust is in both, and must not pass for the ghost.
    clean = [ndimage.minimum_filter(d, 2 * _FITTED + 5)[::2, ::2] > -0.15 for d in details]
    aims = np.concatenate([d[::2, ::2][kept] for d, kept in zip(details, clean, strict=True)])
    terms = np.hstack(
        [
            [_detail(term, _FITTED)[::2, ::2][kept] for term in _terms(picture)]
            for picture, kept in zip(pictures, clean, strict=True)
        ],
        dtype=float,
    )
    if not (left := aims).size:
        return None
    for _ in range(6):
        weighted = terms / (1 + (left / (3 * np.median(np.abs(left)) + 1e-9)) ** 2) ** 2
        system = weighted @ terms.T + 1e-6 * len(aims) * np.eye(len(terms))
        ghost = np.linalg.solve(system, weighted @ aims)
        left = aims - ghost @ terms
    rough = Infrared(shift, as_tuples(ghost.round(5)), clear)
    dimming = np.concatenate(
        [rough.dimming(*a).ravel() for a in zip(pictures, planes, strict=True)]
    )
    usual = float(np.median(dimming))
    return Infrared(shift, rough.ghost, clear, usual, 1.48 * float(np.median(abs(dimming - usual))))


def _shift(pictures: Sequence[np.ndarray], logs: Sequence[np.ndarray]) -> tuple[int, int]:
    """Find the shift at which dust and ghost line up with the picture, whatever their sign."""
    reach, scores = _MOST_SHIFT, np.zeros((2 * _MOST_SHIFT + 1,) * 2)
    for picture, plane in zip(pictures, logs, strict=True):
        seen = _detail(picture.mean(axis=0), 2)[reach:-reach, reach:-reach] ** 2
        marks = _detail(plane, 2) ** 2
        seen -= seen.mean() if seen.size else 0
        for y, x in np.ndindex(*scores.shape) if seen.size else ():
            scores[y, x] += np.sum(seen * marks[y:, x:][: len(seen), : seen.shape[1]])
    best = np.unravel_index(np.argmax(scores), scores.shape)
    if scores.max() - np.median(scores) <= 8 * np.median(np.abs(scores - np.median(scores))):
        return 0, 0
    return reach - int(best[0]), reach - int(best[1])
