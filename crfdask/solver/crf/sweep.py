"""The steps of one stage, bound to their kernels and shared among threads."""

import contextlib
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from crfdask.kernels.filters import sum_squares
from crfdask.kernels.fit import Settings
from crfdask.kernels.groups import Workspace, restore_groups
from crfdask.kernels.images import average_patches
from crfdask.kernels.matching import Matcher
from crfdask.kernels.patches import RUN
from crfdask.kernels.shortcut import settle_easy_groups
from crfdask.kernels.uneven import restore_uneven_groups
from crfdask.solver.crf.canvas import Canvas, References
from crfdask.solver.crf.observation import Observation, Target
from crfdask.solver.crf.stage import Stage

_Tool = TypeVar("_Tool")
_UNIFORM = np.empty(0, np.float32)


class Groups(NamedTuple):
    """The matched groups of a strip, as (batch, member, lane), and how many are real."""

    members: np.ndarray
    size: int


class Strip:
    """References that are matched when first asked for, so that their pixels are in the cache."""

    def __init__(self, match: Callable[[], Groups], keep: bool) -> None:
        self._groups: Groups | Callable[[], Groups] = match
        self._keep = keep

    def groups(self) -> Groups:
        """Return the group of each reference."""
        found = self._groups if isinstance(self._groups, Groups) else self._groups()
        if self._keep:
            self._groups = found
        return found


class Sweeps(contextlib.AbstractContextManager["Sweeps"]):
    """Takes the stages over a tile in strips. The order of the sums never depends on `threads`."""

    def __init__(self, observation: Observation, stages: Sequence[Stage], threads: int) -> None:
        self._observation, self._stages = observation, stages
        self._pool = ThreadPoolExecutor(threads)
        self._each = self._pool.map if threads > 1 else map
        self.canvas = observation.canvas
        self.sums = np.zeros((2, *self.canvas.shape), np.float32)

    def __exit__(self, *exception: object) -> None:
        self._pool.shutdown()

    def over_references(
        self, index: int, match: Callable[[References], Groups]
    ) -> list[list[Strip]]:
        """Return the groups of a stage, in the rounds of `Canvas.references`."""
        observation, (stage, *later) = self._observation, self._stages[index:]
        # Each stage needs less of the halo than the one before.
        margin = sum(other.reach + observation.reach for other in later)
        planes = sum(other.plane_reach + observation.reach for other in later)
        rounds = observation.canvas.references(stage, index, (margin, planes), observation.wanted)
        keep = bool(later) and not later[0].rematch
        return [[Strip(partial(match, strip), keep) for strip in strips] for strips in rounds]

    def over_groups(self, rounds: list[list[Strip]], step: Callable[[Groups], None]) -> None:
        """Apply a step to every group."""
        for strips in rounds:
            list(self._each(lambda strip: step(strip.groups()), strips))


class StageWork:
    """The steps of one stage, bound to their kernels."""

    def __init__(
        self,
        stage: Stage,
        prior: str,
        estimate: np.ndarray,
        target: Target,
        canvas: Canvas,
        sums: np.ndarray,
    ) -> None:
        stage = replace(stage, depth=min(stage.depth, canvas.planes), plane_stride=1)
        self._canvas, step = canvas, canvas.rows * canvas.pitch
        self._stage, self._estimate, self._target = stage, estimate, target
        self._total, self._weight = sums
        keep, same = stage.keep or stage.group, target.planes is estimate and not stage.softness
        self.settings = _kernel_settings(stage, prior, target, keep, same, step)
        keep = stage.keep_in_chroma or keep
        self._chroma = _kernel_settings(stage, prior, target, keep, same, step)
        self._side = np.kaiser(stage.patch, stage.taper).astype(np.float32)
        self._taper = np.pad(np.outer(self._side, self._side), ((0, 0), (0, -stage.patch % RUN)))
        self._per_thread = threading.local()
        self._guide = estimate[0]
        if stage.rematch and stage.match_step > 1:
            self._guide = np.empty_like(self._guide)
            sum_squares(self._guide, estimate[0])

    def _tool(self, make: Callable[..., _Tool], *arguments: object) -> _Tool:
        """Return this thread's own ``make(*arguments)``, with its buffers."""
        tools = vars(self._per_thread).setdefault("tools", {})
        if arguments not in tools:
            tools[arguments] = make(*arguments)
        return tools[arguments]

    def match(self, references: References) -> Groups:
        """Find the group of each reference patch."""
        stage, step = self._stage, self.settings.plane_step
        sizes = stage.patch, stage.group, stage.window, stage.depth, stage.nearby_planes, step
        matcher = self._tool(Matcher, *map(int, sizes), stage.match_step > 1)
        return Groups(matcher(self._guide, *references), len(references.corners))

    def fit_and_update(self, groups: Groups) -> None:
        """Fit a prior to each group in each plane, and add its updated patches to the sums."""
        target = self._target
        for band, estimate in enumerate(self._estimate):
            settings = self._chroma if band else self.settings
            space = self._tool(Workspace, settings)
            tools = settings, space.buffers, space.staging, self._taper
            planes = estimate, target.planes[band]
            sums = self._total[band], self._weight[band].ravel()
            if target.pixel_variance is not None:
                restore_uneven_groups(*tools, *groups, *planes, target.pixel_variance[band], sums)
                continue
            level = _UNIFORM if target.level is None else target.level[band].ravel()
            hard = groups
            if self._stage.has_shortcuts:
                members = np.empty_like(groups.members)
                own = settings, space.buffers, space.of_one_group, self._taper
                hard = Groups(
                    members, settle_easy_groups(*own, *groups, planes, level, sums, members)
                )
            restore_groups(*tools, *hard, *planes, level, sums)

    def aggregate(self) -> None:
        """Make the weighted mean of the updated patches the new estimate."""
        rows = np.empty((2, self._estimate.shape[-1]), np.float32)
        at_corner = self._weight.reshape(len(self._weight), self._canvas.planes, -1)
        for plane in reversed(range(self._canvas.planes)):
            for earlier in range(max(plane - self._stage.depth + 1, 0), plane):
                at_corner[:, plane] += at_corner[:, earlier]
        arrays = (self._estimate, self._target.planes, self._total, self._weight)
        for planes in zip(*arrays, strict=True):
            average_patches(*planes, self._side, np.float32(self._stage.gain), rows)


def _kernel_settings(
    stage: Stage, prior: str, target: Target, keep: int, same: bool, plane_step: int
) -> Settings:
    pixels = int(stage.patch**2 * stage.depth)
    uneven = target.pixel_variance is not None
    return Settings(
        patch=int(stage.patch),
        depth=int(stage.depth),
        pixels=pixels,
        plane_step=int(plane_step),
        group=int(stage.group),
        keep=int(keep),
        pixel_space=_pixel_space_is_cheaper(pixels, stage.group, keep, same, uneven),
        target_is_estimate=same,
        variance=float(target.variance),
        recentre=float(stage.recentre),
        weight_power=float(stage.weight_power),
        weight_by_patch=float(stage.weight_by_patch),
        weight_decay=float(stage.weight_decay),
        softness=float(stage.softness),
        self_weight=float(stage.self_weight),
        gamma_shape=float(stage.gamma_shape) if prior == "gsm" else 0.0,
        flat_below=float(stage.flat_below),
        flat_rank=float(stage.flat_rank),
        clear_above=float(stage.clear_above or np.inf),
    )


def _pixel_space_is_cheaper(pixels: int, group: int, keep: int, same: bool, uneven: bool) -> bool:
    """Compare the multiply-adds of the two forms of the update."""
    if uneven:
        return bool(pixels**3 < group**2 * (3 * pixels + group))
    in_pixels = pixels**2 * (group / 2 + keep + pixels / 2)
    solve = group**2 / 6 if same else keep * (pixels + group)
    in_group = group * (group * pixels / 2 + group**2 / 3 + keep * pixels + solve)
    return bool(in_pixels < in_group)
