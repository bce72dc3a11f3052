"""The operation ``stripes``."""

import contextlib
import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from crfdask.errors import InputError
from crfdask.options import NUMBER, TEXT
from crfdask.solver.evidence import FOUND, Evidence, Sign, sign
from crfdask.solver.guard import Habits
from crfdask.solver.noise.zeros import zero_is_gap
from crfdask.solver.operations.stripes import evidence
from crfdask.solver.operations.stripes.destriper import Destriper, Pattern
from crfdask.solver.operations.stripes.evidence import SEGMENT, halves, segments, shared_variance
from crfdask.solver.operations.stripes.fit import fit_profile
from crfdask.solver.repair import Finder
from crfdask.solver.request import Finding
from crfdask.solver.tile import ImageKind, Tile
from crfdask.solver.whole import WholeImage
from crfdask.stored import as_tuples, stored

_DIRECTIONS = {"vertical": 0.0, "horizontal": 90.0}
_DEPTH = 64
_MOST_STRIPS, _LEAST_STRIPS = 16, 4
_MOST_SEGMENTS = 2**21
# Stripes that are smaller than this share of the steps along them cannot be seen.
_FAINTEST = 0.1
_SHARP = "nearly every line differs sharply from its neighbours, and alike all along"


@stored("Request", "stripes")
@dataclass(frozen=True, kw_only=True)
class Stripes(Finder):
    """Find and remove the offsets and gains of a detector's columns or rows."""

    operation = "stripes"
    change_caption = "Stripes that were removed show as straight lines."
    keys: ClassVar = {"stripes": TEXT | NUMBER}

    stripes: str | float = "auto"

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set("stripes", _checked_direction(self.stripes))

    @property
    def is_guarded(self) -> bool:
        return super().is_guarded and self.stripes == "auto"

    def find(self, kind: ImageKind, sample: Sequence[Tile], whole: WholeImage) -> Finding:
        has_gaps = zero_is_gap(sample, kind)
        nodata, patterns, verdicts = 0 if has_gaps else kind.nodata, [], []
        for by_row in (False, True):
            turned = [tile.turned() if by_row else tile for tile in sample]
            means = [segments(tile, nodata) for tile in turned]
            least = _least_sigmas(turned, nodata)
            striped = [
                band
                for band in range(kind.bands)
                if shared_variance([pair for m in means for pair in halves(m[band], 16)])
                > least[band] ** 2
            ]
            strips = _strips(whole, by_row, striped, nodata) if striped else []
            for index, band in enumerate(striped):
                own = [strip[index] for strip in strips]
                if found := _measure(Pattern(band, by_row), own, least[band], whole.planes):
                    signs = _signs(found, np.vstack(own), least[band])
                    verdicts.append(self.weigh(signs, _SHARP, band if kind.bands > 1 else None))
                    patterns += found * (verdicts[-1].outcome == FOUND)
        restorer = Destriper(kind.bands, tuple(patterns), has_gaps) if patterns else None
        none = Evidence.none("stripes", "no lines differ from their neighbours all along")
        return Finding(restorer, tuple(verdicts) or (none,))

    def habits(self, restorer: Destriper) -> Habits:
        return Habits(True, True, any(any(p.gains) or p.drift for p in restorer.patterns))

    def gentler(
        self, restorer: Any, kind: ImageKind, sample: Sequence[Tile], bands: set[int], is_last: bool
    ) -> Destriper | None:
        patterns = tuple(pattern for pattern in restorer.patterns if pattern.band not in bands)
        return dataclasses.replace(restorer, patterns=patterns) if patterns else None


def _checked_direction(direction: object) -> str | float:
    """Return "auto", or degrees clockwise from the columns, above -90 and up to 90."""
    word = direction.strip().lower() if isinstance(direction, str) else direction
    if isinstance(word, str) and word == "auto":
        return word
    with contextlib.suppress(TypeError, ValueError):
        degrees = _DIRECTIONS[word] if word in _DIRECTIONS else float(word)  # type: ignore[arg-type, index]
        if math.isfinite(degrees) and not isinstance(word, bool):
            return 90 - (90 - degrees) % 180
    raise InputError(
        f"stripes must be auto, vertical, horizontal or an angle, not {direction!r}. "
        "The angle is in degrees clockwise from the columns."
    )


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
    elif len(patterns[0].offsets) > 8:
        signs.append(evidence.sharpness(np.array(patterns[0].offsets)))
    return signs


def _least_sigmas(sample: Sequence[Tile], nodata: float | None) -> list[float]:
    parts = [
        np.diff(t.crop(slice(None), slice(None, None, 8)).floats(nodata), axis=1) for t in sample
    ]
    steps = np.abs(np.hstack([part.reshape(len(part), -1) for part in parts]))
    rounding = 0.3 * (sample[0].pixels.dtype.kind != "f")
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
        variance = shared_variance([pair for part in parts for pair in halves(part, 4)], 0.35)
        if variance > (3 * least) ** 2 and not evidence.period_of(parts[0][:8]):
            last = found.pop() if found else blank
            found.append(dataclasses.replace(last, drift=float(f"{np.sqrt(variance):.3g}")))
    return found


def _short(values: np.ndarray, size: float) -> tuple[float, ...]:
    """Round to three or four digits of this size, to keep the record small."""
    return as_tuples([round(value, 3 - int(np.floor(np.log10(size)))) for value in values.tolist()])
