"""What the solver sees of noisy planes."""

import numpy as np

from crfdask.kernels.images import blend
from crfdask.solver.crf.canvas import Canvas
from crfdask.solver.crf.observation import Target
from crfdask.solver.crf.presets import Schedule
from crfdask.solver.crf.stage import Stage
from crfdask.solver.image.region import Region


class Noisy:
    """The observation model y = x + noise, on planes whose noise is white.

    Its variance is ``level`` at each pixel, or else 1.
    """

    reach = 0

    def __init__(
        self,
        planes: np.ndarray,
        level: np.ndarray | None,
        known: np.ndarray,
        region: Region,
        schedule: Schedule,
    ) -> None:
        self.canvas = Canvas(planes.shape, region, schedule.stages)
        self.data = self.canvas.pad(planes)
        self.wanted = None if known.all() else known
        self._blended: np.ndarray | None = None
        self._level = self.level = None
        if level is not None:
            # With room at the end, so that a view can start at any patch's centre.
            spare = schedule.largest_patch * self.canvas.pitch
            self._level = np.ones(self.data.size + spare, np.float32)
            self.level = self._level[:-spare].reshape(self.data.shape)
            self.canvas.inside(self.level)[...] = level

    def start(self) -> np.ndarray:
        return self.data.copy()

    def target(self, estimate: np.ndarray, stage: Stage, index: int) -> Target:
        level = None
        if self._level is not None:
            centre = stage.patch // 2 * (self.canvas.pitch + 1)
            level = self._level[centre : centre + estimate.size].reshape(estimate.shape)
        if index == 0:
            return Target(estimate, stage.variance, level)
        if stage.blend == 0:
            return Target(self.data, stage.variance, level)
        if self._blended is None:
            self._blended = np.empty_like(estimate)
        blend(self._blended.ravel(), self.data.ravel(), estimate.ravel(), np.float32(stage.blend))
        return Target(self._blended, stage.variance, level)
