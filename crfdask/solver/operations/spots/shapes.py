"""Weigh whether a band's thin lines are tracks, and whether its small blots are clusters."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np

from crfdask.grid import TileGrid
from crfdask.solver.evidence import FOUND, Evidence, Sign, sign
from crfdask.solver.image.tile import ImageKind, Tile
from crfdask.solver.image.whole_image import WholeImage
from crfdask.solver.operations.spots import clusters, tracks
from crfdask.solver.operations.spots.census import LEAST_CLEAR, sign_of_count, sign_of_photons
from crfdask.solver.operations.spots.despotter import Shapes

_CLEAR_SCORE = 10
_LEAST_STUCK = 8  # Points that glow. Fewer may be the brightest of some stars.
_TAIL = 0.02  # The share of the pixels at each end of a band's range that may be faults.
_AS_HIGH = 0.7  # The share of the clusters' usual height from which other blots compare with them.
_LEAST_PIXELS = 3  # Of a cluster. Smaller ones are found as lone spots.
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


def least_clear_height(planes: Sequence[np.ndarray], sigma: float) -> float:
    """Return the height from which a line may be a track: the picture's own are seldom so high."""
    values = np.concatenate([[], *(plane[::3, ::3].ravel() for plane in planes)])
    values = values[~np.isnan(values)]
    low, high = np.quantile(values, [_TAIL, 1 - _TAIL]) if values.size else (0, 0)
    return max(tracks.LEAST_HEIGHT * sigma, float(high - low))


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
    signs = [
        sign_of_count("track_pixels", int(clear.sum()), LEAST_CLEAR, "no thin line stands out")
    ]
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
    is_clear = stands_out & found.is_sheer & (sizes >= _LEAST_PIXELS)
    clear = int(is_clear.sum())
    signs = [sign_of_count("clear_clusters", clear, LEAST_CLEAR, "too few blots show")]
    if clear < LEAST_CLEAR:
        return signs, 0
    height = float(np.median(found.height[is_clear]))
    is_high = found.height > _AS_HIGH * height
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
    low, high = (
        float(end.reduce([end.reduce(plane, axis=None) for plane in planes]))
        for end in (np.fmin, np.fmax)
    )
    top = low + _STUCK * (high - low)

    def points(least: float, darkest: float = -np.inf) -> clusters.Dots:
        return clusters.Dots(
            *np.hstack([clusters.points(p, sigma, least, darkest) for p in planes])
        )

    stuck = points(_CLEAR_SCORE, top)
    glows = stuck.glow > _LEAST_BLEEDING
    count = int(glows.sum())
    signs = [sign_of_count("stuck_and_glowing", count, _LEAST_STUCK, "too few points are stuck")]
    if count < _LEAST_STUCK:
        return signs, top
    far = float(np.median(stuck.far_glow[glows] / stuck.glow[glows]))
    bare = float(np.mean(stuck.glow < _LEAST_BLEEDING / 2))
    alone = len(stuck.rows) / len(points(clusters.LEAST_STUCK_SCORE, top).rows)
    glowing = np.sum(points(_CLEAR_SCORE).glow > _LEAST_BLEEDING)
    signs += [
        sign("share_stuck", float(count / glowing), 0.5, 0.7, _STARS),
        sign("share_without_glow", bare, 0.05, 0.08, _STARS),
        sign("far_over_near_glow", far, 0.1, 0.05, _STARS),
        sign("share_alone", alone, 0.55, 0.7, _GLINTS),
    ]
    return signs, top
