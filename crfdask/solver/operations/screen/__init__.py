"""The operation ``screen``."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from crfdask.solver.evidence import FOUND, LIKELY, OFFERED, figures, weakest
from crfdask.solver.image.sample import once
from crfdask.solver.image.tile import ImageKind, Tile
from crfdask.solver.image.whole_image import WholeImage
from crfdask.solver.operations.screen.descreener import Descreener
from crfdask.solver.operations.screen.inks import Ink, Lattices
from crfdask.solver.operations.screen.spectrum import more_windows
from crfdask.solver.steps.harm import Habits
from crfdask.solver.steps.repair import Finder, is_screened
from crfdask.solver.steps.request import Finding
from crfdask.stored import as_tuples, stored

_WAVES_ON_TRIAL = 8  # Enough for those of four inks.
_EXTREMES = 0.001, 0.999  # The quantiles that stand for solid ink and bare paper.
_lattices_of = once(Lattices)


def has_screen(sample: Sequence[Tile], kind: ImageKind) -> bool:
    """Tell whether a sample shows a halftone screen, or did before an earlier step."""
    return is_screened(sample) or weakest(_lattices_of(sample, kind).signs()).support >= LIKELY


@stored("Request", "screen")
@dataclass(frozen=True, kw_only=True)
class Screen(Finder):
    """Find a print's halftone screen, and remove it or only offer to."""

    operation = "screen"
    change_caption = "What was removed, amplified. It should be dots."
    takes_sites = False
    keeps_range = False  # Clipped paper between the dots is part of a tone.

    only_offers: bool = False

    def find(self, kind: ImageKind, sample: Sequence[Tile], whole: WholeImage) -> Finding:
        more = [] if self.only_offers else more_windows(sample, whole)
        lattices = _lattices_of([*sample, *more] if more else sample, kind)
        inks = lattices.inks
        evidence = self.weigh(lattices.signs(), _in_words(inks))
        if evidence.outcome != FOUND:
            return Finding(None, () if self.only_offers else (evidence,))
        evidence = replace(evidence, measured=_figures(inks) + evidence.measured)
        if self.only_offers:
            evidence = replace(evidence, outcome=OFFERED, overrule="restore --fix screen,noise")
        values = np.hstack([window.reshape(kind.bands, -1)[:, ::7] for window in lattices.windows])
        ranges = as_tuples(np.quantile(values, _EXTREMES, axis=1).T)
        waves = tuple(
            tuple((wave.real, wave.imag) for wave in lattices.carriers(band) if ink < paper)
            for band, (ink, paper) in enumerate(ranges)
        )
        counts = tuple(len(lattices.inks_in(band)) for band in range(kind.bands))
        pitch, words = inks[0].pitch, _in_words(inks)
        restorer = Descreener(kind.bands, pitch, waves, counts, ranges, words, not self.only_offers)
        return Finding(restorer, (evidence,))

    def on_trial(self, restorer: Descreener) -> Descreener:
        return replace(restorer, waves=tuple(waves[:_WAVES_ON_TRIAL] for waves in restorer.waves))

    def habits(self, restorer: Descreener) -> Habits:
        # Dots follow the tone, and an ink shows in several bands and on every page.
        return Habits(True, True, True)


def _in_words(inks: Sequence[Ink]) -> str:
    each = [f"{ink.pitch:.1f} pixels apart at {round(ink.angle) % 90} degrees" for ink in inks]
    return f"halftone dots{f' of {len(inks)} inks,' * (len(inks) > 1)} {', '.join(each)}"


def _figures(inks: Sequence[Ink]) -> tuple[tuple[str, float], ...]:
    return figures(
        pair
        for number, ink in enumerate(inks, 1)
        for pair in ((f"pitch_{number}", ink.pitch), (f"angle_{number}", round(ink.angle, 1) % 90))
    )
