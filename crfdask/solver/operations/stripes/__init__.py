"""The operation ``stripes``."""

import contextlib
import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from crfdask.errors import InputError
from crfdask.options import NUMBER, TEXT, option
from crfdask.solver.evidence import ABSENT, FOUND, Evidence, Sign
from crfdask.solver.image.tile import ImageKind, Tile
from crfdask.solver.image.whole_image import WholeImage
from crfdask.solver.noise.zeros import zero_is_gap
from crfdask.solver.operations.screen import has_screen
from crfdask.solver.operations.stripes.destriper import Destreaker, Destriper, Pattern
from crfdask.solver.operations.stripes.detector import find_patterns
from crfdask.solver.operations.stripes.evidence import is_clipped
from crfdask.solver.operations.stripes.observation import STAGES
from crfdask.solver.operations.stripes.ridge import Ridges, signs_of_streaks, windows_of
from crfdask.solver.operations.stripes.spectrum import measure_streaks
from crfdask.solver.operations.stripes.streaks import Streaks, direction_option
from crfdask.solver.steps.harm import Habits
from crfdask.solver.steps.repair import Finder, mended
from crfdask.solver.steps.request import Finding
from crfdask.stored import stored

_DIRECTIONS = {"vertical": 0.0, "horizontal": 90.0}
_SHARP = "nearly every line differs sharply from its neighbours, and alike all along"
_STREAKED = "lines of all widths cover the picture, in one direction"
_LEAST_RIDGE_DB = 2.5  # What chance gives in the strongest of all directions.


@stored("Request", "stripes")
@dataclass(frozen=True, kw_only=True)
class Stripes(Finder):
    """Find and remove a detector's offsets and gains, and streaks in any direction."""

    operation = "stripes"
    change_caption = "Stripes that were removed show as straight lines."
    fills = True

    stripes: str | float = option("auto", TEXT | NUMBER)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set("stripes", _checked_direction(self.stripes))

    @property
    def is_guarded(self) -> bool:
        return super().is_guarded and self.stripes == "auto"

    def find(self, kind: ImageKind, sample: Sequence[Tile], whole: WholeImage) -> Finding:
        has_gaps = zero_is_gap(sample, kind)
        nodata = 0 if has_gaps else kind.nodata
        patterns, verdicts = self._find_patterns(sample, whole, nodata, kind.bands)
        clips = any(is_clipped(tile.pixels).any() for tile in sample)
        restorer, streaks = Destriper(kind.bands, tuple(patterns), has_gaps), []
        left = mended(sample, restorer, kind.nodata) if patterns else sample
        for band in range(kind.bands):
            found, verdict = self._find_streaks(windows_of(left, band, nodata), band, kind.bands)
            own = [one for one in verdicts if band in (one.bands or [band])]
            if found:
                verdicts = [one for one in verdicts if one not in own or one.outcome == FOUND]
                streaks.append(found)
            if verdict and (found or all(one.outcome == ABSENT for one in own)):
                verdicts.append(verdict)
        is_open = self.stripes == "auto" and any(one.outcome != ABSENT for one in verdicts)
        if is_open and has_screen(left, kind):
            return Finding(None, (Evidence.none("stripes", "the lines are a halftone screen"),))
        if streaks:
            restorer = Destreaker(
                kind.bands, tuple(patterns), has_gaps, streaks=tuple(streaks), stages=STAGES
            )
        restorer = dataclasses.replace(restorer, fills_clipped=clips)
        none = Evidence.none("stripes", "no lines differ from their neighbours all along")
        return Finding(restorer if patterns or streaks else None, tuple(verdicts) or (none,))

    def _find_patterns(
        self, sample: Sequence[Tile], whole: WholeImage, nodata: float | None, bands: int
    ) -> tuple[list[Pattern], list[Evidence]]:
        patterns, verdicts = [], []
        for by_row, degrees in ((False, 0), (True, 90)):
            if self.stripes in ("auto", degrees):
                for found, signs in find_patterns(sample, whole, nodata, by_row):
                    verdict = self._verdict(signs, _SHARP, found[0].band, bands, degrees)
                    verdicts.append(verdict)
                    patterns += found * (verdict.outcome == FOUND)
        return patterns, verdicts

    def _find_streaks(
        self, windows: Sequence[np.ndarray], band: int, bands: int
    ) -> tuple[Streaks | None, Evidence | None]:
        if not windows:
            return None, None
        ridges = Ridges(windows)
        degrees = ridges.strongest(None if isinstance(self.stripes, str) else self.stripes)
        if self.stripes == "auto" and ridges.height(degrees) < _LEAST_RIDGE_DB:
            return None, None
        signs = signs_of_streaks(windows, ridges, degrees)
        verdict = self._verdict(signs, _STREAKED, band, bands, degrees)
        if self.stripes != "auto":
            verdict = dataclasses.replace(verdict, outcome=FOUND, reason="their direction is given")
        if verdict.outcome != FOUND:
            return None, verdict
        found = measure_streaks(windows, band, degrees)
        return found, verdict if found else None

    def _verdict(
        self, signs: Sequence[Sign], reason: str, band: int, bands: int, degrees: float
    ) -> Evidence:
        # Given a direction, what the fit of a detector doubts is left to the model of streaks.
        weigh = self.weigh if self.stripes == "auto" else partial(Evidence.of, self.operation)
        verdict = weigh(signs, reason, band if bands > 1 else None)
        return dataclasses.replace(
            verdict, overrule=f"restore --stripes {direction_option(degrees)}"
        )

    def habits(self, restorer: Destriper) -> Habits:
        has_gains = any(any(p.gains) or p.drift for p in restorer.patterns)
        return Habits(True, True, has_gains or isinstance(restorer, Destreaker))

    def on_trial(self, restorer: Destriper) -> Destriper:
        if isinstance(restorer, Destreaker):
            return dataclasses.replace(restorer, stages=())
        return restorer

    def gentler(
        self, restorer: Any, kind: ImageKind, sample: Sequence[Tile], bands: set[int], is_last: bool
    ) -> Destriper | None:
        return restorer.without(bands)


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
