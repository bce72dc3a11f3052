"""What the readers of slides and microscopes share: planes by name, and their description."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from crfdask.formats.metadata import Metadata
from crfdask.formats.optics import positive
from crfdask.formats.reader import Key, Reader, check_piece, extent, indices
from crfdask.formats.source import Source

_OF_A_PLANE = "CYXS"


class PlaneReader(Reader):
    """An array of planes, each of channels (C), rows, columns and colour samples (S).

    Parameters
    ----------
    sizes
        By axis letter, the leading axes in their order. Axes of one item are left out of `axes`.
    block
        The rows and columns of the smallest piece that can be decoded.
    """

    def __init__(
        self,
        path: str,
        sizes: Mapping[str, int],
        dtype: np.typing.DTypeLike,
        block: tuple[int, int],
        format: str,
    ) -> None:
        self.lead = [letter for letter in sizes if letter not in _OF_A_PLANE]
        self.sizes = {letter: sizes.get(letter, 1) for letter in [*self.lead, *_OF_A_PLANE]}
        self.axes = "".join(a for a, size in self.sizes.items() if size != 1 or a in "YX")
        pieces = {"Y": block[0], "X": block[1], "S": self.sizes["S"]}
        shape = tuple(self.sizes[letter] for letter in self.axes)
        blocks = tuple(min(pieces.get(a, 1), self.sizes[a]) for a in self.axes)
        super().__init__(path, shape, dtype, blocks, format)

    def read_plane(
        self, at: dict[str, int], channels: slice, rows: slice, columns: slice
    ) -> np.ndarray:
        """Return (channel, y, x, sample) of the plane `at` these indices. It may be a view."""
        raise NotImplementedError

    def read(self, key: Key) -> np.ndarray:
        spans = dict.fromkeys(self.sizes, slice(0, 1)) | dict(zip(self.axes, key, strict=True))
        *lead, channels, rows, columns, samples = whole = tuple(spans.values())
        out = np.empty(extent(whole), self.dtype)
        for index, place in indices(tuple(lead)) if out.size else ():
            at = dict(zip(self.lead, index, strict=True))
            out[place] = self.read_plane(at, channels, rows, columns)[..., samples]
        return out.reshape(extent(key))

    def scan(self, key: Key, axis: int, step: int) -> Iterator[np.ndarray]:
        # A whole row of pieces at a time, so that no strip decodes them again.
        for band in super().scan(key, axis, -(-self.blocks[axis] // step) * step):
            yield from np.split(band, range(step, band.shape[axis], step), axis)

    def decodes_whole(self, piece: str, remedy: str) -> None:
        """Mark the pieces as too large to decode for each window, or refuse them."""
        row = self.blocks[self.axes.index("Y")] * self.sizes["X"] * self.dtype.itemsize
        check_piece(self.path, row * self.sizes["C"] * self.sizes["S"], piece, remedy)
        self.slow = True

    def source(self, metadata: Metadata) -> Source:
        """Return the image, with as much of `metadata` as applies to its axes."""
        spacing = {axis: step for axis, step in metadata.spacing.items() if axis in self.axes}
        if self.sizes["S"] > 1:
            color = "rgb" if self.sizes["S"] == 3 else "gray"
            metadata = metadata.replace(color=color, band_names=[], band_colors=[], optics=[])
        return Source(self, self.axes, metadata.replace(spacing=spacing))


class HeldPicture(PlaneReader):
    """A label or another small picture, which is decoded at once."""

    def __init__(self, path: str, pixels: np.ndarray, format: str) -> None:
        self.pixels = np.atleast_3d(pixels)
        sizes = dict(zip("YXS", self.pixels.shape, strict=True))
        super().__init__(path, sizes, pixels.dtype, (sizes["Y"], sizes["X"]), format)

    def read_plane(
        self, at: dict[str, int], channels: slice, rows: slice, columns: slice
    ) -> np.ndarray:
        return self.pixels[None, rows, columns]


def among(source: Source, place: int, images: Sequence[str], sides: Sequence[str] = ()) -> Source:
    """Return `source` as number `place` of a file's images and the side pictures after them."""
    side_pictures = frozenset(range(len(images), len(images) + len(sides)))
    return source.replace(series=place, series_names=(*images, *sides), side_pictures=side_pictures)


def measured(steps: Mapping[str, Any], magnification: Any, **items: Any) -> Metadata:
    """Return metadata with steps by axis, in micrometres or for T in seconds, where known."""
    spacing = {
        # Twelve digits undo the rounding of a change of units.
        axis: [float(f"{positive(step):.12g}"), "second" if axis == "T" else "micrometer"]
        for axis, step in steps.items()
        if positive(step)
    }
    tags = {"magnification": f"{positive(magnification):g}"} if positive(magnification) else {}
    return Metadata(spacing=spacing, tags=tags, **items)
