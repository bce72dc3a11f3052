"""Convolution, and its regularised inverse where only some of the blurred pixels are known."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from scipy import fft


class Blur:
    """Periodic convolution on a 2-D or 3-D grid, centred as in `scipy.ndimage.convolve`."""

    def __init__(self, psf: np.ndarray, shape: Sequence[int]) -> None:
        self.psf, self.shape = psf, tuple(shape)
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


class Rim:
    """The unknown pixels of a plane, and filters from them to themselves.

    Where they are only a frame round a large plane, two strips that hold it stand in for the plane.
    """

    def __init__(
        self,
        blur: Blur,
        unknown: np.ndarray,
        noise_power: Callable[[Sequence[int]], np.ndarray],
        reach: int,
    ) -> None:
        self.places = np.flatnonzero(unknown)
        self._parts: list[tuple] = []
        at, free = np.unravel_index(self.places, unknown.shape), np.ones(len(self.places), bool)
        for axis, size in enumerate(unknown.shape if unknown.ndim == 2 else ()):
            lines = np.asarray(unknown.all(axis=1 - axis))
            length = fft.next_fast_len(int(lines.sum()) + 2 * reach, real=True)
            first = int(np.flatnonzero(~lines).max(initial=0)) + 1 - reach
            moved = [(n - first) % size if i == axis else n for i, n in enumerate(at)]
            if 3 * length < size:
                shape = [length if i == axis else n for i, n in enumerate(unknown.shape)]
                inside = np.flatnonzero(moved[axis] < length)
                own = (
                    free[inside] & lines[at[axis][inside]] & (moved[axis][inside] < length - reach)
                )
                free[inside[own]] = False
                flat = np.ravel_multi_index([n[inside] for n in moved], shape)
                strip = Blur(blur.psf, shape)
                self._parts.append(
                    (strip, noise_power(shape), inside, flat, inside[own], flat[own])
                )
        if free.any():
            every = slice(None)
            self._parts = [(blur, noise_power(blur.shape), every, self.places, every, self.places)]

    def filters(self, ridge: float) -> list[Callable[[np.ndarray], np.ndarray]]:
        """Return the filters |H|² + ridge and its inverse."""
        spreads = [
            (blur.power + ridge * power).astype(np.float32) for blur, power, *_ in self._parts
        ]
        return [partial(self._filter, r) for r in (spreads, [1 / spread for spread in spreads])]

    def _filter(self, responses: Sequence[np.ndarray], values: np.ndarray) -> np.ndarray:
        out = np.empty_like(values)
        for (blur, _, inside, flat, own, at), response in zip(self._parts, responses, strict=True):
            plane = np.zeros(blur.shape, np.float32)
            plane.ravel()[flat] = values[inside]
            out[own] = blur.filter(plane, response).ravel()[at]
        return out


class Inverse:
    """The regularised inverse of a blur, for data that are NaN where they are unknown.

    Those are solved for too, so that no false edge rings.
    """

    def __init__(
        self,
        blur: Blur,
        data: np.ndarray,
        guess: np.ndarray,
        noise_power: Callable[[Sequence[int]], np.ndarray],
        reach: int,
    ) -> None:
        self._blur, self._data, self._power = blur, data, noise_power(blur.shape)
        self._rim = Rim(blur, np.isnan(data), noise_power, reach)
        data.ravel()[self._rim.places] = blur.apply(guess).ravel()[self._rim.places]

    def correct(self, estimate: np.ndarray, ridge: float, steps: int) -> np.ndarray:
        """Return the x that minimises ‖y − Hx‖² over the known y, plus ridge · ‖x − estimate‖².

        Each call takes `steps` steps towards the unknown y, from where the last one ended.
        """
        blur, data, unknown = self._blur, self._data, self._rim.places
        weight = (1 / (blur.power + ridge * self._power)).astype(np.float32)
        blurred = fft.rfftn(estimate)
        blurred *= blur.response

        def filtered_residual(response: np.ndarray) -> np.ndarray:
            spectrum = fft.rfftn(data)
            spectrum -= blurred
            spectrum *= response
            return fft.irfftn(spectrum, blur.shape, overwrite_x=True)

        # Preconditioned conjugate gradients drive the weighted residual to zero where y is unknown.
        slope, (spread, weigh) = (
            filtered_residual(weight).ravel()[unknown],
            self._rim.filters(ridge),
        )
        direction, before = np.zeros(len(unknown), np.float32), 1.0
        for _ in range(steps):
            descent = spread(slope)
            size = float(np.sum(slope * descent, dtype=float))
            direction, before = descent + np.float32(size / before) * direction, size
            response = weigh(direction)
            curvature = float(np.sum(direction * response, dtype=float))
            if not (size > 0 and curvature > 0):
                break
            step = np.float32(size / curvature)
            data.ravel()[unknown] -= step * direction
            slope -= step * response
        return estimate + filtered_residual(weight * blur.response.conj())


def ringing_distance(psf: np.ndarray, ridge: float, gain: float) -> int:
    """Return how far the regularised inverse of a 2-D blur rings, up to 1024 pixels.

    What lies further off, by rows or by columns, passes white noise with less than this `gain`.
    """
    side = 256
    while True:
        side = max(2 * side, fft.next_fast_len(2 * max(psf.shape)))
        blur, steps = Blur(psf, (side, side)), np.arange(side)
        energy = fft.irfftn(blur.response.conj() / (blur.power + ridge), blur.shape) ** 2
        rings = (np.bincount(np.minimum(steps, side - steps), energy.sum(axis)) for axis in (0, 1))
        distance = max(int(np.sum(np.cumsum(ring[::-1]) > gain**2)) for ring in rings)
        if distance < side // 3 or side >= 2048:
            return min(distance, 1024)
