"""The pixels of one image as TIFF tiles, with its levels, its mask and its infrared."""

import struct
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import tifffile

from crfdask._version import __version__
from crfdask.formats.directories import LONG, SHORT, Entry
from crfdask.formats.export import jpeg
from crfdask.formats.export.raster import Raster
from crfdask.formats.export.tiff import tags
from crfdask.formats.export.tiff.file import MASK, PAGE, REDUCED, NewTiff, Replacements, tile_shape
from crfdask.formats.export.tiff.pages import COLOR_SAMPLES, PageOrder, tile_side
from crfdask.stored import Json

_PHOTOMETRIC = {"gray": 1, "inverted": 0, "rgb": 2, "cmyk": 5, "lab": 8}
_DEFLATE: Json = {"compression": 8, "compressionargs": {"level": 3}}
_ZSTD: Json = {"compression": 50000, "compressionargs": {"level": 3}}
_BUFFER_BYTES = 16 << 20
_BITS_PER_SAMPLE, _SUBFILE_TYPE, _FIRST_STAND_IN = 258, 254, 65000


class TiledImage:
    """Adds the pages of one image to a file. With `bits`, a sample is packed into that many."""

    def __init__(
        self, file: NewTiff, raster: Raster, pages: PageOrder, bits: int | None = None
    ) -> None:
        self._file, self._raster, self._pages, self._bits = file, raster, pages, bits
        self._side = tile_side(pages.samples)
        self._tile = tile_shape(raster, self._side)
        self._codec = _ZSTD if raster.encoding.compression == "zstd" else _DEFLATE
        self._is_lossy = raster.encoding.is_lossy and not bits
        depth = Entry(SHORT, struct.pack("<H", bits or 0) * pages.samples)
        self._depth: Replacements = {_BITS_PER_SAMPLE: (_BITS_PER_SAMPLE, depth)} if bits else {}

    def write_full(self, **head: Any) -> None:
        """Write the full resolution, with the metadata on its first page."""
        embedded = dict(enumerate(tags.embedded(self._raster.metadata).items(), _FIRST_STAND_IN))
        stand_ins = [(code, "H", 1, 0, True) for code in embedded]
        changes = [{**embedded, **self._depth}, *[self._depth] * (len(self._pages) - 1)]
        own = tags.own(self._raster, self._pages) + stand_ins
        self._write(0, changes, software=f"crfdask {__version__}", extratags=own, **head)

    def write_level(self, level: int, subfiletype: int = REDUCED, *, nested: bool = False) -> None:
        """Write a smaller level: as further pages, or `nested` in those of the full resolution."""
        changes = [] if nested else [self._depth] * len(self._pages)
        self._write(level, changes, subfiletype=subfiletype, software=False)

    def write_mask(self) -> None:
        """Write the page that tells which pixels hold data."""
        raster = self._raster
        blocks = (raster.valid(*spans) for spans in raster.blocks(1, self._side))
        page: Json = {"dtype": bool, "photometric": "mask", "subfiletype": MASK}
        self._add(self._cut(blocks), [{}], shape=raster.layout.size(0), **page)

    def write_infrared(self) -> None:
        """Write the last band as a page of its own."""
        raster = self._raster
        spans = raster.blocks(1, self._side)
        blocks = (raster.read((), [raster.bands - 1], *one)[0] for one in spans)
        page = {"dtype": raster.dtype, "subfiletype": PAGE, **tags.resolution(raster, 0)}
        # tifffile lets only a 1-bit page claim to be a mask, as SilverFast's infrared does.
        as_mask = {_SUBFILE_TYPE: (_SUBFILE_TYPE, Entry(LONG, struct.pack("<I", MASK)))}
        self._add(self._cut(blocks), [as_mask], shape=raster.layout.size(0), **page)

    def _write(self, level: int, changes: list[Replacements], **head: Any) -> None:
        tiles: Iterator[Any] = self._cut(self._blocks(level))
        if self._is_lossy:
            tiles = (jpeg.padded(tile, self._tile) for tile in tiles)
        elif bits := self._bits:
            tiles = (self._packed(tile, bits) for tile in tiles)
        options = self._sample_options() | tags.resolution(self._raster, level) | head
        shape = self._pages.shape(self._raster.layout.size(level))
        self._add(tiles, changes, shape=shape, **options)

    def _add(self, tiles: Iterator[Any], changes: list[Replacements], **options: Any) -> None:
        tiling = {"tile": self._tile, "maxworkers": 1, "buffersize": _BUFFER_BYTES}
        self._file.add(tiles, changes, **tiling | self._codec | options)

    def _sample_options(self) -> Json:
        """Return tifffile's options for what the samples mean, and for how they are coded."""
        raster, metadata, samples = self._raster, self._raster.metadata, self._pages.samples
        extra = [0] * (samples - COLOR_SAMPLES.get(metadata.color, 1))
        if metadata.alpha:
            extra[-1] = 1 if metadata.alpha == "premultiplied" else 2
        options = {
            "dtype": raster.dtype,
            "photometric": _PHOTOMETRIC[metadata.color],
            "planarconfig": "contig" if samples > 1 else None,
            "extrasamples": extra or None,
            "iccprofile": metadata.icc,
        }
        if not self._is_lossy:
            can_predict = raster.dtype.kind in "iu" and raster.dtype.itemsize < 8
            return options | {"predictor": can_predict and not self._bits}
        return options | {
            "compression": "jpeg",
            "compressionargs": {"level": raster.encoding.quality},
            "subsampling": (raster.color_step,) * 2 if samples > 1 else None,
        }

    def _blocks(self, level: int) -> Iterator[np.ndarray]:
        raster = self._raster
        for plane, bands in self._pages:
            for rows, columns in raster.blocks(len(bands), self._side, level):
                block = raster.read(plane, bands, rows, columns, level)
                if raster.metadata.color == "lab" and raster.dtype.kind == "u":
                    block[1:3] ^= 1 << (8 * raster.dtype.itemsize - 1)
                yield np.moveaxis(block, 0, -1)

    def _cut(self, blocks: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        for block in blocks:
            for left in range(0, block.shape[1], self._side):
                yield block[:, left : left + self._side]

    def _packed(self, part: np.ndarray, bits: int) -> bytes:
        """Return a compressed tile with this many bits to a sample, which tifffile cannot make."""
        whole = np.zeros((*self._tile, part.shape[-1]), part.dtype.newbyteorder(">"))
        whole[: len(part), : part.shape[1]] = part
        digits = np.unpackbits(whole[..., None].view(np.uint8), axis=-1)[..., -bits:]
        rows = np.packbits(digits.reshape(len(whole), -1), axis=1)
        compress = tifffile.TIFF.COMPRESSORS[self._codec["compression"]]
        return bytes(compress(rows, **self._codec["compressionargs"]))
