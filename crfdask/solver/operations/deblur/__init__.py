"""The operation ``deblur``."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from crfdask.errors import InputError
from crfdask.options import NUMBERS, PATH, ValueType, list_of, one_of
from crfdask.solver import tables
from crfdask.solver.bands import choose_basis, known_values
from crfdask.solver.noise import relative_variance
from crfdask.solver.operations.deblur.blur import ringing_distance
from crfdask.solver.operations.deblur.deblurrer import Deblurrer
from crfdask.solver.operations.deblur.psf import checked_psf
from crfdask.solver.presets import Schedule
from crfdask.solver.request import BLANKS, Request
from crfdask.solver.tile import ImageKind, Tile
from crfdask.solver.units import Units
from crfdask.stored import as_tuples, stored

# In grey levels. No PSF is known exactly, and with no noise at all the inverse has no bound.
_LEAST_SIGMA = 0.1
# In grey levels: the noise that may come from beyond the halo. A seam is under a quarter of it.
_SEAM = 0.2
_ROUNDING_SIGMA = 12**-0.5
_ROWS = ValueType(
    "rows of numbers",
    lambda v: isinstance(v, np.ndarray) or list_of("", NUMBERS | list_of("", NUMBERS)).accepts(v),
)


@stored("Request", "deblur")
@dataclass(frozen=True, kw_only=True)
class Deblur(Request):
    """Undo the blur ``psf``, which is given as a name or as rows of weights."""

    operation = "deblur"
    change_caption = "Before minus after, amplified. Edges show where they were sharpened."
    keys: ClassVar = {"psf": PATH | _ROWS, "smooth_blanks": one_of(*BLANKS)}

    psf: Any = ()

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set("psf", checked_psf(self.psf))
        if np.ndim(self.psf) == 3 and self.along in (None, "auto"):
            self._set("along", "z")
        if (np.ndim(self.psf) == 3) != (self.along in ("z", "t")):
            raise InputError(
                "deblur works across planes only with a 3-D psf, such as gaussian:2,1,1, and "
                "always with one. Change the psf, or leave out along and stack_axis."
            )

    def check(self, kind: ImageKind, shape: Sequence[int]) -> None:
        if np.ndim(self.psf) == 3 and not kind.lead:
            raise InputError("psf is 3-D, and the image has no Z axis. Give a 2-D psf.")
        super().check(kind, shape)
        rows, columns = np.shape(self.psf)[-2:]
        if rows > shape[-2] or columns > shape[-1]:
            raise InputError(
                f"psf ({rows}×{columns}) is larger than the image ({shape[-2]}×{shape[-1]}). "
                "Crop it to its bright part, and check that the two are not swapped."
            )

    def prepare(self, kind: ImageKind, sample: Sequence[Tile]) -> Deblurrer:
        units = Units.measure(self, kind, sample)
        sigma = max(units.sigma * _noisier_parts(units, kind, sample), _LEAST_SIGMA)
        if np.dtype(kind.dtype).kind != "f":
            sigma = max(sigma, _ROUNDING_SIGMA / float(np.mean(units.basis.scale)))
        psf = as_tuples(_trimmed(np.array(self.psf)))
        preset = self.preset
        name = preset
        if np.ndim(psf) == 3:
            name = f"{'balanced' if preset == 'paper' else preset}-stack"
        stages = tables.load(f"deblur-{name}") if isinstance(preset, str) else preset
        ridge = min(s.pull * sigma**2 / (s.variance + s.noise_factor * sigma**2) for s in stages)
        ringing = ringing_distance(np.array(psf), ridge, _SEAM / sigma) if np.ndim(psf) == 2 else 0
        schedule = Schedule(tuple(stages), self.prior or "gaussian")
        noise, blanks = units.noise, self.blanks_to_smooth(kind, units.noise)
        scale = [one * self.strength for one in noise.band_sigmas]
        if blanks == "none" or np.ndim(psf) == 3 or not all(scale):
            return Deblurrer(schedule, units, psf, sigma, ringing)
        basis = choose_basis(kind, scale, sample, opponent=noise.opponent)
        return Deblurrer(schedule, units, psf, sigma, ringing, blanks, basis)

    def own_settings(self) -> list[tuple[str, str]]:
        return [("Blur", f"A kernel of {'×'.join(map(str, np.shape(self.psf)))} pixels")]


def _noisier_parts(units: Units, kind: ImageKind, sample: Sequence[Tile]) -> float:
    """Return the factor on sigma that covers most of the image.

    One level serves a whole Fourier solve, and too low a level amplifies the noise.
    """
    values = known_values(sample, kind)[:, None]
    if not values.size:
        return 1.0
    basis = units.basis
    bands = basis.normalise(values, np.zeros(values.shape, bool))
    variances = relative_variance(units.noise, bands, basis.offset, basis.scale)
    return max(float(np.sqrt(np.quantile(variances, 0.9))), 1.0)


def _trimmed(psf: np.ndarray) -> np.ndarray:
    """Drop an empty border, such as a PSF's picture has, without moving the centre."""
    for axis in range(psf.ndim):
        offsets = np.unique(np.nonzero(psf)[axis]) - psf.shape[axis] // 2
        centre, half = psf.shape[axis] // 2, np.abs(offsets).max()
        psf = psf.take(range(centre - half, min(centre + half + 1, psf.shape[axis])), axis)
    return psf / psf.sum()
