"""The pixels of one TIFF series, fetched by byte range and decoded by tifffile."""

from __future__ import annotations

import contextlib
import itertools
import logging
import math
import threading
import weakref
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import tifffile
from tifffile import TiffFile, TiffFrame, TiffPage, TiffPageSeries

from crfdask.formats import location
from crfdask.formats.appearance import ycbcr_to_rgb
from crfdask.formats.axes import canonical_items, file_items, to_canonical
from crfdask.formats.read.npy import read_raw
from crfdask.formats.read.sequential import STRIP_BYTES, Spool, exactly, regroup, whole_rows
from crfdask.formats.read.streams import TIFF_STREAMS
from crfdask.formats.reader import (
    KEPT_BYTES,
    WHOLE_BYTES,
    Key,
    Reader,
    damaged,
    decoding,
    extent,
    indices,
    overlaps,
)

# With wider strips than this, the tiles of a job would decode each strip many times over.
_WIDEST_STRIP = 4096
Pages = int | tuple[int, ...]
"""The number of one of tifffile's series, or the indices of pages that are alike."""


def page_at(file: TiffFile, index: int) -> TiffPage:
    """Return a page with all its tags."""
    return file.pages.get(index).aspage()


def series_of(file: TiffFile, image: Pages) -> TiffPageSeries:
    """Return an image as a series. In one made here, each page keeps its own compression."""
    if isinstance(image, int):
        return file.series[image]
    pages = [page_at(file, index) for index in image]
    lead = (len(pages),) * (len(pages) > 1)
    shape, axes = (*lead, *pages[0].shape), "I" * len(lead) + pages[0].axes
    return TiffPageSeries(pages, shape, pages[0].dtype, axes, kind="generic")


@contextlib.contextmanager
def complaints() -> Iterator[list[str]]:
    """Collect what tifffile logs in this thread. It logs damage, and then carries on."""
    messages: list[str] = []
    thread = threading.get_ident()

    def collect(record: logging.LogRecord) -> bool:
        if record.thread == thread:
            messages.append(record.getMessage())
        return record.thread != thread

    logger = logging.getLogger("tifffile")
    logger.addFilter(collect)
    try:
        yield messages
    finally:
        logger.removeFilter(collect)


@dataclass(frozen=True)
class Page:
    """Where one page's segments are, and the header that says how to decode them."""

    path: str
    header: TiffPage
    offsets: tuple[int, ...]
    lengths: tuple[int, ...]


class OpenTiff:
    """A parsed file, which is closed when its last user lets go of it."""

    def __init__(self, path: str) -> None:
        self.path = path
        self.lock = threading.Lock()
        if location.is_remote(path):
            stream = location.open_file(path)
            self.file = tifffile.TiffFile(stream, name=location.name_of(path))
        else:
            self.file = tifffile.TiffFile(path)
        self.close = weakref.finalize(self, self.file.close)

    def page(self, image: Pages, level: int, number: int) -> Page | None:
        """Return one page of one level of a series, or None if the file lacks it."""
        with self.lock, complaints():
            page: TiffPage | TiffFrame | None
            if isinstance(image, int):
                page = self.file.series[image].levels[level][number]
            else:
                page = page_at(self.file, image[number])
            if page is None or page.keyframe is None:
                return None
            path = self.path if page.parent is self.file else page.parent.filehandle.path
            return Page(path, page.keyframe, page.dataoffsets, page.databytecounts)


def segment_shape(header: TiffPage) -> tuple[int, ...]:
    """Return the shape of a strip or tile as (plane of samples, depth, y, x, sample)."""
    _, _, height, width, samples = header.shaped
    if header.is_tiled:
        return 1, header.tiledepth, header.tilelength, header.tilewidth, samples
    return 1, 1, min(header.rowsperstrip, height) or height, width, samples


def _has_huge_strips(header: TiffPage) -> bool:
    size = math.prod(segment_shape(header)) * np.dtype(header.dtype).itemsize
    return size > WHOLE_BYTES and not header.is_tiled and header.imagedepth == 1


def is_streamed(header: TiffPage) -> bool:
    """Return whether the strips are too large to decode whole, and need not be."""
    return (
        _has_huge_strips(header)
        and header.compression in (1, *TIFF_STREAMS)
        and header.bitspersample == 8 * np.dtype(header.dtype).itemsize
        and header.fillorder == 1
    )


class TiffReader(Reader):
    """A series as pages that are each (plane of samples, depth, y, x, sample).

    Attributes
    ----------
    fill
        What the tiles that a sparse file leaves out hold.
    mask
        The reader of the file's transparency mask.
    """

    level = 0
    fill: float = 0
    mask: TiffReader | None = None

    def __init__(
        self, path: str, number: Pages, series: TiffPageSeries, name: str, is_ycbcr: bool
    ) -> None:
        header = series.keyframe
        shape, self.axes = tuple(series.shape), series.axes
        within = [size for size in header.shaped if size > 1]
        self._long = [axis for axis, size in enumerate(shape) if size > 1]
        split = len(self._long) - len(within)
        if split < 0 or [shape[axis] for axis in self._long[split:]] != within:
            shape = (math.prod(shape) // header.size, *header.shape)
            self.axes = "I" + header.axes
            self._long = [axis for axis, size in enumerate(shape) if size > 1]
            split = len(self._long) - len(within)
        # For each of a page's five dimensions, its axis in the series, or None if it is 1 long.
        inner = iter(self._long[split:])
        self._inner = [next(inner) if size > 1 else None for size in header.shaped]
        self._outer = self._long[:split]
        self.number, self.is_ycbcr = number, is_ycbcr
        self._stored = np.dtype(header.dtype).newbyteorder(header.parent.byteorder)
        is_one_run = isinstance(number, int) and header.is_final and not series.is_multifile
        self.offset = series.dataoffset if is_one_run else None
        segment = (1,) * 5 if header.is_final else segment_shape(header)
        sizes = dict(zip(self._inner, segment, strict=True))
        blocks = tuple(sizes.get(axis, 1) for axis in range(len(shape)))
        super().__init__(path, shape, np.dtype(header.dtype), blocks, name)
        is_large = math.prod(segment) * self.dtype.itemsize > WHOLE_BYTES // 2
        self.slow = is_large or (
            segment[3] > _WIDEST_STRIP and header.shaped[2] > _WIDEST_STRIP // 4
        )

    def _open(self) -> OpenTiff:
        # Whatever tifffile says of the headers was judged when the source was opened.
        with complaints(), decoding(self.path):
            return OpenTiff(self.path)

    def _page(self, index: tuple[int, ...]) -> Page | None:
        number = np.ravel_multi_index(index, [self.shape[a] for a in self._outer]) if index else 0
        return self.handle(self._open).page(self.number, self.level, int(number))

    def read(self, key: Key) -> np.ndarray:
        with decoding(self.path):
            if self.offset is not None and not self.is_ycbcr:
                return read_raw(self.path, self.offset, self.shape, self._stored, key)
            outer = tuple(key[axis] for axis in self._outer)
            inner = tuple(slice(0, 1) if axis is None else key[axis] for axis in self._inner)
            out = np.empty(extent(outer + inner), self.dtype)
            for index, place in indices(outer) if all(extent(key)) else ():
                self._read_page(index, inner, out[place])
                if self.is_ycbcr:
                    page = out[place]
                    ycbcr_to_rgb(
                        (page if page.shape[-1] > 1 else np.moveaxis(page, 0, -1))[..., :3]
                    )
            return (
                out.reshape(extent(key)) if all(extent(key)) else np.empty(extent(key), self.dtype)
            )

    def overviews(self) -> list[Reader]:
        if isinstance(self.number, tuple):
            return []
        opened = self.handle(self._open)
        with opened.lock, complaints(), decoding(self.path):
            readers = [
                TiffReader(self.path, self.number, series, self.format, self.is_ycbcr)
                for series in opened.file.series[self.number].levels
            ]
        for level, reader in enumerate(readers):
            reader.level, reader.fill = level, self.fill
        return [reader for reader in readers[self.level + 1 :] if reader.axes == self.axes]

    def read_mask(self, key: Key) -> np.ndarray:
        assert self.mask is not None
        spans = tuple(key[self.axes.index(letter)] for letter in "YX")
        shape = [n if a in "YX" else 1 for a, n in zip(self.axes, extent(key), strict=True)]
        return (self.mask.read(spans) == 0).reshape(shape)

    def _read_page(self, index: tuple[int, ...], key: Key, out: np.ndarray) -> None:
        page = self._page(index)
        if page is None:
            out[...] = self.fill
        elif page.header.is_final and _is_one_run(page):
            out[...] = read_raw(page.path, page.offsets[0], page.header.shaped, self._stored, key)
        elif _has_huge_strips(page.header):
            row_shape = (*page.header.shaped[3:], page.header.shaped[0])
            start = partial(self._stream, page)
            spool = self.handle(lambda: Spool(start, row_shape, self.dtype), index)
            out[:, 0] = np.moveaxis(spool.read(*key[2:4])[:, :, key[4], key[0]], -1, 0)
        else:
            self._read_segments(page, key, out)

    def _read_segments(self, page: Page, key: Key, out: np.ndarray) -> None:
        header, segment = page.header, segment_shape(page.header)
        grid = [-(-size // step) for size, step in zip(header.shaped, segment, strict=True)]
        wanted = []
        for parts in itertools.product(*map(overlaps, key, segment)):
            place, inside, target = zip(*parts, strict=True)
            number = int(np.ravel_multi_index(place, grid))
            if page.offsets[number] and page.lengths[number]:
                wanted.append((page.offsets[number], page.lengths[number], number, inside, target))
            else:
                out[target] = self.fill
        wanted.sort(key=lambda item: item[0])
        if math.prod(segment) * self.dtype.itemsize >= KEPT_BYTES:
            for offset, _, number, inside, target in wanted:
                piece = self.piece((page.path, offset), partial(_decode, page, number))
                out[target] = piece[inside[1:]]
            return
        fetched = location.read_ranges(page.path, [item[:2] for item in wanted])
        for (_, _, number, inside, target), data in zip(wanted, fetched, strict=True):
            out[target] = _decode(page, number, data)[inside[1:]]

    def _stream(self, page: Page) -> Iterator[np.ndarray]:
        """Yield a page of huge strips in pieces (y, x, sample, plane of samples)."""
        planes, _, _, width, samples = page.header.shaped
        step = max(1, STRIP_BYTES // (width * samples * self.dtype.itemsize))
        streams = [regroup(self._stream_plane(page, plane), step) for plane in range(planes)]
        for pieces in zip(*streams, strict=True):
            yield np.stack(pieces, axis=-1)

    def _stream_plane(self, page: Page, plane: int) -> Iterator[np.ndarray]:
        header = page.header
        _, _, height, width, samples = header.shaped
        tops = range(0, height, segment_shape(header)[2])
        decompress: Any = TIFF_STREAMS.get(header.compression, (iter,))[0]
        # The floating-point predictors store bytes in an order of their own.
        stored = self._stored if header.predictor < 3 else self.dtype
        for number, top in enumerate(tops, plane * len(tops)):
            if not is_streamed(header):
                with decoding(page.path):
                    whole = _decode(page, number)[0]
                yield whole
                continue
            offset, end = page.offsets[number], page.offsets[number] + page.lengths[number]
            pieces = (
                location.read_range(page.path, start, min(STRIP_BYTES, end - start))
                for start in range(offset, end, STRIP_BYTES)
            )
            rows = whole_rows(decompress(pieces), width * samples * stored.itemsize)
            for raw in exactly(page.path, rows, min(tops.step, height - top)):
                strip = raw.view(stored).reshape(-1, width, samples).astype(self.dtype)
                if header.predictor != 1:
                    strip = tifffile.TIFF.UNPREDICTORS[header.predictor](strip, axis=-2)
                yield strip

    def scan(self, key: Key, axis: int, step: int) -> Iterator[np.ndarray]:
        outer = tuple(key[axis] for axis in self._outer)
        pages = [] if axis != self._inner[2] else [self._page(at) for at, _ in indices(outer)]
        streamed = [page for page in pages if page and _has_huge_strips(page.header)]
        if not pages or len(streamed) < len(pages) or self.is_ycbcr:
            # Reading whole segments, and cutting them afterwards, decodes each one once.
            whole = -(-step // self.blocks[axis]) * self.blocks[axis]
            strips = (np.moveaxis(strip, axis, 0) for strip in super().scan(key, axis, whole))
            yield from (np.moveaxis(strip, 0, axis) for strip in regroup(strips, step))
            return
        inner = [slice(None) if a is None else key[a] for a in self._inner]
        for pieces in zip(*(regroup(self._stream(page), step) for page in streamed), strict=True):
            strip = np.moveaxis(np.stack(pieces), -1, 1)[:, inner[0], :, inner[3], inner[4]]
            yield strip.reshape(*extent(key[:axis]), -1, *extent(key[axis + 1 :]))


class WithInfrared(Reader):
    """A picture (y, x, sample) whose last sample comes from a page of its own."""

    def __init__(self, picture: Reader, axes: str, infrared: Reader) -> None:
        self._picture, self._axes, self._infrared = picture, axes, infrared
        bands, height, width = canonical_items(picture.shape, axes, 1)
        blocks = (*canonical_items(picture.blocks, axes, 1)[1:], bands + 1)
        super().__init__(
            picture.path, (height, width, bands + 1), picture.dtype, blocks, picture.format
        )
        self.files, self.slow = picture.files, picture.slow or infrared.slow

    def read(self, key: Key) -> np.ndarray:
        colours = self._picture.read(
            file_items((slice(0, self.shape[2] - 1), *key[:2]), self._axes)
        )
        bands = [*to_canonical(colours, self._axes), self._infrared.read(key[:2])]
        return np.stack(bands, axis=-1)[..., key[2]]


def _decode(page: Page, number: int, data: bytes | None = None) -> np.ndarray:
    """Return one strip or tile as (depth, y, x, sample), fetching its bytes if need be."""
    header, length = page.header, page.lengths[number]
    data = location.read_range(page.path, page.offsets[number], length) if data is None else data
    if len(data) < length:
        raise damaged(page.path, "it is truncated")
    tables = {"jpegtables": header.jpegtables, "jpegheader": header.jpegheader}
    try:
        return np.asarray(header.decode(data, number, **tables)[0])
    except (RuntimeError, ValueError) as error:
        kind = "tile" if header.is_tiled else "strip"
        raise damaged(page.path, f"{kind} {number} does not decode") from error


def _is_one_run(page: Page) -> bool:
    ends = np.add(page.offsets, page.lengths)
    return bool(all(page.lengths) and np.array_equal(ends[:-1], page.offsets[1:]))
