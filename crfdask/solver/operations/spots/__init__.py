"""The operation ``spots``."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from crfdask.solver.canvas import Region
from crfdask.solver.evidence import FOUND, Evidence, Sign, figures
from crfdask.solver.guard import Habits
from crfdask.solver.noise import is_speckle
from crfdask.solver.noise.zeros import zero_is_gap
from crfdask.solver.operations.spots import fill, predict
from crfdask.solver.operations.spots.census import RARE_SCORE, Count, count_spots, of_one_sensor
from crfdask.solver.operations.spots.detect import RADIUS, find_spots, suspects
from crfdask.solver.operations.spots.fixed import bad_lines, bad_pixels
from crfdask.solver.repair import Finder, Repair
from crfdask.solver.request import Finding
from crfdask.solver.tile import ImageKind, Tile, add_change
from crfdask.solver.whole import WholeImage
from crfdask.stored import stored

_ROUNDS = 3
_MOST_LIGHT = 0.1  # Hits and hot pixels on a dark field carry several percent of its light.
_STAY_IN_PLACE = "lines or pixels are bad wherever they are looked at"


@stored("Request", "spots")
@dataclass(frozen=True, kw_only=True)
class Spots(Finder):
    """Find and mend hot, dead and stuck pixels, cosmic-ray hits and bad lines."""

    operation = "spots"
    change_caption = "Orange pixels were replaced. They are not measurements."
    fills = True

    def find(self, kind: ImageKind, sample: Sequence[Tile], whole: WholeImage) -> Finding:
        if all(len(np.unique(tile.pixels[:, ::3, ::3])) <= 2 for tile in sample):
            return Finding(None, (Evidence.none("spots", "it is dithered or drawn"),))
        columns, rows = (tuple(bad_lines(whole, kind, sample, by_row)) for by_row in (False, True))
        has_gaps = not (columns or rows) and zero_is_gap(sample, kind)
        tiles = [tile for tile in sample if min(tile.pixels.shape[1:]) > 2 * RADIUS]
        counts = [
            count_spots([tile.band(band).floats(kind.nodata)[0] for tile in tiles], kind)
            for band in range(kind.bands)
        ]
        counts = of_one_sensor(counts)
        evidence = self._weigh_bands(counts, [])
        if any(one.outcome == FOUND for one in evidence) and is_speckle(sample, kind):
            targets = Sign("speckle", 1, 0, "a radar's lone bright pixels are its targets")
            evidence = self._weigh_bands(counts, [targets])
        is_found = [one.outcome == FOUND for one in evidence]
        scores = tuple(c.least_score * found for c, found in zip(counts, is_found, strict=True))
        pixels = tuple(bad_pixels(whole, kind))
        if columns or rows or pixels:
            measured = figures([("lines", len(columns + rows)), ("pixels", len(pixels))])
            evidence.append(Evidence("spots", FOUND, 1.0, _STAY_IN_PLACE, measured))
        elif not any(scores):
            return Finding(None, tuple(evidence))
        share = float(np.mean([c.share * found for c, found in zip(counts, is_found, strict=True)]))
        sigmas = tuple(count.sigma for count in counts)
        restorer = Despotter(kind.bands, sigmas, scores, share, columns, rows, pixels, has_gaps)
        return Finding(restorer, tuple(evidence))

    def _weigh_bands(self, counts: Sequence[Count], more: list[Sign]) -> list[Evidence]:
        reason = "lone pixels stand far out, and light none of their neighbours"
        return [
            self.weigh([*count.signs, *more], reason, band if len(counts) > 1 else None)
            for band, count in enumerate(counts)
        ]

    def habits(self, restorer: "Despotter") -> Habits:
        # A colour camera spreads a bad pixel over its three bands, and a bad line is on purpose.
        has_lines = bool(restorer.columns or restorer.rows)
        in_bands = restorer.bands <= 4 or has_lines
        return Habits(in_bands, True, has_lines, math.inf if has_lines else _MOST_LIGHT)

    def gentler(
        self, restorer: Any, kind: ImageKind, sample: Sequence[Tile], bands: set[int], is_last: bool
    ) -> "Despotter | None":
        scores = tuple(s * (band not in bands) for band, s in enumerate(restorer.least_scores))
        pixels = tuple(pixel for pixel in restorer.pixels if pixel[0] not in bands)
        less = replace(restorer, least_scores=scores, pixels=pixels)
        return less if any(scores) or pixels or less.columns or less.rows else None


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

    @property
    def exact_halo(self) -> int:
        return RADIUS + 2 * fill.REACH + _ROUNDS * predict.REACH

    def bytes_per_pixel(self, kind: ImageKind) -> int:
        return 2 * kind.bands + 8 * np.result_type(kind.dtype, np.float32).itemsize

    def describe(self) -> list[str]:
        lines = [f"about {100 * self.sampled_share:.2g} % of the pixels are hot, dead or hit"]
        lines *= any(self.least_scores)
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
            bad &= ~np.isnan(plane)
            plane[(plane == 0) & self.zero_is_gap] = np.nan
            clean = np.where(bad, np.nan, plane)
            clean[bad] = fill.along_edges(clean, np.nonzero(bad), sigma)
            if 0 < least < RARE_SCORE:
                again = _weigh_again(plane, clean, sigma)
                np.copyto(clean, again, where=~np.isnan(again))
                bad |= ~np.isnan(again)
            filled[band] = mended = (bad & ~np.isnan(clean))[region.core]
            zeros = np.zeros(mended.sum(), restored.dtype)
            restored[band][mended] = add_change(zeros, clean[region.core][mended], nodata)
        return core.with_filled(restored, filled)


def _weigh_again(plane: np.ndarray, clean: np.ndarray, sigma: float) -> np.ndarray:
    """Where spots abound, find those that hide in detail. Return their values, and NaN elsewhere.

    `clean` is the plane with stand-ins for what is surely bad.
    """
    rows, columns = suspects(plane, sigma)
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
