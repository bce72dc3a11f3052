"""Take the screen off a tile: subtract its dots, and smooth what they leave where they were."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from crfdask.solver.image.region import Region
from crfdask.solver.image.tile import ImageKind, Tile, add_change
from crfdask.solver.operations.screen.dots import DotModel, fit_reach
from crfdask.solver.operations.screen.smoothing import along_lines, blur_reach, blurred, line_reach
from crfdask.solver.steps.repair import SCREENED, Repair
from crfdask.stored import stored

# Sigmas, in pitches, of blurs that hide all the dots, and what is left once they are subtracted.
_HIDES_DOTS, _HIDES_REST = 0.5, 0.4
_SHARP_TONE = 0.2
_GAP = 1.0  # The sigma, in pitches, of what stands in for unknown pixels.
_HALF_SMOOTHED = 0.05  # Of the range of tones: dots this deep get half the blur along lines.
_HIDES_NOISE = 0.03  # Of the same: with fainter dots, the noise stays much as it was.
_LEFT_OF_DOTS = 0.07  # Of their depth: fainter detail is taken for what the fit missed.


class _Fit(NamedTuple):
    """A band from 0 for ink to 1 for paper, its dots, and the tone that they were fitted to."""

    band: int
    scan: np.ndarray
    model: DotModel
    tone: np.ndarray


@stored("Descreening")
@dataclass(frozen=True)
class Descreener(Repair):
    """The `Restorer`.

    For each band, ``waves`` has cycles a column and a row, ``inks`` their number, and ``ranges``
    the values of solid ink and bare paper.
    One that ``removes`` nothing only keeps the dots from being measured as noise.
    """

    pitch: float
    waves: tuple[tuple[tuple[float, float], ...], ...]
    inks: tuple[int, ...]
    ranges: tuple[tuple[float, float], ...]
    words: str
    removes: bool = True

    @property
    def exact_halo(self) -> int:
        sigmas = _GAP, _HIDES_DOTS, _SHARP_TONE, _HIDES_REST, _HIDES_REST
        blurs = sum(blur_reach(sigma * self.pitch) for sigma in sigmas)
        return (blurs + 2 * fit_reach(self.pitch) + line_reach(self.pitch)) * self.removes

    def bytes_per_pixel(self, kind: ImageKind) -> int:
        return (70 + 30 * kind.bands) * self.removes + kind.bands * np.dtype(kind.dtype).itemsize

    def describe(self) -> list[str]:
        return [self.words] * self.removes

    def sample_flags(self, tile: Tile, nodata: float | None) -> np.ndarray:
        is_screened = np.zeros(tile.pixels.shape[1:], bool)
        for fit in self._fits(tile, nodata, tile.origin):
            dots = fit.model.at(fit.tone)
            is_screened |= blurred(dots**2, _HIDES_DOTS * self.pitch) > _HIDES_NOISE**2
        return is_screened[None] * np.uint8(SCREENED)

    def restore(self, tile: Tile, nodata: float | None, region: Region, threads: int) -> Tile:
        core = tile.crop(*region.core)
        pixels, known = core.pixels.copy(), ~core.unknown(nodata)
        for band, scan, model, tone in (
            self._fits(tile, nodata, region.origin) if self.removes else ()
        ):
            change = (self._without(scan, self._dots(scan, model, tone)) - scan)[region.core]
            changed = add_change(pixels[band], change * np.ptp(self.ranges[band]), nodata)
            np.copyto(pixels[band], changed, where=known[band])
        return Tile(pixels, core.flags, solved=self.removes)

    def _fits(self, tile: Tile, nodata: float | None, origin: tuple[int, int]) -> list[_Fit]:
        """Fit the dots of each band that has some to a blurred tone."""
        fits = []
        for band, (waves, (ink, paper)) in enumerate(zip(self.waves, self.ranges, strict=True)):
            if not waves:
                continue
            scan = (tile.band(band).floats(nodata)[0] - ink) / (paper - ink)
            known = ~np.isnan(scan)
            scan = np.where(known, scan.clip(-1, 2), 0).astype(np.float32)
            if not known.all():
                near, weight = (blurred(plane, _GAP * self.pitch) for plane in (scan, known))
                scan = np.where(known, scan, near / (weight + 1e-9))
            carriers = [complex(*one) for one in waves]
            model = DotModel(carriers, self.inks[band], self.pitch, known, origin)
            tone = blurred(scan, _HIDES_DOTS * self.pitch)
            model.add(scan - tone, tone)
            fits.append(_Fit(band, scan, model, tone))
        # An ink that only draws a line is too little to go by, but another band shows the print.
        presence = np.max([fit.model.presence for fit in fits], axis=0, initial=0)
        for fit in fits:
            fit.model.presence = presence
        return fits

    def _dots(self, scan: np.ndarray, model: DotModel, tone: np.ndarray) -> np.ndarray:
        """Return the dots, fitted again to the sharper tone that the first fit uncovers."""
        tone = blurred(scan - model.at(tone), _SHARP_TONE * self.pitch)
        plain = scan - model.at(tone)
        model.add(plain - blurred(plain, _HIDES_REST * self.pitch), tone)
        return model.at(tone)

    def _without(self, scan: np.ndarray, dots: np.ndarray) -> np.ndarray:
        """Subtract the dots, and smooth what is left as far as they were deep."""
        sigma = _HIDES_REST * self.pitch
        plain, power = scan - dots, blurred(dots**2, sigma)
        share = power / (power + _HALF_SMOOTHED**2)
        result = plain + share * (along_lines(plain, self.pitch) - plain)
        detail = result - blurred(plain, sigma)
        found, missed = blurred(detail**2, sigma), _LEFT_OF_DOTS**2 * power
        result -= detail * missed**2 / (missed**2 + found**2 + 1e-30)
        return result.clip(np.minimum(scan, 0), np.maximum(scan, 1))
