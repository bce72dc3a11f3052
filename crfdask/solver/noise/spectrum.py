"""Tell noise from picture in the spectrum of a plane's flattest blocks.

Even those hold some picture. Three things give it away: its power keeps rising towards coarse
frequencies, where that of noise levels off; it is stronger in some blocks than in others; and it
moves the blocks' means.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from crfdask.solver.noise.blocks import Grid
from crfdask.solver.noise.curve import T
from crfdask.solver.noise.flat import RING, RINGS, busyness, calm_blocks, ring_errors, ring_means
from crfdask.solver.noise.model import BLOCK

T.update(pool=0.05, e0=0.5, beta=0.9, cbeta=1.5, sub=0.6, wtol=0.15, dc=1.0, convex=1.4, d0=0.03, d1=0.12, dc0=1.6, dc1=2.1)
_ODD = np.indices((BLOCK, BLOCK)).sum(axis=0).ravel() % 2 == 1


class Seen(NamedTuple):
    """What the flattest blocks of a plane show."""

    power: np.ndarray
    """The mean square of each coefficient."""
    errors: np.ndarray
    """The relative standard error of each ring's power."""
    doubt: float
    """From 0, if the blocks behave like pure noise, to 1 if they surely hold some picture."""
    texture: float
    """Above 1 if they hold little else at middle frequencies."""
    fine_texture: float


def look(coefficients: np.ndarray, level: np.ndarray, usable: np.ndarray, grid: Grid) -> Seen:
    """Measure the flattest blocks, given the noise's relative variance in each."""
    power = coefficients**2 / level.astype(np.float32)
    energy = ring_means(power)
    calm = calm_blocks(np.flatnonzero(usable), busyness(energy, usable, grid), energy, grid, T["pool"], 40)
    power = power[:, calm].astype(float)
    power += 1e-9 * power[1:].mean() + 1e-30
    mean = power.mean(axis=1)
    rings = ring_means(mean)
    bumps = np.abs(coefficients[0] - grid.around(coefficients[0]))[calm] / np.sqrt(level[calm])
    bump = np.median(bumps) / (0.6745 * np.sqrt(9 / 8 * rings[0]))
    coarse, middle, fine = (_unevenness(power / mean[:, None], first) for first in (0, 1, 3))
    doubt = max(np.interp(coarse, [T["d0"], T["d1"]], [0, 1]), np.interp(bump, [T["dc0"], T["dc1"]], [0, 1]))
    rise = max(np.log(rings[0] / rings[1]), 0) / 0.9
    texture = middle * rise**2 / T["e0"]
    return Seen(mean, ring_errors(len(calm), grid), float(doubt), texture, min(texture, fine / T["e0"]))


def _unevenness(power: np.ndarray, ring: int) -> float:
    """Return how far two halves of a pair of rings vary together. In Gaussian noise they do not."""
    pair = np.concatenate(RINGS[ring : ring + 2])
    odd, even = (np.log(power[half].mean(axis=0) + 1e-3) for half in (pair[_ODD[pair]], pair[~_ODD[pair]]))
    return max(float(np.mean((odd - odd.mean()) * (even - even.mean()))), 0)


def noise_spectrum(seen: Seen, brightness: Seen | None = None) -> np.ndarray:
    """Return the part of the power that is noise, for each coefficient.

    For a colour difference, pass what the ``brightness`` shows. Colour noise is smoothed in the
    camera, so its own steep spectrum is no sign of picture.
    """
    rings = ring_means(seen.power)
    slopes = -np.diff(np.log(rings))
    judge = brightness or seen
    floor = rings[4] / (1 + judge.fine_texture**2)
    ripple = np.log(seen.power[RING > 1] / rings[RING[RING > 1]])
    directed = np.var(ripple) > 0.03 + 30 * seen.errors[4] ** 2
    levelling = slopes[3] < 0.5 and slopes[1] > slopes[2] > T["convex"] * slopes[3]
    if levelling and seen.doubt > 0.5 and brightness is None:
        # White noise under texture, of which a little reaches even the finest ring.
        return np.full(BLOCK**2, floor * np.clip(1 - T["sub"] * np.expm1(slopes[3]), 0.6, 1))
    growth = T["beta"] if brightness is None else T["cbeta"]
    capped = slopes.copy()
    for ring in (2, 1, 0):
        capped[ring] = min(slopes[ring], growth * max(capped[ring + 1 :].max(), 0))
    slopes += seen.doubt * (capped - slopes)
    noise = rings[4] * np.exp(np.r_[np.cumsum(slopes[::-1])[::-1], 0])
    noise = np.minimum(noise, floor + np.maximum(noise - floor, 0) / (1 + judge.texture**2))
    noise[4] = floor
    if not directed and (np.abs(np.log(noise / noise[3:].mean())) < T["wtol"] + 2.5 * seen.errors).all():
        return np.full(BLOCK**2, min(noise[3:].mean(), noise[2:].mean()))
    # Differences between directions count as far as the ring is noise.
    spectrum: np.ndarray = noise[RING] * (seen.power / rings[RING]) ** (noise / rings)[RING]
    spectrum[0] = max(spectrum[1], spectrum[BLOCK]) * T["dc"]
    return spectrum
