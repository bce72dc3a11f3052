"""The grey level: the unit in which the schedules for inpainting and deblurring are written."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from crfdask.solver.crf.canvas import Canvas
from crfdask.solver.image.tile import ImageKind, Tile
from crfdask.solver.noise import NoiseModel, noise_for, relative_variance, varies_with_intensity
from crfdask.solver.steps.request import Request
from crfdask.solver.values.bands import Basis, choose_basis
from crfdask.stored import stored

# The middle 99 % of an ordinary 8-bit photograph spans about this many levels.
_USUAL_SPAN = 210


@stored("Units")
@dataclass(frozen=True)
class Units:
    """A basis in which the image spans about 0..255 and all bands are equally noisy.

    Attributes
    ----------
    sigma : float
        The noise in those units, with the strength applied.
    """

    noise: NoiseModel
    basis: Basis
    sigma: float

    @classmethod
    def measure(cls, request: Request, kind: ImageKind, sample: Sequence[Tile]) -> Self:
        """Measure the contrast and, unless the request gives it, the noise."""
        noise = noise_for(request.sigma, kind, sample)
        scale = grey_levels(sample, kind)
        sigmas = np.array(noise.band_sigmas) * request.strength
        noisy, sigma = sigmas > 0, 0.0
        if noisy.any():
            sigma = float(np.mean((scale[noisy] / sigmas[noisy]) ** 2) ** -0.5)
            scale[noisy] = sigmas[noisy] / sigma
        return cls(noise, choose_basis(kind, scale.tolist(), sample), sigma)

    def relative_variance(self, bands: np.ndarray, canvas: Canvas) -> np.ndarray | np.float32:
        """Return the noise variance on the canvas in units of σ², given roughly clean bands."""
        if not (self.sigma and varies_with_intensity(self.noise)):
            return np.float32(1)
        rows = bands.reshape(len(bands), -1, bands.shape[-1])
        variance = relative_variance(self.noise, rows, self.basis.offset, self.basis.scale)
        return canvas.pad(self.basis.rotate_variance(variance.reshape(bands.shape)), 1)


def grey_levels(sample: Sequence[Tile], kind: ImageKind) -> np.ndarray:
    """Return one grey level for each band, in the image's units. RGB bands share one."""
    spans = np.zeros(kind.bands)
    known = [~tile.unknown(kind.nodata) for tile in sample]
    for band in range(kind.bands):
        parts = [tile.pixels[band][mask[band]] for tile, mask in zip(sample, known, strict=True)]
        values = np.concatenate([np.empty(0), *parts])
        if values.size:
            values = values[:: 1 + values.size // 100_000]
            low, high = np.percentile(values, [0.5, 99.5])
            # A few stars on a flat sky still set a scale, and a constant band needs any at all.
            spans[band] = high - low or np.ptp(values) or abs(high)
    if kind.is_rgb and spans.max() < 4 * spans.min():
        spans[:] = spans.mean()
    return np.where(spans > 0, spans / _USUAL_SPAN, 1.0)
