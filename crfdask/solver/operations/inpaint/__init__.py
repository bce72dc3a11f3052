"""The operation ``inpaint``."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from crfdask.errors import InputError
from crfdask.options import NUMBER, PATH, WHOLE, one_of, option, whole_number
from crfdask.solver.crf import tables
from crfdask.solver.crf.presets import PAPER, PAPER_STAGES, Schedule
from crfdask.solver.crf.stage import Stage
from crfdask.solver.image.tile import MISSING, ImageKind, Tile
from crfdask.solver.operations.inpaint.gaps import (
    distinct_masks,
    flag_missing,
    gap_depths,
    share_deeper,
    shows_collar,
    too_far_to_fill,
)
from crfdask.solver.operations.inpaint.inpainter import Inpainter
from crfdask.solver.steps.request import Request
from crfdask.solver.steps.stack import Box, fitted_to, likeness
from crfdask.solver.values.grey_level import Units
from crfdask.stored import stored

DEFAULT_MAX_GAP = 64
# Gaps deeper than this, in pixels from the nearest known one, need larger patches.
_WIDE_DEPTH = 3.2
_TUNED_DEPTH = 5.0  # The depth of the gaps on which the tables for wide gaps are tuned.
_LARGEST_PATCH = 22  # In pixels. It bounds the time that a group takes.
_DEEP_PERCENTILE = 90  # Of the missing pixels' depths. A few large holes do not set the schedule.


@stored("Request", "inpaint")
@dataclass(frozen=True, kw_only=True)
class Inpaint(Request):
    """Fill the pixels that a tile flags, and those that hold ``missing_value`` or "nodata"."""

    operation = "inpaint"
    change_caption = "Orange pixels were filled in. They are not measurements."
    fills = gains_from_stacks = True

    missing_value: float | str | None = option(
        None, mask=PATH, missing=NUMBER | one_of("nan", "nodata")
    )
    max_gap: int = option(DEFAULT_MAX_GAP, WHOLE)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set("max_gap", whole_number("max_gap", self.max_gap, 1))

    @classmethod
    def from_keys(cls, keys: dict[str, Any], has_mask: bool) -> Self:
        keys = {"sigma": 0, "missing": None if has_mask else "nodata"} | keys
        keys["missing_value"] = _missing_value(keys.pop("missing"))
        return super().from_keys(keys, has_mask)

    @property
    def gap_marker(self) -> float | str | None:
        return self.missing_value

    def prepare(self, kind: ImageKind, sample: Sequence[Tile]) -> Inpainter:
        sample = [flag_missing(tile, self.missing_value, kind.nodata) for tile in sample]
        gaps, has_collar = [], False
        for tile in sample:
            for missing, unknown in zip(*distinct_masks(tile, kind.nodata), strict=True):
                has_collar |= shows_collar(unknown, self.max_gap)
                left = too_far_to_fill(unknown, self.max_gap, has_collar)
                gaps.append((unknown, missing & ~left))
        share = np.average(
            [tile.flagged(MISSING).mean() for tile in sample],
            weights=[tile.pixels.size for tile in sample],
        )
        units = Units.measure(self, kind, sample)
        schedule = inpainting_schedule(self, _usual_depth(gaps), units.sigma)
        return Inpainter(
            schedule, units, self.missing_value, self.max_gap, has_collar, float(share)
        )

    def across_planes(self, restorer: Any, kind: ImageKind, boxes: Sequence[Box]) -> Inpainter:
        boxes = [[flag_missing(t, self.missing_value, kind.nodata) for t in box] for box in boxes]
        alike, share_noise = likeness(boxes, kind.nodata, restorer.noise)
        if self.along == "auto" and not alike:
            return restorer
        if alike and not share_noise and isinstance(self.preset, str):
            preset = "balanced" if self.preset == "paper" else self.preset
            stages = fitted_to(tables.load(f"inpaint-{preset}-stack"), boxes)
            restorer = replace(restorer, schedule=Schedule(stages, restorer.schedule.prior))
        return replace(restorer, borrows=True)

    def own_settings(self) -> list[tuple[str, str]]:
        value = self.missing_value
        missing = "The mask" if value is None else str(value).removesuffix(".0")
        return [("Missing", missing), ("Gap limit", f"{self.max_gap} px")]


def _usual_depth(gaps: Sequence[tuple[np.ndarray, np.ndarray]]) -> float:
    """Return the depth that few missing pixels exceed, or 1 if the gaps are clearly not wide."""
    if share_deeper(gaps, _WIDE_DEPTH) < (1 - _DEEP_PERCENTILE / 100) / 2:
        return 1.0
    depths = np.concatenate([gap_depths(*gap) for gap in gaps])
    return float(np.percentile(depths, _DEEP_PERCENTILE)) if depths.size else 1.0


def _missing_value(missing: float | str | None) -> float | str | None:
    if missing is None:
        return None
    if isinstance(missing, str) and missing.strip().lower() == "nodata":
        return "nodata"
    try:
        return float(missing)
    except ValueError:
        raise InputError(f"missing must be a number, nan or nodata, not {missing!r}.") from None


def inpainting_schedule(request: Request, depth: float, sigma: float) -> Schedule:
    """Return the schedule for gaps of this depth, in pixels, and this noise, in grey levels."""
    preset, prior = request.preset, request.prior or "gaussian"
    if not isinstance(preset, str):
        return Schedule(tuple(preset), prior)
    if preset == "paper":
        stages = tuple(_paper_inpainting(index) for index in PAPER_STAGES)
    else:
        stages = tables.load(f"inpaint-{preset}-{'noisy' if sigma else 'scattered'}")
    if depth > _WIDE_DEPTH:
        wide = tables.load(f"inpaint-{'balanced' if preset == 'paper' else preset}-wide")
        wide = tuple(_for_depth(stage, depth) for stage in wide)
        finish = tuple(s for s in stages if s.gap_variance and (sigma or preset == "paper"))
        stages = wide + finish
    return Schedule(stages, prior)


def _paper_inpainting(index: int) -> Stage:
    """Return the stage that updates q and then z, with the paper's λ and ρ."""
    penalty, coupling = 1e-6 * 1.35**index, 0.02 * 1.5**index
    return replace(
        PAPER, variance=1 / (penalty + coupling), gap_variance=1 / penalty, self_weight=0.1
    )


def _for_depth(stage: Stage, depth: float) -> Stage:
    """Grow or shrink the patches of a stage with the gaps that they must bridge."""
    if stage.gap_variance:
        return stage
    patch = min(round(stage.patch + 2 * (depth - _TUNED_DEPTH)), _LARGEST_PATCH)
    return replace(stage, patch=patch, stride=round(stage.stride * patch / stage.patch))
