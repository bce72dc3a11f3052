"""The solver's loop: match, fit, update and aggregate, stage after stage."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from crfdask.kernels.fit import Settings
from crfdask.kernels.groups import Workspace, restore_groups
from crfdask.kernels.images import average_patches
from crfdask.kernels.matching import Matcher
from crfdask.kernels.patches import RUN
from crfdask.solver.canvas import Canvas
from crfdask.solver.stage import Stage

_STRIP = 2048  # References matched at a time, so that their pixels are still in the cache.
_UNIFORM = np.empty(0, np.float32)

Groups = tuple[np.ndarray, int]


@dataclass
class Target:
    """What the data say about the image at one stage. All arrays are on the canvas.

    Attributes
    ----------
    planes : ndarray
        The image that the patches are pulled towards. It may be the estimate itself.
    variance : float
        The variance of its error.
    level : ndarray, optional
        A factor on that variance for each band and patch, at the patch's first pixel.
    pixel_variance : ndarray, optional
        A variance for each band and pixel, which gives each patch a system of its own.
    guide : ndarray, optional
        The plane to match on, if not the estimate's first band.
    """

    planes: np.ndarray
    variance: float
    level: np.ndarray | None = None
    pixel_variance: np.ndarray | None = None
    guide: np.ndarray | None = None


class Observation(Protocol):
    """How the data were made from the image: with noise, with gaps or with blur."""

    canvas: Canvas
    wanted: np.ndarray | None
    """The pixels that need groups, or None for all."""
    reach: int
    """How far `target` looks round each pixel."""

    def start(self) -> np.ndarray:
        """Return the first estimate, on the canvas."""

    def target(self, estimate: np.ndarray, stage: Stage, index: int) -> Target:
        """Combine the estimate with the data. It may change the estimate in place."""


def solve(observation: Observation, stages: Sequence[Stage], prior: str) -> np.ndarray:
    """Run the stages. The result is on the canvas, and valid in its region's core."""
    canvas = observation.canvas
    estimate = observation.start()
    total, weight = np.zeros(canvas.shape, np.float32), np.zeros(canvas.shape, np.float32)
    held: list[Groups] = []
    for index, stage in enumerate(stages):
        later = stages[index + 1 :]
        target = observation.target(estimate, stage, index)
        update = _GroupUpdate(stage, prior, estimate, target)
        strips: Iterator[Groups] | list[Groups] = held
        if stage.rematch:
            # Each stage needs less of the halo than the one before.
            margin = sum(other.reach + observation.reach for other in later)
            references = canvas.references(stage, index, margin, observation.wanted)
            strips = _match(
                estimate[0] if target.guide is None else target.guide, references, stage
            )
            if later and not later[0].rematch:
                strips = held = list(strips)
        for groups in strips:
            for band in range(canvas.bands):
                update.add(groups, band, total[band], weight[band])
        for band in range(canvas.bands):
            update.aggregate(band, total[band], weight[band])
    return estimate


def _match(guide: np.ndarray, references: np.ndarray, stage: Stage) -> Iterator[Groups]:
    matcher = Matcher(stage.patch, stage.group, stage.window, guide.shape[1])
    for start in range(0, len(references), _STRIP):
        strip = references[start : start + _STRIP]
        yield matcher(guide, strip), len(strip)


class _GroupUpdate:
    """One stage's fit, update and aggregation, bound to its kernels."""

    def __init__(self, stage: Stage, prior: str, estimate: np.ndarray, target: Target) -> None:
        self._stage, self._estimate, self._target = stage, estimate, target
        keep, same = int(stage.keep or stage.group), target.planes is estimate
        self._settings = Settings(
            patch=int(stage.patch),
            group=int(stage.group),
            keep=keep,
            pixel_space=_pixel_space_is_cheaper(stage.patch**2, stage.group, keep, same),
            target_is_estimate=same,
            variance=float(target.variance),
            recentre=float(stage.recentre),
            weight_power=float(stage.weight_power),
            weight_by_patch=float(stage.weight_by_patch),
            weight_decay=float(stage.weight_decay),
            gamma_shape=float(stage.gamma_shape) if prior == "gsm" else 0.0,
        )
        self._workspace = Workspace(self._settings)
        self._side = np.kaiser(stage.patch, stage.taper).astype(np.float32)
        self._taper = np.pad(np.outer(self._side, self._side), ((0, 0), (0, -stage.patch % RUN)))

    def add(self, groups: Groups, band: int, total: np.ndarray, weight: np.ndarray) -> None:
        target, space = self._target, self._workspace
        level = _UNIFORM if target.level is None else target.level[band].ravel()
        restore_groups(
            *(self._settings, space.buffers, space.staging, self._taper, *groups),
            *(self._estimate[band], target.planes[band], level, total, weight.ravel()),
        )

    def aggregate(self, band: int, total: np.ndarray, weight: np.ndarray) -> None:
        rows = np.empty((2, total.shape[1]), np.float32)
        planes = (self._estimate[band], self._target.planes[band], total, weight)
        average_patches(*planes, self._side, np.float32(self._stage.gain), rows)


def _pixel_space_is_cheaper(pixels: int, group: int, keep: int, same: bool) -> bool:
    """Compare the multiply-adds of the two forms of the update."""
    in_pixels = pixels**2 * (group / 2 + keep + pixels / 2)
    solve = group**2 / 6 if same else keep * (pixels + group)
    in_group = group * (group * pixels / 2 + group**2 / 3 + keep * pixels + solve)
    return bool(in_pixels < in_group)
