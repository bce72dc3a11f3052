"""The operation ``spots``."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from crfdask.solver.canvas import Region
from crfdask.solver.noise import estimate_noise_model
from crfdask.solver.noise.zeros import zero_is_gap
from crfdask.solver.operations.spots import fill, predict
from crfdask.solver.operations.spots.detect import (
    RADIUS,
    are_faults,
    find_spots,
    glows,
    noise_floor,
    suspects,
)
from crfdask.solver.operations.spots.fixed import bad_lines, bad_pixels
from crfdask.solver.repair import Finder, Repair
from crfdask.solver.tile import ImageKind, Tile, add_change
from crfdask.solver.whole import WholeImage
from crfdask.stored import stored

# Spots must stand out this far to count as found. Then fainter ones are mended too, if many are.
_SURE_SCORE, _RARE_SCORE, _LEAST_SCORE = 12.0, 8.0, 4.5
_MOST_SHARE = 0.03
_ROUNDS = 3


@stored("Request", "spots")
@dataclass(frozen=True, kw_only=True)
class Spots(Finder):
    """Find and mend hot, dead and stuck pixels, cosmic-ray hits and bad lines."""

    operation = "spots"
    change_caption = "Orange pixels were replaced. They are not measurements."
    fills = True

    def find(
        self, kind: ImageKind, sample: Sequence[Tile], whole: WholeImage
    ) -> "Despotter | None":
        if all(len(np.unique(tile.pixels[:, ::3, ::3])) <= 2 for tile in sample):
            return None  # Dithered, or drawn.
        columns, rows = (tuple(bad_lines(whole, kind, sample, by_row)) for by_row in (False, True))
        has_gaps = not (columns or rows) and zero_is_gap(sample, kind)
        tiles = [tile for tile in sample if min(tile.pixels.shape[1:]) > 2 * RADIUS]
        measured = [
            _measure([tile.band(band).floats(kind.nodata)[0] for tile in tiles], kind)
            for band in range(kind.bands)
        ]
        sigmas, scores, shares = zip(*measured, strict=True)
        if any(scores) and estimate_noise_model(sample, kind).speckle:
            scores = (0,) * kind.bands  # A radar's lone bright pixels are its targets.
        pixels = tuple(bad_pixels(whole, kind))
        if not (any(scores) or columns or rows or pixels):
            return None
        share = float(np.mean(shares))
        return Despotter(kind.bands, sigmas, scores, share, columns, rows, pixels, has_gaps)


def _measure(planes: list[np.ndarray], kind: ImageKind) -> tuple[float, float, float]:
    """Return a band's noise, the score from which to mend or else 0, and the share of spots."""
    sizes = np.concatenate([[], *map(noise_floor, planes)])
    if not (sizes > 0).any():
        return 0, 0, 0
    # The second serves where most pixels are alike, as among single photons.
    sigma = max(1.48 * np.median(sizes), np.quantile(sizes, 0.9) / 2.5)
    sigma = float(max(sigma, 0.5 * (np.dtype(kind.dtype).kind != "f")))
    if not sigma:
        return 0, 0, 0
    scores = np.concatenate([find_spots(plane, sigma, _LEAST_SCORE)[2] for plane in planes])
    area = sum(int(np.sum(~np.isnan(plane))) for plane in planes)
    sure, likely = int(np.sum(scores >= _SURE_SCORE)), int(np.sum(scores >= _SURE_SCORE / 2))
    # Glints and long-tailed noise grow ever rarer with their height. Faults do not.
    if sure < 3 or sure < 0.3 * likely or likely > _MOST_SHARE * area:
        return sigma, 0, 0
    if not are_faults(np.concatenate([glows(plane, sigma, _SURE_SCORE) for plane in planes])):
        return sigma, 0, 0
    score = _LEAST_SCORE if sure > 2e-4 * area else _RARE_SCORE
    return sigma, score, float(np.sum(scores >= score) / area)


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
                bad[find_spots(plane, sigma, max(least, _RARE_SCORE))[:2]] = True
            bad &= ~np.isnan(plane)
            plane[(plane == 0) & self.zero_is_gap] = np.nan
            clean = np.where(bad, np.nan, plane)
            clean[bad] = fill.along_edges(clean, np.nonzero(bad), sigma)
            if 0 < least < _RARE_SCORE:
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
