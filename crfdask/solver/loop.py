"""The solver's loop: match, fit, update and aggregate, stage after stage."""

from __future__ import annotations

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from crfdask.kernels.fit import Settings
from crfdask.kernels.groups import Workspace, restore_groups
from crfdask.kernels.images import average_patches
from crfdask.kernels.matching import Matcher
from crfdask.kernels.patches import RUN
from crfdask.kernels.uneven import restore_uneven_groups
from crfdask.solver.canvas import Canvas
from crfdask.solver.stage import Stage

_UNIFORM = np.empty(0, np.float32)


class Groups(NamedTuple):
    """The matched groups of a strip, as (batch, member, lane), and how many are real."""

    members: np.ndarray
    size: int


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
    """

    planes: np.ndarray
    variance: float
    level: np.ndarray | None = None
    pixel_variance: np.ndarray | None = None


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


def solve(
    observation: Observation, stages: Sequence[Stage], prior: str, threads: int = 1
) -> np.ndarray:
    """Run the stages. The result is on the canvas, and valid in its region's core."""
    canvas = observation.canvas
    estimate = observation.start()
    sums = np.zeros((2, *canvas.shape), np.float32)
    rounds: list[list[Any]] = []
    with ThreadPoolExecutor(threads) as pool:
        each: Any = pool.map if threads > 1 else map
        for index, stage in enumerate(stages):
            later = stages[index + 1 :]
            work = StageWork(
                stage, prior, estimate, observation.target(estimate, stage, index), sums
            )
            # Each stage needs less of the halo than the one before.
            margin = sum(other.reach + observation.reach for other in later)
            step: Any = work.fit_and_update
            if stage.rematch:
                rounds = canvas.references(stage, index, margin, observation.wanted)
                if later and not later[0].rematch:
                    rounds = [list(each(work.match, strips)) for strips in rounds]
                else:
                    step = work.match_fit_and_update
            for strips in rounds:
                list(each(step, strips))
            work.aggregate()
    return estimate


class StageWork:
    """The steps of one stage, bound to their kernels."""

    def __init__(
        self, stage: Stage, prior: str, estimate: np.ndarray, target: Target, sums: np.ndarray
    ) -> None:
        self._stage, self._estimate, self._target = stage, estimate, target
        self._total, self._weight = sums
        keep, same = stage.keep or stage.group, target.planes is estimate and not stage.softness
        self.settings = _kernel_settings(stage, prior, target, keep, same)
        self._chroma = _kernel_settings(stage, prior, target, stage.keep_in_chroma or keep, same)
        self._side = np.kaiser(stage.patch, stage.taper).astype(np.float32)
        self._taper = np.pad(np.outer(self._side, self._side), ((0, 0), (0, -stage.patch % RUN)))
        self._per_thread = threading.local()

    def _tool(self, make: Callable[..., Any], *arguments: Any) -> Any:
        """Return this thread's own ``make(*arguments)``, with its buffers."""
        tools = vars(self._per_thread).setdefault("tools", {})
        if arguments not in tools:
            tools[arguments] = make(*arguments)
        return tools[arguments]

    def match(self, references: np.ndarray) -> Groups:
        """Find the group of each reference patch."""
        guide = self._estimate[0]
        sizes = (self._stage.patch, self._stage.group, self._stage.window, guide.shape[1])
        return Groups(self._tool(Matcher, *map(int, sizes))(guide, references), len(references))

    def fit_and_update(self, groups: Groups) -> None:
        """Fit a prior to each group in each plane, and add its updated patches to the sums."""
        target = self._target
        for band, estimate in enumerate(self._estimate):
            if target.pixel_variance is not None:
                restore, level = restore_uneven_groups, target.pixel_variance[band]
            else:
                restore = restore_groups
                level = _UNIFORM if target.level is None else target.level[band].ravel()
            settings = self._chroma if band else self.settings
            space = self._tool(Workspace, settings)
            restore(
                *(settings, space.buffers, space.staging, self._taper, *groups),
                *(estimate, target.planes[band], level),
                *(self._total[band], self._weight[band].ravel()),
            )

    def match_fit_and_update(self, references: np.ndarray) -> None:
        """Do both steps while a strip's pixels are still in the cache."""
        self.fit_and_update(self.match(references))

    def aggregate(self) -> None:
        """Make the weighted mean of the updated patches the new estimate."""
        rows = np.empty((2, self._estimate.shape[-1]), np.float32)
        arrays = (self._estimate, self._target.planes, self._total, self._weight)
        for planes in zip(*arrays, strict=True):
            average_patches(*planes, self._side, np.float32(self._stage.gain), rows)


def _kernel_settings(stage: Stage, prior: str, target: Target, keep: int, same: bool) -> Settings:
    uneven = target.pixel_variance is not None
    return Settings(
        patch=int(stage.patch),
        group=int(stage.group),
        keep=int(keep),
        pixel_space=_pixel_space_is_cheaper(stage.patch**2, stage.group, keep, same, uneven),
        target_is_estimate=same,
        variance=float(target.variance),
        recentre=float(stage.recentre),
        weight_power=float(stage.weight_power),
        weight_by_patch=float(stage.weight_by_patch),
        weight_decay=float(stage.weight_decay),
        softness=float(stage.softness),
        self_weight=float(stage.self_weight),
        gamma_shape=float(stage.gamma_shape) if prior == "gsm" else 0.0,
    )


def _pixel_space_is_cheaper(pixels: int, group: int, keep: int, same: bool, uneven: bool) -> bool:
    """Compare the multiply-adds of the two forms of the update."""
    if uneven:
        return bool(pixels**3 < group**2 * (3 * pixels + group))
    in_pixels = pixels**2 * (group / 2 + keep + pixels / 2)
    solve = group**2 / 6 if same else keep * (pixels + group)
    in_group = group * (group * pixels / 2 + group**2 / 3 + keep * pixels + solve)
    return bool(in_pixels < in_group)
