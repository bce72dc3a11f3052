"""The scenes of a CZI file, each composed from its tiles by Zeiss's own library."""

import copy
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from crfdask.formats.read.optional import library
from crfdask.formats.read.planes import PlaneReader
from crfdask.formats.reader import WHOLE_BYTES, Reader, decoding, unsupported

KIND = "a CZI file"
# Acquisition block, view, illumination, rotation and phase come before the usual three.
_AXES = "BVIRHTZC"
_TYPES = {"Gray8": "u1", "Gray16": "u2", "Gray32Float": "f4"}
_TYPES |= {"Bgr24": "u1", "Bgr48": "u2", "Bgr96Float": "f4"}


@dataclass
class Scene:
    """What the tiles of one scene span.

    Attributes
    ----------
    spans
        By axis letter, the first index and the one past the last, at full resolution.
    types
        The pixel type of each channel.
    tile
        The most rows and columns that a tile has.
    shrinks
        The factors by which the pyramid's levels are smaller.
    """

    number: int | None
    spans: dict[str, tuple[int, int]] = field(default_factory=dict)
    types: dict[int, str] = field(default_factory=dict)
    tile: tuple[int, int] = (1, 1)
    shrinks: set[int] = field(default_factory=set)

    def add(self, tile: Any, at: dict[str, int]) -> None:
        """Take in one entry of the file's directory."""
        place, stored = tile.logicalRect, tile.physicalSize
        if (place.w, place.h) != (stored.w, stored.h):
            self.shrinks.add(round(max(place.w, place.h) / max(stored.w, stored.h)))
            return
        spans = {axis: (index, index + 1) for axis, index in at.items() if axis in _AXES}
        spans |= {"Y": (place.y, place.y + place.h), "X": (place.x, place.x + place.w)}
        for axis, (start, stop) in spans.items():
            known = self.spans.get(axis, (start, stop))
            self.spans[axis] = min(start, known[0]), max(stop, known[1])
        self.types[at.get("C", 0)] = tile.pixelType.name
        self.tile = max(self.tile[0], place.h), max(self.tile[1], place.w)


def open_document(path: str) -> Any:
    """Return the library's reader. It closes the file when its last user lets go of it."""
    czi = library("pylibCZIrw.czi", path, KIND)
    return czi.CziReader(
        path,
        cache_options=czi.CacheOptions(max_memory_usage=WHOLE_BYTES),
        reader_options=czi.ReaderOptions(enable_mask_awareness=True),
    )


def find_scenes(path: str, document: Any) -> list[Scene]:
    """Return the scenes. The library's own summary takes every index to start from 0."""
    scenes: dict[int | None, Scene] = {}

    def add(_: int, tile: Any) -> bool:
        at = tile.coordinate.to_dict()
        scenes.setdefault(at.get("S"), Scene(at.get("S"))).add(tile, at)
        return True

    document.enumerate_subblocks(add)
    if not (found := [scene for scene in scenes.values() if scene.spans]):
        raise unsupported(path, "no tile at full resolution")
    return sorted(found, key=lambda scene: scene.number or 0)


class CziReader(PlaneReader):
    """One scene, at full resolution or at one level of its pyramid."""

    def __init__(self, path: str, scene: Scene) -> None:
        self.scene, self.shrink = scene, 1
        types = set(scene.types.values())
        samples = {3 if name.startswith("Bgr") else 1 for name in types}
        if len(samples) > 1 or not types <= set(_TYPES):
            raise unsupported(path, f"pixels of the type {' beside '.join(sorted(types))}")
        spans = {axis: scene.spans[axis] for axis in _AXES + "YX" if axis in scene.spans}
        sizes = {axis: stop - start for axis, (start, stop) in spans.items()} | {"S": min(samples)}
        dtype = np.result_type(*(_TYPES[name] for name in types))
        super().__init__(path, sizes, dtype, scene.tile, "CZI")
        if scene.tile[0] * scene.tile[1] * sizes["S"] * dtype.itemsize > WHOLE_BYTES:
            self.decodes_whole("a row of tiles", "export it from ZEN as a tiled OME-TIFF")

    def read_plane(
        self, at: dict[str, int], channels: slice, rows: slice, columns: slice
    ) -> np.ndarray:
        spans, shrink = self.scene.spans, self.shrink
        height, width = rows.stop - rows.start, columns.stop - columns.start
        corner = spans["X"][0] + columns.start * shrink, spans["Y"][0] + rows.start * shrink
        # The library rounds a reduced size down, so it is asked for a pixel more.
        size = ((n + (shrink > 1)) * shrink for n in (width, height))
        rectangle = (*corner, *size)
        plane = {axis: spans[axis][0] + index for axis, index in at.items()}
        # What was not scanned is clear glass in a colour picture, and dark in a stain.
        blank = (float(self.sizes["S"] == 3 and self.dtype.kind == "u"),) * 3
        first = spans.get("C", (0, 1))[0]
        out = np.zeros((channels.stop - channels.start, height, width, self.sizes["S"]), self.dtype)
        with decoding(self.path):
            document = self.handle(lambda: open_document(self.path))
            for place, channel in enumerate(range(first + channels.start, first + channels.stop)):
                if kind := self.scene.types.get(channel):
                    where = plane | {"C": channel}
                    found = document.read(
                        rectangle, where, self.scene.number, 1 / shrink, kind, blank
                    )
                    out[place] = found[:height, :width, ::-1]
        return out

    def overviews(self) -> list[Reader]:
        levels: list[Reader] = []
        for shrink in sorted(n for n in self.scene.shrinks if n > self.shrink):
            # A copy shares the open file.
            reader = copy.copy(self)
            reader.shrink = shrink
            reader.shape = tuple(
                max(self.sizes[a] // shrink, 1) if a in "YX" else self.sizes[a] for a in self.axes
            )
            levels.append(reader)
        return levels
