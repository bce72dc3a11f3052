"""How the data were made from the image: the part of the model that each operation supplies."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from crfdask.solver.crf.canvas import Canvas
from crfdask.solver.crf.stage import Stage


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
