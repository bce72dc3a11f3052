"""Keep what shows in one plane only, such as a flash or a passing particle.

It has no look-alikes in the other planes, so its group takes part of it for noise. Where the data
show a small peak that neither neighbour has nearby, its height is taken from the data alone.
"""

import numpy as np

from crfdask.solver.noise.whitening import filtered

_RADIUS, _MOTION = 5, 3
REACH = 2 * _RADIUS + _MOTION
_PROFILE = np.exp(-(np.arange(-_RADIUS, _RADIUS + 1) ** 2) / (2 * 1.05**2))
# An event is seldom centred on the pixel found, so a plain fit would give back too little.
_ENERGY = 0.8 * float(np.sum(_PROFILE**2) ** 2)
_LEAST_SCORE, _LEAST_LEAD = 5.5, 4.0


def _spread(plane: np.ndarray, profile: np.ndarray = _PROFILE) -> np.ndarray:
    taps = np.r_[profile[_RADIUS] / 2, profile[_RADIUS + 1 :]][None] / 2
    return filtered(filtered(plane, taps), taps.T)


def _peaks(plane: np.ndarray) -> np.ndarray:
    """Return the response to the profile, above its surroundings, in sigmas of white noise."""
    plane, flat = np.nan_to_num(plane), np.full_like(_PROFILE, _PROFILE.mean())
    norm = np.linalg.norm(np.outer(_PROFILE, _PROFILE) - flat[0] ** 2)
    return (_spread(plane) - _spread(plane, flat)) / np.float32(norm)


def keep_events(
    data: np.ndarray, result: np.ndarray, level: np.ndarray | None, planes: range
) -> None:
    """Mend some planes of a result in place. All arrays are (plane, row, column)."""
    known: dict[int, np.ndarray] = {}
    for plane in planes:
        beside = [n for n in (plane - 1, plane + 1) if 0 <= n < len(result)]
        known = {n: known[n] if n in known else _peaks(result[n]) for n in (*beside, plane)}
        peaks, heights = _peaks(data[plane]), np.zeros(data.shape[1:], np.float32)
        sigma = np.sqrt(np.ones_like(peaks) if level is None else level[plane])
        rows, columns = np.nonzero((np.abs(peaks) > _LEAST_SCORE * sigma) & (len(beside) > 0))
        signs = np.sign(peaks[rows, columns])
        scores = np.abs(peaks[rows, columns])
        is_top = scores >= _largest(peaks, rows, columns, signs, 2)
        rows, columns, signs, scores = (a[is_top] for a in (rows, columns, signs, scores))
        for other in beside:
            rival = _largest(known[other], rows, columns, signs, _MOTION)
            is_new = scores - rival > _LEAST_LEAD * sigma[rows, columns]
            rows, columns, signs, scores = (a[is_new] for a in (rows, columns, signs, scores))
        if rows.size:
            lost = _spread(np.nan_to_num(data[plane] - result[plane])) / np.float32(_ENERGY)
            heights[rows, columns] = signs * np.maximum(signs * lost[rows, columns], 0)
            result[plane] += _spread(heights)


def _largest(
    plane: np.ndarray, rows: np.ndarray, columns: np.ndarray, signs: np.ndarray, radius: int
) -> np.ndarray:
    down, across = np.mgrid[-radius : radius + 1, -radius : radius + 1].reshape(2, -1, 1)
    near = plane[
        (rows + down).clip(0, len(plane) - 1), (columns + across).clip(0, plane.shape[1] - 1)
    ]
    return (near * signs).max(axis=0)
