"""Short filters that make correlated noise nearly white, and that undo it."""

from dataclasses import dataclass

import numpy as np

from crfdask.kernels.filters import correlate_even
from crfdask.solver.noise.fields import cosines, smooth_power
from crfdask.solver.noise.model import Table
from crfdask.stored import as_tuples, stored

RADIUS = 6
# Frequencies with less than this share of the usual power are not raised all the way: what
# lies there is mostly rounding and picture.
_FLOOR = 0.015
_CAMERA_FLOOR = 0.2
# The solver leaves more of correlated noise than of white, so it is told of more.
_MARGIN = 1.4
_GRID = (np.arange(16) + 0.5) / 32


@stored("Whitening")
@dataclass(frozen=True)
class Whitening:
    """A filter that gives one plane white noise of unit variance, and its inverse.

    Each is a quarter of a kernel, in the form that `correlate_even` takes.
    """

    forward: Table
    backward: Table


def is_white(spectra: np.ndarray) -> bool:
    """Tell whether each of these 8×8 spectra is flat."""
    return bool((np.ptp(spectra, axis=(-2, -1)) <= 1e-6 * spectra.max(axis=(-2, -1))).all())


def design_whitening(spectrum: np.ndarray, *, camera: bool = False) -> Whitening:
    """Return the filters for noise with this 8×8 spectrum, which may be a colour camera's."""
    if is_white(spectrum):
        sigma = float(np.sqrt(spectrum.mean()))
        return Whitening(((0.25 / sigma,),), ((0.25 * sigma,),))
    usual = np.mean(spectrum**2) / np.mean(spectrum)
    shape = spectrum + (_CAMERA_FLOOR if camera else _FLOOR) * usual
    correlation = min(usual / spectrum.mean() - 1, 1)
    shape *= np.average(spectrum / shape, weights=spectrum) * _MARGIN**correlation
    waves = np.kron(*[cosines(_GRID, RADIUS + 1)] * 2)
    amplitude = np.sqrt(smooth_power(shape, _GRID, _GRID)).ravel()
    # The second is fitted to what the first really does, because noise stays where they differ.
    forward = _taps_that_undo(amplitude, waves)
    backward = _taps_that_undo(waves @ forward, waves)
    return Whitening(*(as_tuples(taps.reshape(RADIUS + 1, -1) / 4) for taps in (forward, backward)))


def _taps_that_undo(response: np.ndarray, waves: np.ndarray) -> np.ndarray:
    weighted = waves * response[:, None]
    return np.linalg.solve(np.einsum("fi,fj->ij", weighted, weighted), weighted.sum(axis=0))


def filtered(plane: np.ndarray, taps: Table | np.ndarray) -> np.ndarray:
    """Return a float32 plane filtered with a quarter of a kernel, mirrored at its edges."""
    quarter = np.array(taps, np.float32, order="C")
    short = [
        (0, max(side - size, 0)) for side, size in zip(quarter.shape, plane.shape, strict=True)
    ]
    if np.any(short):  # The kernel mirrors only once.
        return filtered(np.pad(plane, short, "symmetric"), taps)[: len(plane), : plane.shape[1]]
    out = np.empty(plane.shape, np.float32)
    row = np.empty(plane.shape[1] + 2 * quarter.shape[1], np.float32)
    correlate_even(out, np.ascontiguousarray(plane, np.float32), quarter, row)
    return out


def box_mean(plane: np.ndarray, radius: int) -> np.ndarray:
    """Return the mean of the square round each pixel."""
    taps = np.r_[0.5, np.ones(radius)][None] / (2 * (2 * radius + 1))
    return filtered(filtered(plane, taps), taps.T)
