"""Convolution, and its regularised inverse where only some of the blurred pixels are known."""

from collections.abc import Sequence

import numpy as np
from scipy import fft


class Blur:
    """Periodic convolution on a 2-D or 3-D grid, centred as in `scipy.ndimage.convolve`."""

    def __init__(self, psf: np.ndarray, shape: Sequence[int]) -> None:
        self.shape = tuple(shape)
        kernel = np.zeros(self.shape, np.float32)
        kernel[np.ix_(*(np.arange(size) - size // 2 for size in psf.shape))] = psf / psf.sum()
        self.response = fft.rfftn(kernel)
        self.power = np.abs(self.response) ** 2

    def filter(self, plane: np.ndarray, response: np.ndarray) -> np.ndarray:
        """Multiply a plane's spectrum by a response."""
        spectrum = fft.rfftn(plane)
        spectrum *= response
        return fft.irfftn(spectrum, self.shape, overwrite_x=True)

    def apply(self, plane: np.ndarray) -> np.ndarray:
        """Return Hx."""
        return self.filter(plane, self.response)

    def adjoint(self, plane: np.ndarray) -> np.ndarray:
        """Return Hᵀy."""
        return self.filter(plane, self.response.conj())

    def correct(
        self,
        estimate: np.ndarray,
        data: np.ndarray,
        unknown: np.ndarray,
        ridge: np.ndarray | float,
        steps: int,
    ) -> np.ndarray:
        """Return the x that minimises ‖y − Hx‖² over the known y, plus ridge · ‖x − estimate‖².

        The unknown y, at the flat indices ``unknown``, are solved for too, so that no false edge
        rings. ``data`` holds a guess at them, and receives a better one after ``steps`` steps.
        """
        spread = (self.power + ridge).astype(np.float32)
        weight = 1 / spread
        residual = data - self.apply(estimate)
        weighted = self.filter(residual, weight)
        scratch = np.zeros(self.shape, np.float32)

        def restricted(values: np.ndarray, response: np.ndarray) -> np.ndarray:
            scratch.ravel()[unknown] = values
            return self.filter(scratch, response)

        # Preconditioned conjugate gradients drive the weighted residual to zero where y is unknown.
        direction, before = np.zeros(len(unknown), np.float32), 1.0
        for _ in range(steps):
            slope = weighted.ravel()[unknown]
            descent = restricted(slope, spread).ravel()[unknown]
            size = float(np.sum(slope * descent, dtype=float))
            direction, before = descent + np.float32(size / before) * direction, size
            response = restricted(direction, weight)
            curvature = float(np.sum(direction * response.ravel()[unknown], dtype=float))
            if not (size > 0 and curvature > 0):
                break
            step = np.float32(size / curvature)
            data.ravel()[unknown] -= step * direction
            response *= step
            weighted -= response
        return estimate + self.adjoint(weighted)
