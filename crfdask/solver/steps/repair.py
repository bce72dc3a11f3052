"""What the operations share that find damage and mend it by themselves."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self

import numpy as np

from crfdask.errors import InputError
from crfdask.solver.crf.presets import Schedule
from crfdask.solver.evidence import Evidence, Sign
from crfdask.solver.image.region import Region
from crfdask.solver.image.sample import Sample, once
from crfdask.solver.image.tile import MISSING, ImageKind, Tile
from crfdask.solver.image.whole_image import WholeImage
from crfdask.solver.noise import NoiseModel
from crfdask.solver.steps.request import Finding, Request, Restorer

SCREENED = 128
"""A bit of `Tile.flags` in a sample: a print's dots lie or lay here, and hide the noise."""


@once
def _without_screens(sample: Sequence[Tile]) -> Sample:
    return Sample(
        tile
        if tile.flags is None or not is_screened([tile])
        else replace(tile, flags=tile.flags | tile.flagged(SCREENED) * np.uint8(MISSING))
        for tile in sample
    )


def unscreened(sample: Sequence[Tile]) -> Sequence[Tile]:
    """Return a sample without the pixels in which a screen hides the noise."""
    return _without_screens(sample) if is_screened(sample) else sample


def is_screened(sample: Sequence[Tile]) -> bool:
    """Tell whether an earlier step has flagged a screen."""
    return any(tile.flags is not None and (tile.flags & SCREENED).any() for tile in sample)


@once
def mended(sample: Sequence[Tile], repair: Restorer, nodata: float | None) -> list[Tile]:
    """Return what a repair makes of a sample, for its finder, the guard and the later steps."""
    return [repair.restore(tile, nodata, Region.of_sample(tile), 1) for tile in sample]


class LineProfile(NamedTuple):
    """The offsets of one band's columns or rows, or of the detectors that take turns in them."""

    band: int
    line: str
    offsets: tuple[float, ...]


@dataclass(frozen=True, kw_only=True)
class Finder(Request):
    """A request that looks for one kind of damage, and is left out if it finds none."""

    mixes_bands = False
    takes_sites = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.sigma is not None or self.strength != 1 or self.along:
            raise InputError(
                f"{self.operation} takes no sigma, noise, strength or along. Give them to denoise."
            )

    def examine(self, kind: ImageKind, sample: Sequence[Tile], whole: WholeImage | None) -> Finding:
        return self.find(kind, sample, whole) if whole else Finding(self.prepare(kind, sample))

    def find(self, kind: ImageKind, sample: Sequence[Tile], whole: WholeImage) -> Finding:
        """Look for the damage, in the sample and in strips of the whole image."""
        raise NotImplementedError

    def weigh(self, signs: Sequence[Sign], reason: str, band: int | None = None) -> Evidence:
        """Return the verdict on signs that must all hold, as the user may have overruled it."""
        evidence = Evidence.of(self.operation, signs, reason, band)
        return evidence.insisted() if self.insists else evidence


@dataclass(frozen=True)
class WithoutPrior:
    """The part of a `Restorer` that is the same for all that need no patch prior."""

    any_tiling_agrees: ClassVar[bool] = True
    schedule: ClassVar[Schedule] = Schedule((), "")
    bands: int

    @property
    def noise(self) -> NoiseModel:
        return NoiseModel((0,) * self.bands)

    @property
    def exact_halo(self) -> int:
        return 0

    @property
    def default_halo(self) -> int:
        return self.exact_halo


class Repair(WithoutPrior):
    """One that mends what a `Finder` found, so that later steps measure the mended image."""

    @property
    def invents(self) -> bool:
        """Whether it may replace pixels, given that its operation does."""
        return True

    def rough(self) -> Self:
        """Return a quicker one that will do for a sample, whose filled pixels no step looks at."""
        return self

    def profiles(self) -> list[LineProfile]:
        """Return what it takes from each line, if it works by lines."""
        return []

    def sample_flags(self, tile: Tile, nodata: float | None) -> np.ndarray | None:
        """Return the bits by which it warns later steps, for a tile that it has yet to mend."""
        return None
