"""Where each plane, band and pyramid level of an image lies in a store."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from crfdask.errors import InputError
from crfdask.formats import location
from crfdask.formats.axes import band_axis, lead_axes
from crfdask.formats.metadata import Metadata
from crfdask.formats.source import Source
from crfdask.formats.store.chunks import CHUNK, SHARD, ChunkedArray, chunk_and_unit, level_unit_for
from crfdask.formats.store.compressors import compressor_for
from crfdask.grid import TileGrid
from crfdask.stored import Json, from_stored_keys, stored, stored_keys

STORE_SUFFIX = ".zarr"
WORK_SUFFIX = ".crfdask-work"

PRIVATE = ".crfdask"
SCRATCH = f"{PRIVATE}/partial"
LABELS = f"{PRIVATE}/labels"
OVERVIEWS = "overviews"
# Stands for the band axis in `StoreLayout.dimensions`; other numbers are places in a plane's index.
BANDS = -1
_PYRAMID_TOP = 256
_PYRAMID_BLOCK = 2048
_CF_NAMES = {"T": "time", "Z": "z", "C": "channel"}


def _is_pyramid(source: Source) -> bool:
    """Tell whether a file has levels. Stores have them as a matter of course, so do not count."""
    try:
        return not source.reader.is_store and bool(source.reader.overviews())
    except InputError:  # A damaged level is no reason to refuse the full resolution.
        return True


@stored("Layout")
@dataclass(frozen=True)
class StoreLayout:
    """The arrays of a store: its layers are ``image``, and perhaps ``masked`` and ``filled``.

    Attributes
    ----------
    shape, axes, metadata
        As the input's `Source` gave them.
    chunk, unit
        The side of a chunk and of a stored object, at full resolution.
    mask_bands
        The bands of the ``masked`` layer; 0 if there is none.
    from_pyramid
        Whether the input was a file with levels of its own.
    with_overviews
        Whether it has smaller levels even if it is georeferenced.
    level_unit
        The side of a shard at the smaller levels.
    """

    shape: tuple[int, ...]
    dtype: np.dtype
    axes: str
    metadata: Metadata
    zarr_format: int
    chunk: int
    unit: int
    mask_bands: int
    with_filled: bool
    compressor: str = "zstd"
    from_pyramid: bool = False
    with_overviews: bool = False
    level_unit: int = SHARD

    @classmethod
    def of(
        cls,
        source: Source,
        zarr_format: int,
        tile: int | None = None,
        with_filled: bool = False,
        compression: str | None = None,
        shard: int | None = None,
    ) -> StoreLayout:
        """Lay out a store for the restored form of `source`. A `shard` spans several tiles."""
        image = source.shape, source.dtype, source.axes, source.metadata
        sides = chunk_and_unit(tile, zarr_format, shard)
        layers = source.reader.mask_bands, with_filled
        compressor = compressor_for(compression, zarr_format)
        layout = cls(*image, zarr_format, *sides, *layers, compressor, _is_pyramid(source))
        return replace(layout, level_unit=level_unit_for(shard))

    def at(self, url: str) -> StoreLayout:
        """Return the layout for a place. A work store needs no overviews: GDAL makes a COG's."""
        return replace(self, with_overviews=not self.is_ome and WORK_SUFFIX not in url)

    def pyramid_blocks(self, level: int) -> TileGrid:
        """Return the pieces of work that make a smaller level, each of whole stored objects."""
        return TileGrid((*self.shape[:-2], *self.size(level)), max(_PYRAMID_BLOCK, self.level_unit))

    def to_json(self) -> Json:
        """Return the layout as JSON values."""
        return stored_keys(self) | {"dtype": self.dtype.name, "metadata": self.metadata.to_json()}

    @staticmethod
    def from_json(items: Json, version: int) -> StoreLayout:
        """Undo `to_json`."""
        typed = {
            "shape": tuple(items["shape"]),
            "dtype": np.dtype(items["dtype"]),
            "metadata": Metadata.from_json(items["metadata"]),
        }
        return from_stored_keys("Layout", items | typed, version)

    @property
    def is_ome(self) -> bool:
        """Whether the store is OME-Zarr; if not, it follows the CF conventions."""
        return not self.metadata.is_georeferenced

    @property
    def levels(self) -> int:
        """The number of resolutions."""
        halvings = (-(-max(self.shape[-2:]) // _PYRAMID_TOP) - 1).bit_length()
        return 1 + halvings if self.is_ome or self.with_overviews else 1

    @property
    def layers(self) -> dict[str, int]:
        """The number of bands in each layer. Alpha or infrared is the image's last band."""
        bands = self.shape[-3] + (self.metadata.extra_band is not None)
        counts = {"image": bands, "masked": self.mask_bands, "filled": bands * self.with_filled}
        return {layer: count for layer, count in counts.items() if count}

    @property
    def lead_letters(self) -> str:
        """The letters of the axes that index a plane."""
        return "".join(self.axes[i] for i in lead_axes(self.axes))

    @cached_property
    def dimensions(self) -> dict[str, list[int]]:
        """The stored dimensions before y and x, each with the axes that it holds.

        OME-Zarr has only t, c and z. Other axes take the free ones, and share t if none is left.
        """
        letters = self.lead_letters
        has_bands = band_axis(self.axes) is not None or self.layers["image"] > 1
        if not self.is_ome:
            named = {self._cf_name(letter, i): [i] for i, letter in enumerate(letters)}
            return named | ({"band": [BANDS]} if self.layers["image"] > 1 else {})
        taken = {"c": [BANDS]} if has_bands else {}
        taken |= {letter.lower(): [letters.index(letter)] for letter in "TZ" if letter in letters}
        others = [i for i, letter in enumerate(letters) if letter not in "TZ"]
        free = sorted([name for name in "ztc" if name not in taken][: len(others)], key="tcz".index)
        for name in reversed(free):
            taken[name] = [others.pop()]
        if others:
            taken["t"] = sorted(taken["t"] + others)
        return {name: taken[name] for name in "tcz" if name in taken}

    def _cf_name(self, letter: str, place: int) -> str:
        labelled = self.metadata.coordinates.get(letter, {})
        return labelled.get("name") or _CF_NAMES.get(letter, f"dim_{place}")

    def outer(self, plane: tuple[int, ...], band: int) -> tuple[int, ...]:
        """Return the stored index of one band of one plane."""
        index = []
        for held in self.dimensions.values():
            position = 0
            for axis in held:
                position = band if axis == BANDS else position * self.shape[axis] + plane[axis]
            index.append(position)
        return tuple(index)

    def size(self, level: int) -> tuple[int, int]:
        """Return the rows and columns of a level."""
        return -(-self.shape[-2] >> level), -(-self.shape[-1] >> level)

    def group(self, layer: str, level: int = 0) -> str:
        """Return the key of the group that holds a layer's array of this level."""
        if self.is_ome:
            return "" if layer == "image" else f"labels/{layer}"
        return "/".join([OVERVIEWS, str(level)] * bool(level) + ["masks"] * (layer != "image"))

    def array(self, root: str, layer: str, level: int = 0) -> ChunkedArray:
        """Return one level of one layer of the store at `root`."""
        outer = [
            math.prod(self.layers[layer] if axis == BANDS else self.shape[axis] for axis in held)
            for held in self.dimensions.values()
        ]
        smaller = CHUNK, self.level_unit if self.zarr_format == 3 else CHUNK
        side, unit = smaller if level else (self.chunk, self.unit)
        size = self.size(level)
        chunk = [min(side, length) for length in size]
        units = [min(unit // side, -(-n // c)) * c for n, c in zip(size, chunk, strict=True)]
        fill = self.metadata.nodata if layer == "image" else None
        return ChunkedArray(
            root=root,
            name=f"{self.group(layer, level)}/{level if self.is_ome else layer}".lstrip("/"),
            scratch=location.join(root, SCRATCH),
            shape=(*outer, *size),
            dtype=self.dtype if layer == "image" else np.dtype(np.uint8),
            chunk=tuple(chunk),
            unit=tuple(units),
            zarr_format=self.zarr_format,
            # To CF readers a fill value means "no data".
            fill=0 if fill is None and self.is_ome else fill,
            compressor=self.compressor,
        )
