"""What the solver sees of a JPEG: each coefficient lay within half a step of the decoded one."""

import numpy as np

from crfdask.solver.crf.observation import Target
from crfdask.solver.crf.presets import Schedule
from crfdask.solver.crf.stage import Stage
from crfdask.solver.image.quantisation import ORDERS, YCBCR, BlockCosines, Quantisation, mixed
from crfdask.solver.image.region import Region
from crfdask.solver.noise.whitening import box_mean, filtered
from crfdask.solver.operations.denoise.observation import Noisy

# The figures below were fitted with the table `denoise-balanced-jpeg`, at qualities 10 to 90.
# In steps. The mean of what is likely within the limits stays short of them.
_LIMIT = 0.42
_SUBSAMPLED_LIMIT = 1.0  # A decoder interpolates such chroma, which blurs where its limits lie.
# The share of a small change that is kept: between the stages, and at the end.
_SLOPE, _LAST_SLOPE = 1.5, 0.8
# A block's error grows with the coarse steps, and with the steps of its coefficients that are not
# zero. This is its variance in grey levels squared, where both have the usual size.
_USUAL_VARIANCE, _USUAL_STEP = 250, 20
_POWER_OF_STEP, _POWER_OF_KEPT, _LEAST_KEPT = 1.73, 0.73, 0.054
_MOST_VARIANCE = 0.2  # Of the mean square of all steps. It matters only near quality 100.
_LEVEL_RADIUS = 3  # Half a patch.
# Undoes the blur with which libjpeg doubles chroma, as half a row of `filtered`'s taps.
_SHARPENING = np.array([[0.68, 0, -0.18]]) / 2
LOOKS_ROUND = _LEVEL_RADIUS + _SHARPENING.size
"""How far the observation looks beyond a pixel's own block, before the first stage."""


def error_variance(steps: np.ndarray, kept: np.ndarray | float = 0) -> np.ndarray:
    """Return a block's error, given the mean square of the steps that it has kept, zeros as 0."""
    coarse = np.mean(np.square(steps)[ORDERS <= 2])
    size = _USUAL_VARIANCE * (coarse / _USUAL_STEP**2) ** (_POWER_OF_STEP / 2)
    variance = size * (kept / coarse + _LEAST_KEPT) ** _POWER_OF_KEPT
    return np.minimum(variance, _MOST_VARIANCE * np.mean(np.square(steps)))


class Quantised(Noisy):
    """The observation model y = decode(round(code(x))), on the bands of one tile in grey levels.

    The solver's planes are luma and chroma, or the one band. `strength` scales the error.
    """

    def __init__(
        self,
        bands: np.ndarray,
        quantisation: Quantisation,
        strength: float,
        wanted: np.ndarray,
        region: Region,
        schedule: Schedule,
    ) -> None:
        self.reach, self._slack = quantisation.reach, max(strength, 1)
        self._blocks = [quantisation.blocks(n, region.origin) for n in range(len(bands))]
        self.to_planes = YCBCR if len(bands) == 3 else np.eye(1)
        coding = self.to_planes if quantisation.is_ycbcr else np.eye(len(bands))
        # Rounded, so that the kernels can skip the shares that are zero.
        self._from_components = (self.to_planes @ np.linalg.inv(coding)).round(12)
        components = mixed(coding, bands)
        for plane, blocks in zip(components, self._blocks, strict=True):
            for size, taps in zip(blocks.cell, (_SHARPENING.T, _SHARPENING), strict=True):
                if size == 2:
                    np.copyto(plane, sharp := filtered(plane, taps), where=~np.isnan(sharp))
        level = np.array(list(map(_level, components, self._blocks)))
        level = mixed((strength * self._from_components) ** 2, level)
        super().__init__(mixed(self._from_components, components), level, wanted, region, schedule)

    def target(self, estimate: np.ndarray, stage: Stage, index: int) -> Target:
        if index:
            self.hold(estimate, _SLOPE)
        return super().target(estimate, stage, index)

    def hold(self, estimate: np.ndarray, slope: float = _LAST_SLOPE) -> None:
        """Bring an estimate within the limits, in place, and softly."""
        canvas, to_components = self.canvas, np.linalg.inv(self._from_components)
        box = canvas.border, canvas.border, canvas.height, canvas.width
        for number, blocks in enumerate(self._blocks):
            limit = self._slack * (_LIMIT if max(blocks.cell) == 1 else _SUBSAMPLED_LIMIT)
            mixing = to_components[number], self._from_components[:, number]
            blocks.hold(estimate, self.data, box, mixing, limit, slope)


def _level(plane: np.ndarray, blocks: BlockCosines) -> np.ndarray:
    """Return the variance of the error round each pixel of one component."""
    is_kept = np.abs(blocks.of(plane)) > 0.5
    is_kept[0] = True
    kept = mixed(blocks.steps[None] ** 2 / len(is_kept), is_kept)[0]
    # An error that a cell's pixels share counts once for each.
    variance = error_variance(blocks.steps, kept.astype(float)) * np.prod(blocks.cell)
    return box_mean(blocks.spread(variance.astype(np.float32), plane.shape), _LEVEL_RADIUS)
