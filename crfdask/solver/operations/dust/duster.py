"""Take the dust off a tile: subtract the scratches, and fill in what specks and hairs hide."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from crfdask.solver.image.region import Region
from crfdask.solver.image.tile import FILLED, ImageKind, Tile, add_change
from crfdask.solver.operations.dust import grain, scratches, specks
from crfdask.solver.operations.dust.infrared import Infrared
from crfdask.solver.operations.inpaint.inpainter import Inpainter
from crfdask.solver.steps.repair import Repair
from crfdask.solver.values.filling import smooth_fill
from crfdask.stored import stored

SHADES = {"bright": 1, "dark": -1}


@stored("DustFinder")
@dataclass(frozen=True)
class DustFinder:
    """Where to look: in the ``infrared``, or for ``shades`` of dust in the picture.

    ``scratched`` has a shade and an axis for each kind of scratch that the film has.
    """

    black: float
    white: float
    sensitivity: float
    infrared: Infrared | None = None
    busy: float = 0.0
    shades: tuple[str, ...] = ()
    scratched: tuple[tuple[str, int], ...] = ()

    @property
    def level(self) -> float:
        return (self.white - self.black) / 255

    def picture(self, tile: Tile, nodata: float | None) -> np.ndarray:
        """Return the bands in about 0..255, with smooth stand-ins for what is unknown."""
        bands = ((tile.floats(nodata) - self.black) / self.level).astype(np.float32)
        return np.nan_to_num([smooth_fill(band, (0, 0), 3) for band in bands], nan=128)

    def marks(self, tile: Tile, nodata: float | None) -> tuple[np.ndarray, np.ndarray | None]:
        """Return a mask of what is hidden, and what scratches added to each band if any did."""
        picture, known = self.picture(tile, nodata), ~np.asarray(tile.unknown(nodata).any(axis=0))
        if self.infrared and tile.infrared is not None:
            return self.infrared.dust(picture, tile.infrared[0], self.sensitivity) & known, None
        added = np.zeros_like(picture) if self.scratched else None
        for shade, axis in self.scratched:
            bands, sums = (np.asarray(a).swapaxes(1, 1 + axis) for a in (picture, added))
            found = scratches.find_scratches(lightness(bands, shade), self.busy, self.sensitivity)
            found &= known.swapaxes(0, axis)
            for band, total in zip(bands, sums, strict=True) if found.any() else ():
                heights = scratches.heights(band)[found]
                band[found] -= heights
                total[found] += heights
        hidden = np.zeros(known.shape, bool)
        for shade in self.shades:
            hidden |= specks.find_specks(lightness(picture, shade), self.busy, self.sensitivity)
        return hidden & known, added

    def describe(self) -> str:
        if self.infrared:
            down, across = self.infrared.shift
            moved = f", which lies {-down} rows and {-across} columns off" * bool(down or across)
            return f"seen in the infrared{moved}"
        lines = {f"{('vertical', 'horizontal')[axis]} scratches" for _, axis in self.scratched}
        return f"{' and '.join(self.shades)} {' and '.join(['specks', *sorted(lines)])}"


def lightness(picture: np.ndarray, shade: str) -> np.ndarray:
    """Return the mean of the bands, turned so that dust of this shade is bright."""
    light = np.ascontiguousarray(picture.mean(axis=0))
    return light if SHADES[shade] > 0 else 255 - light


@stored("Dusting")
@dataclass(frozen=True)
class Duster(Repair):
    """The `Restorer`."""

    any_tiling_agrees: ClassVar[bool] = False
    finder: DustFinder
    filler: Inpainter
    keeps_grain: bool
    sampled_share: float
    grain_radius: int = 1

    @property
    def exact_halo(self) -> int:
        return scratches.REACH + specks.REACH + self.filler.exact_halo + grain.REACH

    @property
    def default_halo(self) -> int:
        """Enough for every tile to agree on what is dust."""
        return specks.REACH

    def bytes_per_pixel(self, kind: ImageKind) -> int:
        return self.filler.bytes_per_pixel(kind) + 4 * kind.bands + 12

    def rough(self) -> "Duster":
        schedule = replace(self.filler.schedule, stages=self.filler.schedule.stages[:1])
        return replace(self, filler=replace(self.filler, schedule=schedule))

    def describe(self) -> list[str]:
        return [
            f"{self.finder.describe()}, on about {100 * self.sampled_share:.2g} % of the pixels"
        ]

    def restore(self, tile: Tile, nodata: float | None, region: Region, threads: int) -> Tile:
        hidden, added = self.finder.marks(tile, nodata)
        pixels, is_scratched = tile.pixels.copy(), np.zeros_like(hidden)
        if added is not None:
            is_scratched |= added.any(axis=0)
            change = -self.finder.level * added[:, is_scratched].astype(float)
            pixels[:, is_scratched] = add_change(pixels[:, is_scratched], change, nodata)
        del added
        wider = region.widened(grain.REACH * self.keeps_grain, pixels.shape)
        gappy = Tile.from_masks(pixels, tile.unknown(nodata), hidden[None])
        result = self.filler.restore(gappy, nodata, wider, threads)
        filled = np.asarray(result.flagged(FILLED).any(axis=0))
        pixels = np.where(filled, result.pixels, pixels[:, *wider.core])
        if self.keeps_grain and filled.any():
            known = replace(tile.crop(*wider.core), pixels=pixels).floats(nodata)
            level = self.finder.level
            change = grain.missing_grain(known / level, filled, self.grain_radius) * level
            pixels[:, filled] = add_change(pixels[:, filled], change, nodata)
        core = region.within(wider).core
        changed = filled[core] | is_scratched[region.core]
        return tile.crop(*region.core).with_filled(pixels[:, *core], changed[None])
