"""Test what a step would remove, before the run: it must not be the picture.

Damage does not follow the scene's detail, does not recur in the other bands or planes, and carries
next to none of a band's light. A request names the ways in which its damage does recur.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from crfdask.solver.evidence import Sign, sign
from crfdask.solver.image.sample import Sample, once, windows_in
from crfdask.solver.image.tile import Tile
from crfdask.solver.noise import NoiseModel, relative_variance
from crfdask.solver.noise.whitening import box_mean

_CELL = 8
_LEAST_CELLS = 30  # That have a fair share of what is removed.
_MOST_BANDS_COMPARED = 16
# Removing more scene than damage does harm, and part of the scene does not recur.
_MOST_RECURRING, _COPIES = 0.35, 0.99
# A right step takes no more from busy places than from calm ones, within what a curve misses.
_MOST_FOLLOWING = 3.0
_LARGEST_RATIO = 100  # What is reported if nothing is taken from the calm ones.
# Excess kurtosis. Gaussian noise has none, and photons less than twice their skewness squared.
_HEAVY_TAILS, _LEVEL_RADIUS, _LEAST_VALUES = 1.4, 7, 4000
_WINDOWS, _WINDOW_VALUES = 4, 2**14
_LEAST_SIDE = 48


class Habits(NamedTuple):
    """The ways in which a kind of damage resembles the picture, and may pass the guard."""

    recurs_in_bands: bool = False
    recurs_in_planes: bool = False
    follows_scene: bool = False
    most_light: float = 0.02
    """The share of a band's light that it may carry."""
    is_gaussian: bool = False
    """It may follow the scene, so its shape must show that it is noise."""


class Trial(NamedTuple):
    """A window as (band, row, column) before a step, and what the step took. NaN is unknown."""

    before: np.ndarray
    removed: np.ndarray

    @classmethod
    def of(cls, before: Tile, after: Tile, nodata: float | None) -> "Trial":
        values = before.floats(nodata)
        return cls(values, values - after.floats(nodata))


@once
def trial_windows(sample: Sequence[Tile], nodata: float | None) -> Sample:
    """Return a few small windows of a sample, from calm ones to its busiest."""
    bands = len(sample[0].pixels) if sample else 1
    side = max(int(np.sqrt(_WINDOW_VALUES / np.sqrt(bands))), _LEAST_SIDE) // _CELL * _CELL
    found: list[tuple[float, int, Tile]] = []
    for tile in sample:
        for part in windows_in(tile, side, lambda size: range(0, max(size - side, 0) + 1, side)):
            steps = np.abs(np.diff(part.crop(slice(0, side, 4), slice(side)).floats(nodata)))
            if busy := float(np.nansum(steps, dtype=float)):
                found.append((busy, len(found), part))
    ordered = sorted(found)
    places = np.linspace(0, len(found) - 1, _WINDOWS).round() if found else ()
    return Sample(ordered[place][2] for place in sorted(set(map(int, places))))


def signs_of_harm(
    trials: Sequence[Trial],
    planes: Sequence[Sequence[Trial]],
    band: int,
    noise: NoiseModel,
    habits: Habits,
) -> Iterator[Sign]:
    """Yield the tests of one band. Their support is for what was removed being damage."""
    yield _light_moved(trials, band, habits.most_light)
    if not habits.follows_scene:
        yield _follows_scene(trials, band, noise)
    if habits.is_gaussian:
        kurtosis, skewness = _shape(trials, band)
        # Photons are skewed, but a level that is measured in each place would fit any texture.
        excess = kurtosis - 2 * skewness**2 * (not noise.level_range)
        words = "what it would remove comes in bursts, as fine detail does"
        yield sign("tails", excess, _HEAVY_TAILS, 0, words)
    if not habits.recurs_in_bands:
        yield _recurs_in_bands(trials, band)
    if not habits.recurs_in_planes:
        yield _recurs_in_planes(planes, band)


def _light_moved(trials: Sequence[Trial], band: int, most: float) -> Sign:
    """Weigh the share of a band's light that is taken or added."""
    moved = sum(np.nansum(trial.removed[band], dtype=float) for trial in trials)
    light = sum(np.nansum(np.abs(trial.before[band]), dtype=float) for trial in trials)
    share = abs(moved) / light if light else 0.0
    words = f"it would move {100 * share:.0f} % of the light"
    return sign("light_moved", min(float(share), 9), most, 0, words)


def _shape(trials: Sequence[Trial], band: int) -> tuple[float, float]:
    """Return the excess kurtosis and the skewness of what is removed, against its local level."""
    parts = [np.empty(0)]
    for trial in trials:
        removed = np.nan_to_num(trial.removed[band] / (_size(trial.removed[band]) or 1))
        level = np.sqrt(box_mean(removed**2, _LEVEL_RADIUS) + 1e-12)
        parts.append((removed / level)[removed != 0])
    if len(values := np.concatenate(parts)) < _LEAST_VALUES:
        return 0.0, 0.0
    values /= np.sqrt(np.mean(values**2))
    squares = values**2  # Higher powers take a slow path.
    return float(np.mean(squares**2) - 3), float(np.mean(squares * values))


def _follows_scene(trials: Sequence[Trial], band: int, noise: NoiseModel) -> Sign:
    """Weigh the power removed from the busiest third of the cells, against the calmest third."""
    details, taken, ratio = [np.empty(0)], [np.empty(0)], 1.0
    unit = max(_size(trial.removed[band]) for trial in trials)
    for before, removed in trials if unit else ():
        after, power = before[band] - removed[band], (removed[band] / np.float64(unit)) ** 2
        if sigma := noise.band_sigmas[band]:
            power /= relative_variance(noise.band(band), (after / sigma)[None], [0.0], [sigma])[0]
        shade = ((after - np.fmin.reduce(after, axis=None)) / unit).clip(0, 1e15).astype("f4")
        details.append(_cells(np.abs(box_mean(shade, 1) - box_mean(shade, 3))))
        taken.append(_cells(power))
    detail, power = np.concatenate(details), np.concatenate(taken)
    known = np.isfinite(detail + power) & (detail > 0)
    detail, power = detail[known], power[known]
    if power.sum() ** 2 > _LEAST_CELLS * np.sum(power**2):
        calm, _, busy = np.array_split(power[np.argsort(detail, kind="stable")], 3)
        ratio = float(busy.mean() / max(calm.mean(), busy.mean() / _LARGEST_RATIO, 1e-300))
    words = "what it would remove looks like the picture"
    return sign("follows_scene", ratio, _MOST_FOLLOWING, 1, words)


def _recurs_in_bands(trials: Sequence[Trial], band: int) -> Sign:
    """Weigh the share of what is removed from a band that goes from another too."""
    count = len(trials[0].removed)
    nearby = sorted(range(count), key=lambda other: abs(other - band))[1:_MOST_BANDS_COMPARED]
    shares = [_shared([(t.removed[band], _witness(t, other)) for t in trials]) for other in nearby]
    words = "what it would remove recurs in another band, as detail does"
    return sign("recurs_in_bands", max(shares, default=0.0), _MOST_RECURRING, 0, words)


def _witness(trial: Trial, band: int) -> np.ndarray:
    """Return what is removed from a band, or its finest detail if it is left alone."""
    if _size(trial.removed[band]):
        return trial.removed[band]
    values = trial.before[band] - np.fmin.reduce(trial.before[band], axis=None)
    return values - box_mean(values.astype(np.float32), 1)


def _recurs_in_planes(pairs: Sequence[Sequence[Trial]], band: int) -> Sign:
    """Weigh the share of what is removed from a plane that goes from another too."""
    share = _shared([(first.removed[band], second.removed[band]) for first, second in pairs])
    words = "what it would remove recurs in another plane, as detail does"
    return sign("recurs_in_planes", share, _MOST_RECURRING, 0, words)


def _shared(pairs: Sequence[tuple[np.ndarray, np.ndarray]]) -> float:
    """Return the correlation between some pairs of planes. Mere copies prove nothing."""
    first, second = (np.concatenate([[], *(pair[k].ravel() for pair in pairs)]) for k in (0, 1))
    known = np.isfinite(first) & np.isfinite(second)
    if not all(sizes := (_size(first[known]), _size(second[known]))):
        return 0.0
    first, second = first[known] / sizes[0], second[known] / sizes[1]
    share = float(np.sum(first * second) / np.sqrt(np.sum(first**2) * np.sum(second**2)))
    return share if share < _COPIES else 0.0


def _size(values: np.ndarray) -> float:
    return float(np.fmax.reduce(np.abs(values), axis=None, initial=0))


def _cells(plane: np.ndarray) -> np.ndarray:
    rows, columns = (size // _CELL for size in plane.shape)
    cells = plane[: rows * _CELL, : columns * _CELL].reshape(rows, _CELL, columns, _CELL)
    return cells.mean(axis=(1, 3), dtype=float).ravel()
