"""Mend the spots of a tile."""

from dataclasses import dataclass, replace

import numpy as np

from crfdask.solver.image.region import Region
from crfdask.solver.image.tile import ImageKind, Tile, add_change
from crfdask.solver.operations.spots import clusters, fill, predict, tracks
from crfdask.solver.operations.spots.census import RARE_SCORE
from crfdask.solver.operations.spots.detect import RADIUS, find_spots, suspects
from crfdask.solver.steps.repair import Repair
from crfdask.stored import stored

_ROUNDS = 3


@stored("SpotShapes")
@dataclass(frozen=True)
class Shapes:
    """What a band has besides lone spots.

    Tracks and clusters are sought from their heights, unless those are 0. With a ``stuck_level``,
    bad pixels bleed into their neighbours, and most are at least so bright.
    """

    track_height: float = 0.0
    cluster_height: float = 0.0
    stuck_level: float | None = None

    def __bool__(self) -> bool:
        return self != Shapes()

    def find(self, plane: np.ndarray, sigma: float) -> np.ndarray:
        """Return a mask of them."""
        cores = np.zeros(plane.shape, bool)
        if self.track_height:
            cores |= tracks.find_tracks(plane, sigma, self.track_height)
        if self.cluster_height:
            cores |= clusters.find_clusters(plane, sigma, self.cluster_height)
        if self.stuck_level is not None:
            cores |= clusters.find_bleeding(plane, sigma, self.stuck_level)
        return fill.with_fringe(plane, cores, sigma)


@stored("Despotting")
@dataclass(frozen=True)
class Despotter(Repair):
    """The `Restorer`. Lines and pixels are listed with their band first."""

    sigmas: tuple[float, ...]
    least_scores: tuple[float, ...]
    sampled_share: float
    columns: tuple[tuple[int, int], ...] = ()
    rows: tuple[tuple[int, int], ...] = ()
    pixels: tuple[tuple[int, int, int], ...] = ()
    zero_is_gap: bool = False
    shapes: tuple[Shapes, ...] = ()
    sifts: bool = False
    """Whether only pixels that stand out a little by a quick test are predicted."""

    @property
    def has_work(self) -> bool:
        """Whether there is anything to mend."""
        return any((*self.least_scores, *self.shapes, self.columns, self.rows, self.pixels))

    @property
    def exact_halo(self) -> int:
        predicted = fill.REACH + _ROUNDS * predict.REACH
        if not any(self.shapes):
            return RADIUS + fill.REACH + predicted
        filled = max(tracks.REACH, clusters.REACH) + fill.FRINGE_REACH + fill.WIDE_REACH
        return filled + predicted * any(0 < least < RARE_SCORE for least in self.least_scores)

    def bytes_per_pixel(self, kind: ImageKind) -> int:
        return 2 * kind.bands + 8 * np.result_type(kind.dtype, np.float32).itemsize

    def rough(self) -> "Despotter":
        return replace(self, least_scores=tuple(x and RARE_SCORE for x in self.least_scores))

    def describe(self) -> list[str]:
        lines = [f"about {100 * self.sampled_share:.2g} % of the pixels are hot, dead or hit"]
        lines *= any(self.least_scores)
        lines += ["cosmic-ray tracks"] * any(one.track_height for one in self.shapes)
        lines += ["clusters of bad pixels"] * any(one.cluster_height for one in self.shapes)
        for name, found in (("column", self.columns), ("row", self.rows)):
            if numbers := sorted({number for _, number in found}):
                listed = ", ".join(map(str, numbers[:8])) + ", …" * (len(numbers) > 8)
                lines.append(f"bad {name}{'s' * (len(numbers) > 1)} at {listed}")
        if self.pixels:
            lines.append(f"pixels that are bad in all planes: {len(self.pixels):,}")
        return lines

    def restore(self, tile: Tile, nodata: float | None, region: Region, threads: int) -> Tile:
        core, (top, left) = tile.crop(*region.core), region.origin
        restored, filled = core.pixels.copy(), np.zeros(core.pixels.shape, bool)
        for band, (sigma, least) in enumerate(zip(self.sigmas, self.least_scores, strict=True)):
            plane = tile.band(band).floats(nodata)[0]
            down, across = np.arange(len(plane)) + top, np.arange(plane.shape[1]) + left
            bad = np.isin(down, [n for b, n in self.rows if b == band])[:, None]
            bad = bad | np.isin(across, [n for b, n in self.columns if b == band])
            fixed = np.reshape([p[1:] for p in self.pixels if p[0] == band], (-1, 2)) - (top, left)
            bad[*fixed[((fixed >= 0) & (fixed < plane.shape)).all(axis=1)].T.astype(int)] = True
            if least:
                bad[find_spots(plane, sigma, max(least, RARE_SCORE))[:2]] = True
            if shapes := self.shapes and self.shapes[band]:
                bad |= shapes.find(plane, sigma)
            bad &= ~np.isnan(plane)
            plane[(plane == 0) & self.zero_is_gap] = np.nan
            clean = np.where(bad, np.nan, plane)
            if shapes:
                clean[bad] = fill.across_gaps(clean, np.nonzero(bad), sigma)[0]
            else:
                clean[bad] = fill.along_edges(clean, np.nonzero(bad), sigma)
            if 0 < least < RARE_SCORE:
                again = _weigh_again(plane, clean, sigma, self.sifts)
                np.copyto(clean, again, where=~np.isnan(again))
                bad |= ~np.isnan(again)
            filled[band] = mended = (bad & ~np.isnan(clean))[region.core]
            zeros = np.zeros(mended.sum(), restored.dtype)
            restored[band][mended] = add_change(zeros, clean[region.core][mended], nodata)
        return core.with_filled(restored, filled)


def _weigh_again(plane: np.ndarray, clean: np.ndarray, sigma: float, sifts: bool) -> np.ndarray:
    """Where spots abound, find those that hide in detail. Return their values, and NaN elsewhere.

    `clean` is the plane with stand-ins for what is surely bad.
    """
    rows, columns = suspects(plane, sigma, sifts)
    trial = clean.copy()
    likely = find_spots(plane, sigma, 2, (rows, columns))[:2]
    trial[likely] = np.nan
    trial[likely] = fill.along_edges(trial, likely, sigma)
    for _ in range(_ROUNDS):
        values, spreads = predict.predict(trial, rows, columns, sigma)
        scores = np.abs(plane[rows, columns] - values) / np.hypot(4.5 * spreads, 3.5 * sigma)
        bad = rows[scores > 1], columns[scores > 1]
        trial[...] = clean
        trial[bad] = found = values[scores > 1]
        rows, columns = rows[scores > 0.5], columns[scores > 0.5]
    trial[...] = np.nan
    trial[bad] = found
    return trial
