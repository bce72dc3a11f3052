"""The scenes of a CZI file, each composed from its tiles by Zeiss's own library."""

import copy
from typing import Any

import numpy as np

from crfdask.formats.read.czi.scenes import Scene
from crfdask.formats.read.optional import library
from crfdask.formats.read.planes import PlaneReader
from crfdask.formats.reader import WHOLE_BYTES, Reader, decoding, extent, unsupported

KIND = "a CZI file"
DTYPES = {"Gray8": "u1", "Gray16": "u2", "Gray32Float": "f4"}
DTYPES |= {"Bgr24": "u1", "Bgr48": "u2", "Bgr96Float": "f4"}


def open_document(path: str) -> Any:
    """Return the library's reader. It closes the file when its last user lets go of it."""
    czi = library("pylibCZIrw.czi", path, KIND)
    return czi.CziReader(
        path,
        cache_options=czi.CacheOptions(max_memory_usage=WHOLE_BYTES),
        reader_options=czi.ReaderOptions(enable_mask_awareness=True),
    )


class SceneReader(PlaneReader):
    """What both ways of reading a scene share.

    Attributes
    ----------
    bits
        The declared depth, whose top is the white of a gap.
    """

    bits: int | None = None

    def __init__(self, path: str, scene: Scene, sizes: dict[str, int]) -> None:
        self.scene, types = scene, set(scene.types.values())
        if not types <= set(DTYPES):
            raise unsupported(path, f"pixels of the type {' beside '.join(sorted(types))}")
        samples = 3 if min(types).startswith("Bgr") else 1
        dtype = np.result_type(*(DTYPES[name] for name in types))
        super().__init__(path, sizes | {"S": samples}, dtype, scene.tile, "CZI")
        if scene.tile[0] * scene.tile[1] * samples * dtype.itemsize > WHOLE_BYTES:
            self.decodes_whole("a row of tiles", "export it from ZEN as a tiled OME-TIFF")

    @property
    def blank(self) -> int:
        """What was not scanned is clear glass in a colour picture, and dark in a stain."""
        if self.sizes["S"] == 1 or self.dtype.kind != "u":
            return 0
        return 2 ** min(self.bits or 64, 8 * self.dtype.itemsize) - 1

    def read_channel(
        self, at: dict[str, int], channel: int, rows: slice, columns: slice
    ) -> np.ndarray:
        """Return (y, x, sample) of a channel that has pixels, by the file's own index."""
        raise NotImplementedError

    def read_plane(
        self, at: dict[str, int], channels: slice, rows: slice, columns: slice
    ) -> np.ndarray:
        out = np.zeros((*extent((channels, rows, columns)), self.sizes["S"]), self.dtype)
        with decoding(self.path):
            for place, channel in enumerate(self.scene.channels[channels]):
                if channel in self.scene.types:
                    out[place] = self.read_channel(at, channel, rows, columns)
        return out


class CziReader(SceneReader):
    """One scene, at full resolution or at one level of its pyramid."""

    def __init__(self, path: str, scene: Scene) -> None:
        self.shrink = 1
        super().__init__(path, scene, scene.sizes)

    def read_channel(
        self, at: dict[str, int], channel: int, rows: slice, columns: slice
    ) -> np.ndarray:
        spans, shrink, (height, width) = self.scene.spans, self.shrink, extent((rows, columns))
        corner = spans["X"][0] + columns.start * shrink, spans["Y"][0] + rows.start * shrink
        # The library rounds a reduced size down, so it is asked for a pixel more.
        size = ((n + (shrink > 1)) * shrink for n in (width, height))
        where = {axis: spans[axis][0] + index for axis, index in at.items()} | {"C": channel}
        # It takes a share of the type's range. A quarter level more survives any rounding.
        blank = self.blank and min((self.blank + 0.25) / (256**self.dtype.itemsize - 1), 1)
        found = self.handle(lambda: open_document(self.path)).read(
            (*corner, *size),
            where,
            self.scene.number,
            1 / shrink,
            self.scene.types[channel],
            (float(blank),) * 3,
        )
        return found[:height, :width, ::-1]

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
