"""Restoring a JPEG within its limits, and beyond them as far as it held noise."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from crfdask.solver import blank
from crfdask.solver.crf.loop import solve
from crfdask.solver.crf.presets import Schedule
from crfdask.solver.image.quantisation import Quantisation, mixed
from crfdask.solver.image.region import Region
from crfdask.solver.image.tile import ImageKind, Tile
from crfdask.solver.operations.denoise.denoiser import Denoiser
from crfdask.solver.operations.denoise.limits import LOOKS_ROUND, Quantised
from crfdask.solver.steps.stack import Box
from crfdask.solver.values.filling import mirror_known
from crfdask.stored import stored


@stored("Dequantising")
@dataclass(frozen=True, kw_only=True)
class Dequantiser(Denoiser):
    """Makes `noise_share` of a `Denoiser`'s change, and the rest of the one within the limits.

    With no such share, ``noise`` is the size of the rounding's error in a flat area.
    """

    quantisation: Quantisation
    within_limits: Schedule
    noise_share: float
    strength: float

    @property
    def _limits_reach(self) -> int:
        return self.within_limits.reach + len(self.within_limits.stages) * self.quantisation.reach

    @property
    def exact_halo(self) -> int:
        of_blanks = blank.REACH + self._limits_reach + self._margin
        return max(super().exact_halo, of_blanks * (self.blanks != "none"))

    @property
    def _solver_halo(self) -> int:
        before = self.within_limits.largest_patch + self.quantisation.reach + LOOKS_ROUND
        return max(super()._solver_halo, before + self._limits_reach + self._margin)

    def bytes_per_pixel(self, kind: ImageKind) -> int:
        return max(super().bytes_per_pixel(kind), 40 * kind.bands + 16) + 4 * kind.bands

    def describe(self) -> list[str]:
        found = f"JPEG of about quality {self.quantisation.quality}"
        if not self.noise_share:
            return [f"{found}, restored within the limits of its rounding"]
        part = f"{100 * self.noise_share:.0f} % of what may be " * (self.noise_share < 1)
        return [f"{found}, and {part}noise from before it: {self.noise.describe()}"]

    def _changes(
        self,
        box: Box,
        nodata: float | None,
        region: Region,
        threads: int,
        wanted: np.ndarray | None,
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        of_noise = super()._changes(box, nodata, region, threads, wanted)
        if self.noise_share == 1:
            yield from of_noise
            return
        flat = Region(region.origin, region.core)
        for number in region.planes:
            change, known = self._within_limits(box[number], nodata, flat, threads, wanted)
            if self.noise_share:
                change += np.float32(self.noise_share) * (next(of_noise)[0] - change)
            yield change, known

    def _within_limits(
        self,
        tile: Tile,
        nodata: float | None,
        region: Region,
        threads: int,
        wanted: np.ndarray | None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the change to a core's normalised bands, and where it has a say."""
        bands, schedule = tile.floats(nodata), self.within_limits
        known = ~np.isnan(bands)
        mirror_known(bands, schedule.largest_patch - 1)
        wanted = known.any(axis=0) & (True if wanted is None else wanted)
        blocks = region.widened(self.quantisation.reach, bands.shape)
        seen = Quantised(bands, self.quantisation, self.strength, wanted, blocks, schedule)
        del bands
        result = solve(seen, schedule.stages, schedule.prior, threads)
        seen.hold(result)
        change = mixed(np.linalg.inv(seen.to_planes), seen.canvas.inside(result)[:, *region.core])
        change -= tile.pixels[:, *region.core]
        change /= np.array(self.basis.scale, np.float32)[:, None, None]
        return change, known[:, *region.core]
