"""How the planes and bands of an image become the pages of a TIFF."""

import dataclasses
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from crfdask.formats.axes import UNNAMED, band_axis
from crfdask.formats.export.raster import TILE, Raster

COLOR_SAMPLES = {"rgb": 3, "cmyk": 4, "lab": 3}
# Angle, phase, tile, lifetime and wavelength: OME-XML folds these into its own axes.
_OME_AXES = "TZCAPRHE"
# A tile holds all samples, so with more than these it is made smaller, to stay quick to decode.
_MOST_SAMPLES_IN_FULL_TILE = 16


def tile_side(samples: int) -> int:
    """Return the side of the tiles of a page with this many samples to a pixel."""
    return TILE if samples <= _MOST_SAMPLES_IN_FULL_TILE else TILE // 4


@dataclass(frozen=True)
class PageOrder:
    """The pages of one image.

    Attributes
    ----------
    axes, lead
        The letters of all axes, and the sizes of those that count pages.
    band_place
        Where the bands are among `lead`, or None if they are the samples of each page.
    """

    axes: str
    lead: tuple[int, ...]
    band_place: int | None
    samples: int

    @classmethod
    def of(cls, raster: Raster, *, keeps_bands_last: bool = True) -> Self:
        """Make pages of channels and samples of colours, as viewers expect."""
        layout, metadata = raster.layout, raster.metadata
        letters, lead, place = layout.lead_letters, layout.shape[:-3], band_axis(layout.axes)
        is_color = metadata.color in COLOR_SAMPLES or metadata.extra_band or "C" in letters
        stays_last = keeps_bands_last and place is not None and place > layout.axes.index("X")
        if place is None or raster.bands == 1 or is_color or raster.has_mask or stays_last:
            return cls(letters + "YX" + "S" * (raster.bands > 1), lead, None, raster.bands)
        place = min(place, len(lead))
        axes = letters[:place] + "C" + letters[place:] + "YX"
        return cls(axes, (*lead[:place], raster.bands, *lead[place:]), place, 1)

    @classmethod
    def for_ome(cls, raster: Raster) -> Self:
        """Likewise, and give an axis that OME-XML does not know the name of an unused one."""
        pages = cls.of(raster, keeps_bands_last=False)
        free = [letter for letter in "ZTC" if letter not in pages.axes]
        named = [
            a if a in _OME_AXES + "YXS" else free.pop(0) if free else UNNAMED
            for a in pages.axes[::-1]
        ]
        return dataclasses.replace(pages, axes="".join(named[::-1]))

    def shape(self, size: tuple[int, int]) -> tuple[int, ...]:
        """Return the shape of all pages together, at a level of this size."""
        return (*self.lead, *size) + (self.samples,) * (self.samples > 1)

    def __len__(self) -> int:
        return math.prod(self.lead)

    def __iter__(self) -> Iterator[tuple[tuple[int, ...], range]]:
        """Yield the plane and the bands of each page."""
        for index in np.ndindex(*self.lead):
            if (place := self.band_place) is None:
                yield index, range(self.samples)
            else:
                yield (*index[:place], *index[place + 1 :]), range(index[place], index[place] + 1)
