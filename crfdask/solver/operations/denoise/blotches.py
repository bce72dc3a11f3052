"""A camera's blotches, which are wider than a patch, and are removed at a coarser scale."""

from collections.abc import Sequence

import numpy as np

from crfdask.solver.crf.loop import solve
from crfdask.solver.crf.presets import Schedule
from crfdask.solver.crf.stage import Stage
from crfdask.solver.image.region import Region
from crfdask.solver.noise import NoiseModel
from crfdask.solver.noise.fields import plane_spectra, with_hidden_noise
from crfdask.solver.noise.uneven import enlarged
from crfdask.solver.operations.denoise.observation import Noisy
from crfdask.solver.values.bands import Basis
from crfdask.stored import as_tuples

FACTOR = 4
_SCHEDULE = Schedule((Stage(group=32, variance=1, patch=6, stride=5, window=16),), "gaussian")
REACH = FACTOR * (_SCHEDULE.reach + 2)
_LEAST_SIDE = 16
# Factors in brightness and in colour.
_OF_MEASURED, _OF_HIDDEN = (0.3, 0.6), (0.7, 1.2)


def sigmas(noise: NoiseModel, basis: Basis, strength: float) -> tuple[float, ...]:
    """Return each plane's sigma at the coarse scale, from its coarsest noise or what JPEG hides."""
    assumed = with_hidden_noise(noise)
    coarsest = np.sqrt(plane_spectra(assumed, basis.rotation)[:, 0, 0])
    is_colour = np.isin(np.arange(len(coarsest)), (1, 2)) & assumed.opponent
    found = coarsest * np.where(is_colour, *_OF_MEASURED[::-1])
    if noise.hidden:
        hidden = np.multiply(noise.hidden, _OF_HIDDEN)
        found = np.maximum(
            found, np.where(is_colour, hidden[1], hidden[0]) * strength / max(basis.scale)
        )
    return as_tuples(found / FACTOR)


def remove_blotches(
    planes: np.ndarray, sigmas: Sequence[float], origin: tuple[int, int], threads: int
) -> np.ndarray:
    """Return the change to planes whose blotches have these sigmas at the coarse scale."""
    top, left = (start % FACTOR for start in origin)
    _, height, width = planes.shape
    if min(height, width) < FACTOR * _LEAST_SIDE:
        return np.zeros_like(planes)
    edges = ((0, 0), (top, -(top + height) % FACTOR), (left, -(left + width) % FACTOR))
    padded = np.pad(planes, edges, "edge")
    small = np.zeros_like(padded[:, ::FACTOR, ::FACTOR])
    for row, column in np.ndindex(FACTOR, FACTOR):
        small += padded[:, row::FACTOR, column::FACTOR]
    del padded
    units = np.array(sigmas, np.float32)[:, None, None] * FACTOR**2
    small /= units
    region = Region((origin[0] // FACTOR, origin[1] // FACTOR), Region.whole(small.shape).core)
    noisy = Noisy(small, None, ~np.isnan(small[0]), region, _SCHEDULE)
    result = noisy.canvas.inside(solve(noisy, _SCHEDULE.stages, _SCHEDULE.prior, threads))
    change = np.nan_to_num(result - small) * (units / FACTOR**2)
    return np.array([enlarged(p, FACTOR)[top : top + height, left : left + width] for p in change])
