"""Deblurring that follows a focus map."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from crfdask.solver.image.tile import ImageKind, Tile
from crfdask.solver.image.whole_image import WholeImage
from crfdask.solver.operations.deblur.deblurrer import Deblurrer, Shares
from crfdask.solver.operations.deblur.focus.field import FocusMap, find_focus
from crfdask.solver.operations.deblur.known import deblurrer_for
from crfdask.solver.operations.deblur.psf import checked_psf
from crfdask.solver.steps.request import Finding, Request
from crfdask.solver.values.grey_level import Units
from crfdask.stored import stored

# The Gaussians that are undone, in pixels. Any other is a blend of the two beside it.
_LADDER = (0.0, 0.5, 0.8, 1.1, 1.45, 1.8, 2.2, 2.6, 3.1, 3.6, 4.2, 5.0)
# In grey levels squared. The last stage would smooth the grain of what was sharp all along.
_LAST_ERROR = 6.0
# In grey levels. A lens's blur is no Gaussian, and with less noise it rings, as do a JPEG's blocks.
_ROUGH = 3.0


@stored("FollowingFocus")
@dataclass(frozen=True, kw_only=True)
class Follower(Deblurrer):
    """The `Restorer`. Its `psf` is the widest on its ladder, which sets the halo."""

    focus: FocusMap
    ladder: tuple[float, ...]

    def blurs(self, origin: tuple[int, int], shape: Sequence[int]) -> Shares:
        widths = self.focus.at(
            *(at + np.arange(size) for at, size in zip(origin, shape, strict=True))
        )
        steps = np.interp(widths, self.ladder, range(len(self.ladder))).astype(np.float32)
        return [
            (_gaussian(self.ladder[step]), np.maximum(1 - np.abs(steps - step), 0))
            for step in range(int(steps.min()), int(np.ceil(steps.max())) + 1)
        ]

    def bytes_per_pixel(self, kind: ImageKind) -> int:
        return super().bytes_per_pixel(kind) + len(self.ladder) * (7 * kind.bands + 11)

    def describe(self) -> list[str]:
        least, most = np.min(self.focus.widths), np.max(self.focus.widths)
        words = f"the focus varies: a Gaussian blur of {least:.1f} to {most:.1f} pixels"
        return [words, *super().describe()]


def follow_focus(
    request: Request, kind: ImageKind, sample: Sequence[Tile], whole: WholeImage | None
) -> Finding | None:
    """Return what undoes a focus that varies, if this image's clearly does."""
    if whole is None:
        return None
    units = Units.measure(replace(request, strength=1), kind, sample)
    if (found := find_focus(whole, kind, units)) is None:
        return None
    focus, evidence = found
    first = np.searchsorted(_LADDER, np.min(focus.widths), "right") - 1
    ladder = _LADDER[first : np.searchsorted(_LADDER, np.max(focus.widths)) + 1]
    psf = checked_psf(_gaussian(ladder[-1]))
    widest = deblurrer_for(request, psf, units.noise, kind, sample, _ROUGH)
    settled = {field.name: getattr(widest, field.name) for field in fields(widest)}
    settled["last_error"] = _LAST_ERROR
    return Finding(Follower(**settled, focus=focus, ladder=ladder), (evidence,))


def _gaussian(width: float) -> np.ndarray:
    weights = np.array(checked_psf(f"gaussian:{width}") if width else [[1.0]])
    return weights / weights.sum()
