"""Opening a file with GDAL, and reading its pixels.

rasterio takes long to import, so that waits until a file needs it.
"""

from __future__ import annotations

import contextlib
import itertools
import logging
import math
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from crfdask.formats import location
from crfdask.formats.axes import canonical_items, file_items, from_canonical
from crfdask.formats.quiet import silenced
from crfdask.formats.reader import (
    KEPT_BYTES,
    WHOLE_BYTES,
    Key,
    Reader,
    check_piece,
    extent,
    overlaps,
    unreadable,
)

if TYPE_CHECKING:
    from rasterio import Env
    from rasterio.io import DatasetReader

_OPTIONS = {
    "GDAL_CACHEMAX": 64 << 20,
    "GDAL_NUM_THREADS": "1",
    "GDAL_ERROR_ON_LIBJPEG_WARNING": "YES",
    "GDAL_ALLOW_LARGE_LIBJPEG_MEM_ALLOC": "YES",
    "JPEGMEM": "1500M",
}
_WIDEST_BLOCK = 8192
_PARSED = ("AAIGrid", "GRASSASCIIGrid", "GSAG", "XYZ", "ZMap", "GXF", "ISG", "USGSDEM", "GRIB")
_MOST_PARSED_AGAIN = 1 << 20


@contextlib.contextmanager
def environment(**options: Any) -> Iterator[Env]:
    """Run GDAL in one thread and bounded memory, without its chatter."""
    import rasterio

    # Without a handler, Python prints each of GDAL's warnings.
    if not logging.getLogger("rasterio").handlers:
        logging.getLogger("rasterio").addHandler(logging.NullHandler())
    chatter = rasterio.errors.NotGeoreferencedWarning, rasterio.errors.NodataShadowWarning
    with rasterio.Env(**_OPTIONS | options) as gdal, silenced(*chatter):
        yield gdal


@contextlib.contextmanager
def reporting(path: str) -> Iterator[None]:
    """Explain GDAL's failure to read a local file by its first cause."""
    import rasterio

    try:
        yield
    except rasterio.errors.RasterioError as error:
        cause: BaseException = error
        while cause.__cause__ is not None:
            cause = cause.__cause__
        raise unreadable(path, cause) from error


@contextlib.contextmanager
def dataset(
    path: str, driver: str, part: str | None = None, *, has_sidecars: bool = False
) -> Iterator[DatasetReader]:
    """Open a file, or the `part` of a local one that GDAL has this name for.

    A URL is read through fsspec, and GDAL looks beside it only if it `has_sidecars`.
    """
    import rasterio

    if not location.is_remote(path):
        name: Any = part or Path(path)
        with environment(), reporting(path), rasterio.open(name, driver=driver) as opened:
            yield opened
        return
    from crfdask.formats.read.gdal.remote import RemoteFiles

    files = RemoteFiles(path)
    try:
        with (
            environment(GDAL_DISABLE_READDIR_ON_OPEN="TRUE" if has_sidecars else "EMPTY_DIR"),
            reporting(path),
            rasterio.open(files.name, driver=driver, opener=files) as opened,
        ):
            yield opened
    finally:
        if files.failure is not None:
            raise files.failure


def find_alpha(opened: DatasetReader) -> int | None:
    """Return the place of the alpha band, if there is one."""
    roles = [role.name for role in opened.colorinterp]
    return roles.index("alpha") if "alpha" in roles and opened.count > 1 else None


def has_one_nodata(opened: DatasetReader) -> bool:
    """Return whether all signal bands agree on their nodata value."""
    alpha = find_alpha(opened)
    return len({str(value) for band, value in enumerate(opened.nodatavals) if band != alpha}) == 1


class GdalReader(Reader):
    """Opens the file for each window, since a GDAL dataset belongs to one thread."""

    def __init__(
        self, path: str, opened: DatasetReader, axes: str, part: str | None = None
    ) -> None:
        self.driver, self.axes, self.part = opened.driver, axes, part
        self.has_sidecars = len(opened.files) > 1
        types = ["complex64" if "complex" in name else name for name in opened.dtypes]
        shape = (opened.count, opened.height, opened.width)
        block = (opened.count, *opened.block_shapes[0])
        name = {"JP2OpenJPEG": "JPEG 2000"}.get(opened.driver, opened.driver)
        dtype = np.result_type(*types)
        super().__init__(path, file_items(shape, axes), dtype, file_items(block, axes), name)
        self._is_mixed = len(set(types)) > 1
        size = math.prod(block) * self.dtype.itemsize
        check_piece(path, size, "a block", "rewrite it with small tiles")
        self._kept = block[1:] if size >= KEPT_BYTES else None
        self.slow = size > WHOLE_BYTES or block[2] > _WIDEST_BLOCK
        # Text, and a message of GRIB, must be parsed from the start for each window.
        self.slow |= self.driver in _PARSED and math.prod(shape) > _MOST_PARSED_AGAIN
        if self.driver == "JP2OpenJPEG":
            # Decoding is dear, and halos would repeat it. For a huge file, repeating it still
            # beats waiting for one worker to decode it all.
            total = math.prod(shape) * self.dtype.itemsize
            self.slow |= WHOLE_BYTES // 2 < total <= 8 * WHOLE_BYTES
        if [flag.name for flag in opened.mask_flag_enums[0]] == ["per_dataset"]:
            self.mask_bands = 1
        elif not has_one_nodata(opened):
            self.mask_bands = opened.count - (find_alpha(opened) is not None)

    def _fetch(self, bands: int, rows: slice, columns: slice, *, mask: bool = False) -> np.ndarray:
        numbers = list(range(1, bands + 1))
        window = (rows.start, rows.stop), (columns.start, columns.stop)
        out = np.empty((bands, *extent((rows, columns))), bool if mask else self.dtype)
        with dataset(self.path, self.driver, self.part, has_sidecars=self.has_sidecars) as opened:
            if out.size and mask:
                out = opened.read_masks(numbers, window=window) == 0
            elif out.size and self._is_mixed:
                out[...] = [opened.read(number, window=window) for number in numbers]
            elif out.size:
                opened.read(numbers, window=window, out=out)
        return out

    def read(self, key: Key) -> np.ndarray:
        bands, rows, columns = canonical_items(key, self.axes, slice(0, 1))
        count, *size = canonical_items(self.shape, self.axes, 1)
        if self._kept is None:
            return from_canonical(self._fetch(count, rows, columns)[bands], self.axes)
        out = np.empty((count, *extent((rows, columns))), self.dtype)
        for parts in itertools.product(*map(overlaps, (rows, columns), self._kept)):
            place, inside, target = zip(*parts, strict=True)
            spans = [
                slice(i * step, min((i + 1) * step, length))
                for i, step, length in zip(place, self._kept, size, strict=True)
            ]
            out[:, *target] = self.piece(place, partial(self._fetch, count, *spans))[:, *inside]
        return from_canonical(out[bands], self.axes)

    def read_mask(self, key: Key) -> np.ndarray:
        rows, columns = canonical_items(key, self.axes, None)[-2:]
        return from_canonical(self._fetch(self.mask_bands, rows, columns, mask=True), self.axes)
