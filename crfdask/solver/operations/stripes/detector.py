"""Find the offsets and gains of a detector's columns or rows, in strips across a whole image."""

import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np

from crfdask.solver.evidence import Sign, sign
from crfdask.solver.image.tile import Tile
from crfdask.solver.image.whole_image import WholeImage
from crfdask.solver.operations.stripes import evidence
from crfdask.solver.operations.stripes.destriper import Pattern
from crfdask.solver.operations.stripes.evidence import SEGMENT, halves, segments, shared_variance
from crfdask.solver.operations.stripes.fit import fit_profile
from crfdask.stored import as_tuples

_DEPTH = 64
_MOST_STRIPS, _LEAST_STRIPS = 16, 4
_MOST_SEGMENTS = 2**21
# Stripes that are smaller than this share of the steps along them cannot be seen.
_FAINTEST = 0.1
_ROUNDING_SIGMA = 0.3  # Counts. In whole numbers, smaller ones cannot be taken out.
_FAINTEST_DRIFT = 3  # Times the faintest stripes. A drift is fitted on few rows, and takes detail.
_FEW_LINES = 8  # So few cannot show whether their differences are sharp.


def find_patterns(
    sample: Sequence[Tile], whole: WholeImage, nodata: float | None, by_row: bool
) -> Iterator[tuple[list[Pattern], list[Sign]]]:
    """Yield the patterns of each band that has some in one direction, and the signs of them."""
    turned = [tile.turned() if by_row else tile for tile in sample]
    means, least = [segments(tile, nodata) for tile in turned], _least_sigmas(turned, nodata)
    striped = [
        band
        for band, sigma in enumerate(least)
        if shared_variance([pair for m in means for pair in halves(m[band], 16)]) > sigma**2
    ]
    strips = _strips(whole, by_row, striped, nodata) if striped else []
    for index, band in enumerate(striped):
        own = [strip[index] for strip in strips]
        if found := _measure(Pattern(band, by_row), own, least[band], whole.planes):
            yield found, _signs(found, np.vstack(own), least[band])


def _signs(patterns: Sequence[Pattern], means: np.ndarray, least: float) -> list[Sign]:
    """Weigh fitted stripes against the picture that they would leave."""
    size = float(np.sqrt(sum(np.var(p.offsets) + p.drift**2 for p in patterns)))
    for pattern in patterns:
        means = means + pattern.profile.change(means)
    signs = [
        sign("size_over_faintest", size / least, 0.5, 1, "the lines are too faint to see"),
        evidence.lines_of_its_own(means, size),
    ]
    if patterns[0].period:
        signs.append(evidence.weave(np.array(patterns[0].offsets), float(np.nanstd(means))))
    elif len(patterns[0].offsets) > _FEW_LINES:
        signs.append(evidence.sharpness(np.array(patterns[0].offsets)))
    return signs


def _least_sigmas(sample: Sequence[Tile], nodata: float | None) -> list[float]:
    parts = [
        np.diff(t.crop(slice(None), slice(None, None, 8)).floats(nodata), axis=1) for t in sample
    ]
    steps = np.abs(np.hstack([part.reshape(len(part), -1) for part in parts]))
    rounding = _ROUNDING_SIGMA * (sample[0].pixels.dtype.kind != "f")
    known = [band[band > 0] for band in steps]
    return [max(_FAINTEST * np.median(band), rounding) if band.size else np.inf for band in known]


def _strips(
    whole: WholeImage, by_row: bool, bands: list[int], nodata: float | None
) -> list[np.ndarray]:
    """Return the segments of some bands, in strips across all lines."""
    lines, length = whole.shape[-2:][:: 1 if by_row else -1]
    room = _MOST_SEGMENTS * SEGMENT // (lines * -(-len(bands) // 4))
    count = int(np.clip(room // _DEPTH, _LEAST_STRIPS, _MOST_STRIPS))
    depth = length if length * whole.planes <= count * _DEPTH else _DEPTH
    return [
        np.concatenate([segments(piece, nodata)[bands] for piece in strip], axis=2)
        for strip in whole.strips(by_row, count, depth)
    ]


def _measure(blank: Pattern, strips: list[np.ndarray], least: float, planes: int) -> list[Pattern]:
    """Fit what repeats, then what each line keeps throughout, and measure what drifts."""
    means, found = np.vstack(strips), []
    for is_first in (True, False):
        variance = shared_variance(halves(means, len(means)))
        if variance <= least**2:
            break
        period = evidence.period_of(means) if is_first else 0
        profile = fit_profile(means, variance, period)
        change = profile.change(means)
        if np.nanstd(change) < least:
            break
        means = means + change
        offsets, gains = _short(profile.offsets, np.sqrt(variance)), _short(profile.gains, 0.1)
        found.append(
            dataclasses.replace(
                blank, offsets=offsets, gains=gains, middle=profile.middle, period=period
            )
        )
        if not period:
            break
    # In one short picture, lines that do not run through all of it are more likely its own.
    if found or planes > 1 or len(strips) > 1:
        parts = np.split(means, np.cumsum([len(strip) for strip in strips])[:-1])
        pairs = [pair for part in parts for pair in halves(part, 4)]
        variance = shared_variance(pairs, evidence.DRIFT_CORRELATION)
        if variance > (_FAINTEST_DRIFT * least) ** 2 and not evidence.period_of(parts[0][:8]):
            last = found.pop() if found else blank
            found.append(dataclasses.replace(last, drift=float(f"{np.sqrt(variance):.3g}")))
    return found


def _short(values: np.ndarray, size: float) -> tuple[float, ...]:
    """Round to three or four digits of this size, to keep the record small."""
    return as_tuples([round(value, 3 - int(np.floor(np.log10(size)))) for value in values.tolist()])
