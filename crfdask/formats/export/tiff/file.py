"""A TIFF in the making, and the tags that its writer cannot write, such as the EXIF directory.

The writer leaves stand-ins, which are replaced at the end. So no directory moves, and a COG stays
one.
"""

import contextlib
import math
import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import tifffile

from crfdask.formats import directories
from crfdask.formats.directories import Dialect, Directory, Entry
from crfdask.formats.export.raster import TILE, Raster
from crfdask.formats.read.tiff.pixels import complaints

Replacements = Mapping[int, tuple[int, Entry | Directory]]
"""By the code of a stand-in: the code and the value that take its place."""
# What a page says that it is, in its subfile type.
REDUCED, PAGE, MASK = 1, 2, 4
# Classic TIFF ends at 4 GiB. This leaves room for a pyramid and for data that will not compress.
_BIGTIFF_BYTES = 2_500_000_000


class NewTiff:
    """Takes pages, and keeps what remains to be changed in each."""

    def __init__(self, writer: tifffile.TiffWriter) -> None:
        self._writer = writer
        self.changes: list[Replacements] = []

    def add(self, data: Any, changes: Sequence[Replacements], **options: Any) -> None:
        """Write an array or its tiles. `changes` has an item for each page that this appends."""
        self._writer.write(data, metadata=None, **options)
        self.changes += changes


@contextlib.contextmanager
def new_tiff(path: Path, rasters: Sequence[Raster]) -> Iterator[NewTiff]:
    """Yield a file with room for these images, and replace its stand-ins once it is written."""
    is_big = sum(map(_padded_bytes, rasters)) > _BIGTIFF_BYTES
    with tifffile.TiffWriter(path, bigtiff=is_big, ome=False) as writer:
        yield (file := NewTiff(writer))
    if any(file.changes):
        with complaints(), tifffile.TiffFile(path) as written:
            positions = [page.offset for page in written.pages]
        for position, change in zip(positions, file.changes, strict=True):
            replace_tags(path, position, change)


def tile_shape(raster: Raster, side: int) -> tuple[int, ...]:
    """Return a tile no larger than the image needs. Its sides must be multiples of 16."""
    return tuple(min(side, length + -length % 16) for length in raster.layout.size(0))


def _padded_bytes(raster: Raster) -> int:
    sides = zip(raster.layout.size(0), tile_shape(raster, TILE), strict=True)
    padded = [length + -length % side for length, side in sides]
    return math.prod([*raster.layout.shape[:-3], raster.bands, *padded]) * raster.dtype.itemsize


def replace_tags(path: Path, directory: int, replacements: Replacements) -> None:
    """Change the directory at this position. Long values go to the end of the file."""
    with path.open("r+b") as file:
        dialect = Dialect.of(file.read(4))
        rows = {
            row[0]: dialect.row.pack(*row)
            for row in directories.read_rows(file, directory, dialect)
        }
        for stand_in, (code, entry) in replacements.items():
            del rows[stand_in]
            file.write(bytes(file.seek(0, os.SEEK_END) % 2))
            rows[code], value = directories.pack_entry(code, entry, file.tell(), dialect)
            file.write(value)
        file.seek(directory + dialect.length.size)
        file.write(b"".join(rows[code] for code in sorted(rows)))
