"""Convolution, and its regularised inverse where only some of the blurred pixels are known."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import fft

from crfdask.solver.operations.deblur.margin import Filter, margins_of

_STRIPS_IN_PLANE = 3  # Two strips save time if more than so many would fit side by side.
_LONGEST_RINGING = 1024  # In pixels. It bounds the halo.


class Steps(NamedTuple):
    """How many steps a fit takes towards the unknown data."""

    in_margins: int
    """Beyond the edges of a plane, where a step settles all but the corners. 0 makes them gaps."""
    in_gaps: int
    """In all unknown places, if there are others, or if the blur is 3-D."""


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
    """The unknown pixels of a plane, and the filter from them to themselves.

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
        self._margins = margins_of(unknown)
        widths = {margin.axis: margin.width for margin in self._margins}
        inside = math.prod(size - widths.get(axis, 0) for axis, size in enumerate(unknown.shape))
        self._has_gaps = np.count_nonzero(~unknown) < inside
        self._parts: list[tuple] = []
        at, free = np.unravel_index(self.places, unknown.shape), np.ones(len(self.places), bool)
        for axis, size in enumerate(unknown.shape if unknown.ndim == 2 else ()):
            lines = np.asarray(unknown.all(axis=1 - axis))
            length = fft.next_fast_len(int(lines.sum()) + 2 * reach, real=True)
            first = int(np.flatnonzero(~lines).max(initial=0)) + 1 - reach
            moved = [(n - first) % size if i == axis else n for i, n in enumerate(at)]
            if _STRIPS_IN_PLANE * length < size:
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

    def solve(self, slope: np.ndarray, ridge: float, steps: Steps) -> np.ndarray:
        """Return about the values that 1 / (|H|² + ridge) filters to `slope`, which is used up."""
        spreads = [
            (blur.power + ridge * power).astype(np.float32) for blur, power, *_ in self._parts
        ]
        weigh = partial(self._filter, [1 / spread for spread in spreads])
        found = np.zeros_like(slope)
        if self._margins and steps.in_margins:
            count = 1 if self._has_gaps else steps.in_margins  # Steps in gaps settle corners too.
            _descend(found, slope, weigh, self._margins_solver(spreads), count)
        if self._has_gaps or not steps.in_margins:
            _descend(found, slope, weigh, partial(self._filter, spreads), steps.in_gaps)
        return found

    def _margins_solver(self, spreads: Sequence[np.ndarray]) -> Filter:
        """Return what solves each margin as if the other were known. It errs only near corners."""
        solvers = []
        for margin in self._margins:
            part = -margin.axis  # The rows' strip is first and the columns' last, if there are any.
            blur = self._parts[part][0]
            solvers.append(margin.solver(spreads[part], blur.shape[1], blur.psf.shape[margin.axis]))

        def solve(values: np.ndarray) -> np.ndarray:
            out = np.zeros_like(values)
            for margin, solver in zip(self._margins, solvers, strict=True):
                out[margin.pixels] += solver(values[margin.pixels])
            return out

        return solve

    def _filter(self, responses: Sequence[np.ndarray], values: np.ndarray) -> np.ndarray:
        out = np.empty_like(values)
        for (blur, _, inside, flat, own, at), response in zip(self._parts, responses, strict=True):
            plane = _placed(values[inside], flat, blur.shape)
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
        self._blur, self._power = blur, noise_power(blur.shape)
        self._rim = Rim(blur, np.isnan(data), noise_power, reach)
        data.ravel()[self._rim.places] = blur.apply(guess).ravel()[self._rim.places]
        self._data_spectrum = fft.rfftn(data)

    def correct(self, estimate: np.ndarray, ridge: float, steps: Steps) -> np.ndarray:
        """Return the x that minimises ‖y − Hx‖² over the known y, plus ridge · ‖x − estimate‖².

        Each call takes `steps` towards the unknown y, from where the last one ended.
        """
        blur, unknown = self._blur, self._rim.places
        weight = (1 / (blur.power + ridge * self._power)).astype(np.float32)
        residual = fft.rfftn(estimate)
        residual *= blur.response
        np.subtract(self._data_spectrum, residual, out=residual)
        # The unknown y are right where the weighted residual is zero.
        slope = fft.irfftn(residual * weight, blur.shape, overwrite_x=True).ravel()[unknown]
        change = fft.rfftn(_placed(self._rim.solve(slope, ridge, steps), unknown, blur.shape))
        self._data_spectrum -= change
        residual -= change
        del change
        residual *= weight * blur.response.conj()
        return estimate + fft.irfftn(residual, blur.shape, overwrite_x=True)


def _placed(values: np.ndarray, places: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    plane = np.zeros(shape, np.float32)
    plane.ravel()[places] = values
    return plane


def _descend(
    found: np.ndarray, slope: np.ndarray, apply: Filter, precondition: Filter, steps: int
) -> None:
    """Add to `found` by conjugate gradients, and take from `slope` what `apply` makes of that."""
    direction, before = np.zeros_like(slope), 1.0
    for _ in range(steps):
        descent = precondition(slope)
        size = float(np.sum(slope * descent, dtype=float))
        direction, before = descent + np.float32(size / before) * direction, size
        response = apply(direction)
        curvature = float(np.sum(direction * response, dtype=float))
        if not (size > 0 and curvature > 0):
            break
        step = np.float32(size / curvature)
        found += step * direction
        slope -= step * response


def ringing_distance(psf: np.ndarray, ridge: float, gain: float) -> int:
    """Return how far the regularised inverse of a 2-D blur rings, up to a limit.

    What lies further off, by rows or by columns, passes white noise with less than this `gain`.
    """
    side = 256
    while True:
        side = max(2 * side, fft.next_fast_len(2 * max(psf.shape)))
        blur, steps = Blur(psf, (side, side)), np.arange(side)
        energy = fft.irfftn(blur.response.conj() / (blur.power + ridge), blur.shape) ** 2
        rings = (np.bincount(np.minimum(steps, side - steps), energy.sum(axis)) for axis in (0, 1))
        distance = max(int(np.sum(np.cumsum(ring[::-1]) > gain**2)) for ring in rings)
        if distance < side // 3 or side >= 2 * _LONGEST_RINGING:
            return min(distance, _LONGEST_RINGING)
