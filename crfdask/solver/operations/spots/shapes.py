"""Weigh whether a band's thin lines are tracks, and whether its small blots are clusters."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np

from crfdask.grid import TileGrid
from crfdask.solver.evidence import FOUND, Evidence, Sign, sign
from crfdask.solver.image.tile import ImageKind, Tile
from crfdask.solver.image.whole_image import WholeImage
from crfdask.solver.operations.spots import clusters, tracks
from crfdask.solver.operations.spots.census import sign_of_photons
from crfdask.solver.operations.spots.despotter import Shapes

_CLEAR_SCORE = 10
_ENOUGH_CRESTS = 4096
# One track is worth finding, so an image is searched whole if that is soon done: in values.
_MOST_SEARCHED, _SEARCHED_AT_ONCE = 2**26, 2**20
_AT_THE_TOP, _STUCK = 0.97, 0.92  # Of a band's range. A stuck pixel has its column's offset too.
# Shares of a point's height beside it: too much for a doubt, and enough to call it bleeding.
_STAR_GLOW, _LEAST_BLEEDING = 0.2, 0.15
_FAINTEST = 0.25  # What is mended: a share of the usual height of the clear ones.
_TRACKS = "uneven lines stand far out, and are thinner than a lens can draw"
_CLUSTERS = "small blots stand far out, and end more sheerly than a lens can draw"
_BLEEDING = "stuck pixels light their nearest neighbours, and no others"
_DRAWN = "the thin lines are as even as drawn ones"
_CLIPPED = "the thin lines are all as white as an overlay"
_PRINT = "the thin lines come in company, as print does"
_OPTICAL = "the thin lines come in every degree of sharpness, as a lens draws them"
_CHAINS = "there are so many sharp stars that some lie in a row by chance"
_STARS = "the blots come in every degree of sharpness, as small stars do"
_DOTS = "the blots lie among strokes as sheer, as the dots of print do"
_GLINTS = "the brightest points lie among detail, as glints and small clouds do"
_MANY = "so many blots are the picture's own"


def extremes(planes: Sequence[np.ndarray], tail: float = 0) -> tuple[float, float]:
    """Return the range of a band, but for a share of its pixels at each end."""
    values = np.concatenate([[], *(p[::3, ::3].ravel() if tail else p.ravel() for p in planes)])
    if not (values := values[~np.isnan(values)]).size:
        return 0, 0
    low, high = np.quantile(values, [tail, 1 - tail]) if tail else (values.min(), values.max())
    return float(low), float(high)


def least_clear_height(planes: Sequence[np.ndarray], sigma: float) -> float:
    """Return the height from which a line may be a track: the picture's own are seldom so high."""
    low, high = extremes(planes, 0.02)
    return max(tracks.LEAST_HEIGHT * sigma, high - low)


def is_searched_whole(whole: WholeImage, kind: ImageKind) -> bool:
    """Tell whether tracks are sought beyond the sample. 8 bits seldom have room for one."""
    return kind.dtype != "uint8" and math.prod(whole.shape) <= _MOST_SEARCHED


def pieces(whole: WholeImage, kind: ImageKind) -> Iterator[Tile]:
    """Yield all of an image."""
    grid = TileGrid(whole.shape, max(math.isqrt(_SEARCHED_AT_ONCE // kind.bands), 64))
    for number in range(len(grid)):
        yield from whole.read([grid[number].padded(tracks.LONG, whole.shape)])


def telling_crests(
    tiles: Iterable[Tile], kind: ImageKind, sigmas: Sequence[float], heights: Sequence[float]
) -> list[tracks.Crests]:
    """Return a bounded number of the crests of each band's thin lines and sharp stars."""
    found = [np.empty((len(tracks.Crests._fields), 0)) for _ in sigmas]
    for tile in tiles:
        wanted = [b for b, sigma in enumerate(sigmas) if sigma and len(found[b].T) < _ENOUGH_CRESTS]
        if not wanted:
            break
        for band in wanted:
            new = tracks.crests(tile.band(band).floats(kind.nodata)[0], sigmas[band], heights[band])
            is_star = (new.glow > _STAR_GLOW / 4) & (new.glow < _STAR_GLOW)
            tells = (new.is_line | is_star) & (new.height > heights[band])
            found[band] = np.hstack([found[band], np.array(new)[:, tells]])
    return [tracks.Crests(*columns) for columns in found]


def weigh_shapes(
    planes: Sequence[np.ndarray],
    sigma: float,
    crests: tracks.Crests,
    floor: float,
    has_lines: bool,
    weigh: Callable[[list[Sign], str], Evidence],
) -> tuple[Shapes, list[Evidence]]:
    """Return what to seek in a band, and the verdicts on tracks and on clusters."""
    signs, height = signs_of_tracks(planes, crests)
    lines = weigh(signs, _TRACKS)
    track_height = max(_FAINTEST * height, floor) * (lines.outcome == FOUND)
    signs, level = signs_of_bleeding(planes, sigma)
    if (bleeding := weigh(signs, _BLEEDING)).outcome == FOUND:
        return Shapes(track_height, _CLEAR_SCORE * sigma, level), [lines, bleeding]
    signs, height = signs_of_clusters(planes, sigma, has_lines or bool(track_height))
    sheer = weigh(signs, _CLUSTERS)
    height = max(_FAINTEST * height, clusters.LEAST_SCORE * sigma) * (sheer.outcome == FOUND)
    blots = max(sheer, bleeding, key=lambda one: one.confidence)
    # Pieces of tracks look a little like clusters, which is no cause for a doubt.
    return Shapes(track_height, height), [lines, *[blots] * bool(height or not track_height)]


def signs_of_tracks(
    planes: Sequence[np.ndarray], crests: tracks.Crests
) -> tuple[list[Sign], float]:
    """Return the signs that thin lines are tracks, and their usual height."""
    every = len(crests.rows)
    crests = tracks.Crests(*np.array(crests)[:, crests.is_line])
    is_sheer, is_alone = crests.glow < tracks.MOST_GLOW, crests.score > _CLEAR_SCORE
    clear = is_sheer & is_alone
    signs = [sign("track_pixels", int(clear.sum()), 2.5, 3, "no thin line stands out")]
    if not clear.any():
        return signs, 0
    is_rough = crests.roughness > tracks.LEAST_ROUGHNESS
    soft = np.sum(is_alone & is_rough & ~is_sheer & (crests.glow < 2 * tracks.MOST_GLOW))
    at_top = np.mean(crests.value[clear] >= _AT_THE_TOP * crests.value.max())
    height = float(np.median(crests.height[clear]))
    signs += [
        sign("share_uneven", float(is_rough[clear].mean()), 0.5, 0.7, _DRAWN),
        sign("share_at_top", float(at_top - 1 / clear.sum()), 0.3, 0.15, _CLIPPED),
        sign("share_alone", float(clear.sum() / is_sheer.sum()), 0.5, 0.7, _PRINT),
        sign("share_sheer", float(clear.sum() / (clear.sum() + soft)), 0.75, 0.9, _OPTICAL),
        sign("share_long", len(crests.rows) / every, 0.2, 0.28, _CHAINS),
        sign_of_photons(planes),
    ]
    return signs, height


def signs_of_clusters(
    planes: Sequence[np.ndarray], sigma: float, has_lines: bool
) -> tuple[list[Sign], float]:
    """Return the signs of sheer clusters, and their usual height. Bad lines are no print."""
    measured = [clusters.blobs(plane, sigma, _CLEAR_SCORE * sigma) for plane in planes]
    found = clusters.Blobs(*map(np.concatenate, zip(*measured, strict=True)))
    sizes, stands_out = found.masks.sum(axis=(1, 2)), found.score >= _CLEAR_SCORE
    is_soft = stands_out & ~found.is_sheer & (found.glow > 0) & (found.glow < _STAR_GLOW)
    is_clear = stands_out & found.is_sheer & (sizes >= 3)
    signs = [sign("clear_clusters", clear := int(is_clear.sum()), 2.5, 3, "too few blots show")]
    if clear < 3:
        return signs, 0
    height = float(np.median(found.height[is_clear]))
    is_high = found.height > 0.7 * height
    strokes = np.sum(stands_out & (is_soft | found.is_sheer) & is_high & (sizes == 0))
    hidden = np.sum(
        is_high & (found.score < clusters.LEAST_SCORE) & ((sizes > 0) | (not has_lines))
    )
    share = float(sizes[is_clear].sum() / sum(plane.size for plane in planes))
    signs += [
        sign("share_sheer", float(clear / (clear + is_soft[sizes > 0].sum())), 0.7, 0.85, _STARS),
        sign("share_small", float(clear / (clear + strokes * (not has_lines))), 0.6, 0.75, _DOTS),
        sign("share_alone", float(clear / (clear + hidden)), 0.35, 0.5, _GLINTS),
        sign("share_of_pixels", share, 0.02, 0.01, _MANY),
        sign_of_photons(planes),
    ]
    return signs, height


def signs_of_bleeding(planes: Sequence[np.ndarray], sigma: float) -> tuple[list[Sign], float]:
    """Return the signs that bad pixels light their neighbours, and the level of stuck ones.

    They pass for stars, but most are stuck at the top of the range, where some have no glow at all.
    """
    low, high = extremes(planes)
    top = low + _STUCK * (high - low)
    found = clusters.Dots(*np.hstack([clusters.points(p, sigma, _CLEAR_SCORE) for p in planes]))
    is_stuck, glows = found.value >= top, found.glow > _LEAST_BLEEDING
    count = int(np.sum(is_stuck & glows))
    signs = [sign("stuck_and_glowing", count, 7.5, 8, "too few points are stuck")]
    if count < 8:
        return signs, top
    far = float(np.median(found.far_glow[is_stuck & glows] / found.glow[is_stuck & glows]))
    bare = float(np.mean(found.glow[is_stuck] < _LEAST_BLEEDING / 2))
    faint = [clusters.points(plane, sigma, clusters.LEAST_STUCK_SCORE) for plane in planes]
    alone = float(is_stuck.sum() / sum(np.sum(points.value >= top) for points in faint))
    signs += [
        sign("share_stuck", float(count / glows.sum()), 0.5, 0.7, _STARS),
        sign("share_without_glow", bare, 0.05, 0.08, _STARS),
        sign("far_over_near_glow", far, 0.1, 0.05, _STARS),
        sign("share_alone", alone, 0.55, 0.7, _GLINTS),
    ]
    return signs, top
