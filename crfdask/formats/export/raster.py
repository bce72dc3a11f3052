"""One layer of a finished store, as the writers of single files see it."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from crfdask.formats.encoding import Encoding
from crfdask.formats.labels import Labels
from crfdask.formats.metadata import Metadata, stamp
from crfdask.formats.store.layout import StoreLayout
from crfdask.stored import Json

TILE = 512
_BLOCK_BYTES = 16 << 20
# What no single-file format has a place for, and that is therefore kept in the record.
_EXTRAS: tuple[str, ...] = (
    "band_names",
    "band_colors",
    "spacing",
    "origin",
    "coordinates",
    "history",
    "optics",
)
_EXTRAS += ("fits_headers",)
# What every format holds, in the record or in a place of its own.
ALWAYS_HELD = (*_EXTRAS, "color", "alpha", "dpi", "icc", "png_color", "tags", "xmp", "iptc", "exif")


@dataclass(frozen=True)
class Raster:
    """The pixels and metadata to export.

    Attributes
    ----------
    bands
        How many of the layer's bands to write, alpha included.
    labels
        The slide's label and macro pictures, if they go along.
    color_step
        The step between JPEG's samples of colour.
    """

    url: str
    layout: StoreLayout
    record: Json
    metadata: Metadata
    bands: int
    layer: str = "image"
    name: str = ""
    encoding: Encoding = field(default_factory=Encoding)
    labels: Labels = field(default_factory=dict)
    color_step: int = 1

    @staticmethod
    def of(url: str, layout: StoreLayout, record: Json) -> Raster:
        """Return the image of a store."""
        return Raster(url, layout, record, layout.metadata, layout.layers["image"])

    def replace(self, **changes: Any) -> Raster:
        """Return a copy with some attributes changed."""
        return dataclasses.replace(self, **changes)

    @property
    def is_slide(self) -> bool:
        """Whether this is one picture from a microscope or a pyramid, for a viewer to zoom in."""
        metadata, layout = self.metadata, self.layout
        is_micrograph = metadata.color == "rgb" and bool(metadata.micrometers("X"))
        is_picture = self.layer == "image" and math.prod(layout.shape[:-3]) == 1
        is_picture &= layout.is_ome and not (self.has_mask or metadata.infrared)
        return is_picture and (
            layout.from_pyramid or is_micrograph or "magnification" in metadata.tags
        )

    @property
    def dtype(self) -> np.dtype:
        """The type of the pixels."""
        return self.layout.dtype if self.layer == "image" else np.dtype(np.uint8)

    @property
    def has_mask(self) -> bool:
        """Whether `valid` has anything to tell."""
        return self.layer == "image" and self.layout.mask_bands > 0

    @property
    def planes(self) -> Iterator[tuple[int, ...]]:
        """The index of each plane, in order."""
        return np.ndindex(*self.layout.shape[:-3])

    def stamp(self, *also: str) -> Json:
        """Return the record to embed, with the metadata that the format has no place for."""
        extras = Metadata(**{name: getattr(self.metadata, name) for name in (*_EXTRAS, *also)})
        return stamp(self.record, extras) | {"layer": self.layer}

    def read(
        self,
        plane: tuple[int, ...],
        bands: Sequence[int],
        rows: slice,
        columns: slice,
        level: int = 0,
    ) -> np.ndarray:
        """Return (band, y, x). A layer of flags reads as 0 and 255, so that it can be seen."""
        array = self.layout.array(self.url, self.layer, level)
        data = np.stack([array.read(self.layout.outer(plane, b), rows, columns) for b in bands])
        return data if self.layer == "image" else data * np.uint8(255)

    def valid(self, rows: slice, columns: slice) -> np.ndarray:
        """Return (y, x), true where no band of any plane is masked."""
        array = self.layout.array(self.url, "masked")
        valid = np.ones((rows.stop - rows.start, columns.stop - columns.start), bool)
        for plane in self.planes:
            for band in range(self.layout.mask_bands):
                valid &= array.read(self.layout.outer(plane, band), rows, columns) == 0
        return valid

    def blocks(self, bands: int, tile: int = TILE, level: int = 0) -> Iterator[tuple[slice, slice]]:
        """Yield runs of whole tiles from left to right and down, each small enough to hold."""
        height, width = self.layout.size(level)
        run = tile * max(1, _BLOCK_BYTES // (tile * tile * bands * self.dtype.itemsize))
        for top in range(0, height, tile):
            for left in range(0, width, run):
                yield slice(top, min(top + tile, height)), slice(left, min(left + run, width))
