"""Take measured stripes out of a tile."""

from dataclasses import dataclass

import numpy as np

from crfdask.solver.canvas import Region
from crfdask.solver.operations.stripes.evidence import is_clipped, segments
from crfdask.solver.operations.stripes.fit import KNOT_COLUMNS, KNOT_ROWS, Profile, drifting_offsets
from crfdask.solver.repair import LineProfile, Repair
from crfdask.solver.tile import ImageKind, Tile, add_change, row_blocks
from crfdask.stored import stored


@stored("StripePattern")
@dataclass(frozen=True)
class Pattern:
    """The stripes of one band in one direction.

    Attributes
    ----------
    offsets, gains, middle
        As in `Profile`: for each line, or for each detector if they take turns.
    drift : float
        The standard deviation of what changes along the lines or between planes.
    """

    band: int
    by_row: bool
    offsets: tuple[float, ...] = (0.0,)
    gains: tuple[float, ...] = (0.0,)
    middle: float = 0.0
    period: int = 0
    drift: float = 0.0

    @property
    def profile(self) -> Profile:
        return Profile(np.array(self.offsets), np.array(self.gains), self.middle)

    def describe(self) -> str:
        """Say what it is in plain words."""
        line = "row" if self.by_row else "column"
        parts = [f"offsets of about {np.std(self.offsets):.2g}"] * any(self.offsets)
        parts += [f"gains that differ by {100 * np.std(self.gains):.2g} %"] * any(self.gains)
        parts += [f"a drift of about {self.drift:.2g}"] * bool(self.drift)
        words = f"{'horizontal' if self.by_row else 'vertical'}, with {' and '.join(parts)}"
        return words + (f", repeating every {self.period} {line}s" if self.period else "")


@stored("Destriping")
@dataclass(frozen=True)
class Destriper(Repair):
    """The `Restorer`."""

    patterns: tuple[Pattern, ...]
    zero_is_gap: bool = False

    @property
    def exact_halo(self) -> int:
        return 2 * KNOT_COLUMNS * len({p.by_row for p in self.patterns if p.drift})

    def bytes_per_pixel(self, kind: ImageKind) -> int:
        return 36 if self.exact_halo else 16

    def describe(self) -> list[str]:
        return [
            f"band {pattern.band + 1}: " * (self.bands > 1) + pattern.describe()
            for pattern in self.patterns
        ]

    def profiles(self) -> list[LineProfile]:
        return [
            LineProfile(
                p.band, ("column", "row")[p.by_row] + " in the cycle" * bool(p.period), p.offsets
            )
            for p in self.patterns
            if len(p.offsets) > 1
        ]

    def restore(self, tile: Tile, nodata: float | None, region: Region, threads: int) -> Tile:
        nodata = 0 if self.zero_is_gap else nodata
        core = tile.crop(*region.core)
        restored = core.pixels.copy()
        for band in sorted({pattern.band for pattern in self.patterns}):
            before = tile.band(band).floats(nodata)[0]
            values = np.where(is_clipped(tile.pixels[band]), np.nan, before.astype(float))
            for pattern in self.patterns:
                if pattern.band == band:
                    turn = -1 if pattern.by_row else 1
                    _remove(pattern, values.T if pattern.by_row else values, region.origin[::turn])
            before, values = before[region.core], values[region.core]
            for rows in row_blocks(values.shape):
                change = values[rows] - before[rows]
                result = add_change(restored[band, rows], np.nan_to_num(change), nodata)
                np.copyto(restored[band, rows], result, where=~np.isnan(change))
        return Tile(restored, core.flags, solved=True)


def _remove(pattern: Pattern, values: np.ndarray, origin: tuple[int, ...]) -> None:
    profile = pattern.profile
    for rows in row_blocks(values.shape):
        values[rows] += profile.change(values[rows], origin[1])
    if not pattern.drift:
        return
    (top, left), (height, width) = np.mod(origin, (KNOT_ROWS, KNOT_COLUMNS)), values.shape
    edges = (top, -(top + height) % KNOT_ROWS), (left, -(left + width) % KNOT_COLUMNS)
    means = segments(Tile(np.pad(values, edges, constant_values=np.nan)[None]), None)[0]
    knots = drifting_offsets(means, pattern.drift**2)[:, left : left + width]
    for rows in row_blocks(values.shape):
        above, below = np.divmod(np.arange(height)[rows] + top, KNOT_ROWS)
        share = (below[:, None] + 0.5) / KNOT_ROWS
        values[rows] -= knots[above] + share * (knots[above + 1] - knots[above])
