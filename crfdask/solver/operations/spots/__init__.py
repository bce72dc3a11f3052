"""The operation ``spots``."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from crfdask.solver.evidence import FOUND, Evidence, Sign, figures
from crfdask.solver.image.tile import ImageKind, Tile
from crfdask.solver.image.whole_image import WholeImage
from crfdask.solver.noise import is_speckle
from crfdask.solver.noise.zeros import zero_is_gap
from crfdask.solver.operations.spots import shapes
from crfdask.solver.operations.spots.census import count_spots, of_one_sensor
from crfdask.solver.operations.spots.despotter import Despotter, Shapes
from crfdask.solver.operations.spots.detect import RADIUS
from crfdask.solver.operations.spots.fixed import bad_lines, bad_pixels
from crfdask.solver.steps.harm import Habits
from crfdask.solver.steps.repair import Finder
from crfdask.solver.steps.request import Finding
from crfdask.stored import stored

_MOST_LIGHT = 0.1  # Hits and hot pixels on a dark field carry several percent of its light.
_MOST_LIGHT_OF_SHAPES = 0.6  # Tracks and clusters can outshine all else in a dark frame.
_BANDS_HELD = 4  # As floats, so that a photograph is converted once.
_STAY_IN_PLACE = "lines or pixels are bad wherever they are looked at"
_LONE = "lone pixels stand far out, and light none of their neighbours"
_TARGETS = Sign("speckle", 1, 0, "a radar's lone bright pixels are its targets")


@stored("Request", "spots")
@dataclass(frozen=True, kw_only=True)
class Spots(Finder):
    """Find and mend hot, dead and stuck pixels, their clusters, cosmic-ray tracks and bad lines."""

    operation = "spots"
    change_caption = "Orange pixels were replaced. They are not measurements."
    fills = True

    def find(self, kind: ImageKind, sample: Sequence[Tile], whole: WholeImage) -> Finding:
        if all(len(np.unique(t.pixels[:, ::n, ::n])) <= 2 for n in (24, 3) for t in sample):
            return Finding(None, (Evidence.none("spots", "it is dithered or drawn"),))
        columns, rows = (tuple(bad_lines(whole, kind, sample, by_row)) for by_row in (False, True))
        has_gaps = not (columns or rows) and zero_is_gap(sample, kind)
        tiles = [tile for tile in sample if min(tile.pixels.shape[1:]) > 2 * RADIUS]
        has_speckle = functools.cache(lambda: is_speckle(sample, kind))

        def weigh(signs: list[Sign], reason: str, band: int) -> Evidence:
            if self.weigh(signs, reason).outcome == FOUND and has_speckle():
                signs = [*signs, _TARGETS]
            return self.weigh(signs, reason, band if kind.bands > 1 else None)

        @functools.lru_cache(maxsize=_BANDS_HELD)
        def planes(band: int) -> list[np.ndarray]:
            return [tile.band(band).floats(kind.nodata)[0] for tile in tiles]

        counts = of_one_sensor([count_spots(planes(band), kind) for band in range(kind.bands)])
        evidence = [weigh(count.signs, _LONE, band) for band, count in enumerate(counts)]
        is_found = [one.outcome == FOUND for one in evidence]
        scores = tuple(c.least_score * found for c, found in zip(counts, is_found, strict=True))
        sigmas = tuple(count.sigma for count in counts)
        floors = [shapes.least_clear_height(planes(band), s) for band, s in enumerate(sigmas)]
        has_more = sum(tile.pixels.size for tile in sample) < math.prod(whole.shape)
        reads_all = has_more and shapes.is_searched_whole(whole, kind)
        searched = shapes.pieces(whole, kind) if reads_all else tiles
        wider = [Shapes()] * kind.bands
        for band, crests in enumerate(shapes.telling_crests(searched, kind, sigmas, floors)):
            if sigma := sigmas[band]:
                verdict = functools.partial(weigh, band=band)
                wider[band], more = shapes.weigh_shapes(
                    planes(band), sigma, crests, floors[band], bool(columns or rows), verdict
                )
                if wider[band].stuck_level is not None:
                    evidence[band] = more.pop()  # That settles any doubt about the band's points.
                if self.insists and has_more and not reads_all and not wider[band].track_height:
                    # The user may know of a track that the search of a large image did not reach.
                    wider[band] = replace(wider[band], track_height=floors[band])
                evidence += [one for one in more if one.outcome == FOUND]
                doubts = [one for one in more if one.is_doubt and not evidence[band].is_doubt]
                evidence += doubts[:1]
        pixels = tuple(bad_pixels(whole, kind))
        if columns or rows or pixels:
            measured = figures([("lines", len(columns + rows)), ("pixels", len(pixels))])
            evidence.append(Evidence("spots", FOUND, 1.0, _STAY_IN_PLACE, measured))
        share = float(np.mean([c.share * found for c, found in zip(counts, is_found, strict=True)]))
        restorer = Despotter(
            kind.bands, sigmas, scores, share, columns, rows, pixels, has_gaps, tuple(wider), True
        )
        return Finding(restorer if restorer.has_work else None, tuple(evidence))

    def habits(self, restorer: Despotter) -> Habits:
        # A colour camera spreads a bad pixel over its three bands, and a bad line is on purpose.
        has_lines = bool(restorer.columns or restorer.rows)
        in_bands = restorer.bands <= 4 or has_lines
        light = _MOST_LIGHT_OF_SHAPES if any(restorer.shapes) else _MOST_LIGHT
        # A few tracks may all cross detail by chance, but no other plane has the same ones.
        has_tracks = any(one.track_height for one in restorer.shapes)
        fixed = tuple(replace(one, track_height=0) for one in restorer.shapes)
        in_planes = replace(restorer, shapes=fixed).has_work
        return Habits(
            in_bands, in_planes, has_lines or has_tracks, math.inf if has_lines else light
        )

    def on_trial(self, restorer: Despotter) -> Despotter:
        return restorer.rough()

    def gentler(
        self, restorer: Any, kind: ImageKind, sample: Sequence[Tile], bands: set[int], is_last: bool
    ) -> Despotter | None:
        scores = tuple(s * (band not in bands) for band, s in enumerate(restorer.least_scores))
        pixels = tuple(pixel for pixel in restorer.pixels if pixel[0] not in bands)
        wider = tuple(Shapes() if band in bands else s for band, s in enumerate(restorer.shapes))
        less = replace(restorer, least_scores=scores, pixels=pixels, shapes=wider)
        return less if less.has_work else None
