"""Take measured stripes out of a tile."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from crfdask.solver.crf.stage import Stage
from crfdask.solver.image.region import Region
from crfdask.solver.image.tile import ImageKind, Tile, add_change, row_blocks
from crfdask.solver.operations.stripes import clipped
from crfdask.solver.operations.stripes.evidence import is_clipped, segments
from crfdask.solver.operations.stripes.fit import KNOT_COLUMNS, KNOT_ROWS, Profile, drifting_offsets
from crfdask.solver.operations.stripes.observation import HALO, find_streaks
from crfdask.solver.operations.stripes.streaks import Streaks
from crfdask.solver.steps.repair import LineProfile, Repair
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
    """The `Restorer` for a detector's stripes."""

    patterns: tuple[Pattern, ...]
    zero_is_gap: bool = False
    fills_clipped: bool = False

    @property
    def invents(self) -> bool:
        return self.fills_clipped

    @property
    def exact_halo(self) -> int:
        drifts = len({p.by_row for p in self.patterns if p.drift})
        return 2 * KNOT_COLUMNS * drifts + clipped.REACH * self.fills_clipped

    @property
    def _parts(self) -> tuple[Pattern | Streaks, ...]:
        return self.patterns

    def without(self, bands: set[int]) -> Self | None:
        """Return one that leaves these bands alone, unless it would do nothing."""
        less = replace(self, patterns=tuple(p for p in self.patterns if p.band not in bands))
        return less if less._parts else None

    def bytes_per_pixel(self, kind: ImageKind) -> int:
        return 44 if self.exact_halo else 16

    def describe(self) -> list[str]:
        return [
            f"band {part.band + 1}: " * (self.bands > 1) + part.describe() for part in self._parts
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
        restored, filled = core.pixels.copy(), np.zeros(core.pixels.shape, bool)
        for band in sorted({part.band for part in self._parts}):
            before, is_lost = tile.band(band).floats(nodata)[0], is_clipped(tile.pixels[band])
            values, parts = before.astype(float), [p for p in self._parts if p.band == band]
            for part in parts:
                if part.by_row:
                    self._remove(part, values.T, is_lost.T, region.turned(), threads)
                else:
                    self._remove(part, values, is_lost, region, threads)
            if self.fills_clipped:
                filled[band] = clipped.fill(values, before, is_lost, parts[0].by_row)[region.core]
            else:
                values[is_lost] = np.nan
            before, values = before[region.core], values[region.core]
            for rows in row_blocks(values.shape):
                change = values[rows] - before[rows]
                result = add_change(restored[band, rows], np.nan_to_num(change), nodata)
                np.copyto(restored[band, rows], result, where=~np.isnan(change))
        flags = core.with_filled(restored, filled).flags if filled.any() else core.flags
        return Tile(restored, flags, solved=True)

    def _remove(
        self, part: Any, values: np.ndarray, is_lost: np.ndarray, region: Region, threads: int
    ) -> None:
        _remove_pattern(part, values, is_lost, region.origin)


@stored("Destreaking")
@dataclass(frozen=True)
class Destreaker(Destriper):
    """The `Restorer` for streaks, which takes a detector's stripes out first."""

    any_tiling_agrees: ClassVar[bool] = False
    streaks: tuple[Streaks, ...] = ()
    stages: tuple[Stage, ...] = ()

    @property
    def exact_halo(self) -> int:
        """Enough to hide the seams. A filter along the streaks never quite ends."""
        return super().exact_halo + HALO

    @property
    def _parts(self) -> tuple[Pattern | Streaks, ...]:
        return *self.patterns, *self.streaks

    def without(self, bands: set[int]) -> Self | None:
        less = replace(self, streaks=tuple(s for s in self.streaks if s.band not in bands))
        return Destriper.without(less, bands)

    def bytes_per_pixel(self, kind: ImageKind) -> int:
        # Slanted streaks fill more of the spectrum.
        return 105 + round(30 * max((abs(one.slope) for one in self.streaks), default=0))

    def _remove(
        self, part: Any, values: np.ndarray, is_lost: np.ndarray, region: Region, threads: int
    ) -> None:
        if isinstance(part, Pattern):
            _remove_pattern(part, values, is_lost, region.origin)
        elif not np.isnan(known := np.where(is_lost, np.nan, values)).all():
            found = find_streaks(known, part, region, self.stages, threads)
            values[...] = part.from_additive(part.to_additive(values) - found)


def _remove_pattern(
    pattern: Pattern, values: np.ndarray, is_lost: np.ndarray, origin: tuple[int, ...]
) -> None:
    profile = pattern.profile
    for rows in row_blocks(values.shape):
        values[rows] += profile.change(values[rows], origin[1])
    if not pattern.drift:
        return
    (top, left), (height, width) = np.mod(origin, (KNOT_ROWS, KNOT_COLUMNS)), values.shape
    edges = (top, -(top + height) % KNOT_ROWS), (left, -(left + width) % KNOT_COLUMNS)
    known = np.pad(np.where(is_lost, np.nan, values), edges, constant_values=np.nan)
    means = segments(Tile(known[None]), None)[0]
    knots = drifting_offsets(means, pattern.drift**2)[:, left : left + width]
    for rows in row_blocks(values.shape):
        above, below = np.divmod(np.arange(height)[rows] + top, KNOT_ROWS)
        share = (below[:, None] + 0.5) / KNOT_ROWS
        values[rows] -= knots[above] + share * (knots[above + 1] - knots[above])
