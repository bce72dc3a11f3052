"""Mend the spots of a tile."""

from dataclasses import dataclass, replace

import numpy as np

from crfdask.solver.image.region import Region
from crfdask.solver.image.tile import ImageKind, Tile, add_change
from crfdask.solver.operations.spots import clusters, fill, predict, tracks
from crfdask.solver.operations.spots.census import RARE_SCORE
from crfdask.solver.operations.spots.detect import RADIUS, Places, SpotSearch, where
from crfdask.solver.steps.repair import Repair
from crfdask.stored import stored

_ROUNDS = 3
_LIKELY_SCORE = 2  # A suspect that scores so much is hidden from its neighbours' first prediction.
# A spot is so many spreads of its prediction off it, and so many sigmas of the noise.
_SPREADS_OFF, _SIGMAS_OFF = 4.5, 3.5
_STILL_SUSPECT = 0.5  # The share of that at which a pixel is predicted again.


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
            if shapes := self.shapes and self.shapes[band]:
                bad |= shapes.find(plane, sigma)
            if search := SpotSearch(plane, sigma) if least else None:
                bad[search.spots(max(least, RARE_SCORE))[:2]] = True
            bad &= ~np.isnan(plane)
            if self.zero_is_gap:
                plane[plane == 0] = np.nan
            suspects = likely = None
            if search and least < RARE_SCORE:
                search = SpotSearch(plane, sigma) if self.zero_is_gap else search
                suspects = search.suspects(self.sifts)
                likely = search.spots(_LIKELY_SCORE, suspects)[:2]
            del search  # It holds two planes.
            clean, places = plane.copy(), where(bad)
            clean[places] = np.nan
            if shapes:
                clean[places] = fill.across_gaps(clean, places, sigma)[0]
            else:
                clean[places] = fill.along_edges(clean, places, sigma)
            if suspects and likely:
                hidden, values = _weigh_again(plane, clean, sigma, suspects, likely)
                clean[hidden], bad[hidden] = values, True
            filled[band] = mended = (bad & ~np.isnan(clean))[region.core]
            zeros = np.zeros(mended.sum(), restored.dtype)
            restored[band][mended] = add_change(zeros, clean[region.core][mended], nodata)
        return core.with_filled(restored, filled)


def _weigh_again(
    plane: np.ndarray, clean: np.ndarray, sigma: float, suspects: Places, likely: Places
) -> tuple[Places, np.ndarray]:
    """Where spots abound, find the suspects that hide in detail. Return them, and their values.

    `clean` is the plane with stand-ins for what is surely bad.
    """
    trial = clean.copy()
    trial[likely] = np.nan
    trial[likely] = fill.along_edges(trial, likely, sigma)
    (rows, columns), bad = suspects, likely
    (values, spreads), stale = np.empty((2, len(rows))), np.ones(len(rows), bool)
    for _ in range(_ROUNDS):
        values[stale], spreads[stale] = predict.predict(trial, rows[stale], columns[stale], sigma)
        off = np.abs(plane[rows, columns] - values)
        scores = off / np.hypot(_SPREADS_OFF * spreads, _SIGMAS_OFF * sigma)
        before, found = trial.copy(), values[scores > 1]
        trial[bad] = clean[bad]
        trial[bad := (rows[scores > 1], columns[scores > 1])] = found
        rows, columns, values, spreads = (
            part[scores > _STILL_SUSPECT] for part in (rows, columns, values, spreads)
        )
        stale = predict.depends_on(trial != before, rows, columns)
    return bad, found
