"""A file as a lazy Dask array, for users of the Python interface."""

from __future__ import annotations

import functools
import os
import warnings
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from crfdask.formats.axes import band_axis, canonical_items, file_items, from_canonical
from crfdask.formats.metadata import Metadata
from crfdask.formats.read.opening import open_source
from crfdask.formats.source import Source

if TYPE_CHECKING:
    import dask.array

_CHUNK, _VIEW_CHUNK = 2048, 512
_MOST_CHUNKS = 10_000
_CHUNK_BYTES = 128 << 20


@dataclass(frozen=True, eq=False)
class Image:
    """An image whose pixels are read when they are needed.

    Attributes
    ----------
    data
        The pixels, upright, in the file's order of axes and without alpha.
    axes
        One letter per axis of `data`: Y and X, C for bands, T for time and Z for depth.
    channel_axis
        The place of the bands in `data`, or None. Pass it on to `crfdask.denoise`.
    metadata
        Nodata, pixel size, georeferencing, band names and the rest.
    alpha
        The alpha band if the file has one, with the axes of `data` and one band.
    masked
        True where alpha or the file's mask says that there is no data, if it has either.
    infrared
        A film scanner's infrared band, shaped like `alpha`.
    """

    data: dask.array.Array
    axes: str
    channel_axis: int | None
    metadata: Metadata
    alpha: dask.array.Array | None = None
    masked: dask.array.Array | None = None
    infrared: dask.array.Array | None = None
    _source: Source | None = field(default=None, repr=False)

    @functools.cached_property
    def levels(self) -> list[dask.array.Array]:
        """`data`, and then each smaller copy that the file holds, in small chunks for viewing."""
        if self._source is None:
            return [self.data]
        levels = [self._source, *self._source.smaller()]
        return [_lazy(one, "pixels", one.shape[-3], one.dtype, _VIEW_CHUNK) for one in levels]


def open_image(
    path: str | os.PathLike[str],
    *,
    series: int | str | None = None,
    axes: str | None = None,
    alpha: str = "auto",
) -> Image:
    """Open an image file or store, reading only its headers.

    Parameters
    ----------
    path
        A local path, or an ``s3://`` or ``http(s)://`` URL.
    series
        The number, from 0, or the name of one of several images in the file.
    axes
        One letter per axis, such as ``"ZYX"`` or ``"YXC"``, where the file does not name them.
    alpha : {"auto", "transparency", "data", "infrared"}
        What a band beyond the colours is. By default its tag and its content decide.

    Returns
    -------
    Image

    Raises
    ------
    InputError
        If the file is missing, damaged or not an image.

    Examples
    --------
    >>> np.save("stack.npy", np.zeros((5, 40, 60), np.uint16))
    >>> crfdask.open_image("stack.npy", axes="ZYX").data.shape
    (5, 40, 60)
    """
    source = open_source(path, series=series, axes=axes, alpha=alpha)
    if source.pages:
        warnings.warn(
            f"The file has {len(source.pages)} pages that form no stack, and this is only one. "
            'Choose it with series="page 1" and so on.',
            stacklevel=2,
        )
    mask_bands = max(source.reader.mask_bands, source.has_alpha)
    extra = _lazy(source, "extra", 1, source.dtype) if source.has_extra else None
    return Image(
        data=_lazy(source, "pixels", source.shape[-3], source.dtype),
        axes=source.axes,
        channel_axis=band_axis(source.axes),
        metadata=source.metadata,
        alpha=extra if source.has_alpha else None,
        infrared=None if source.has_alpha else extra,
        masked=_lazy(source, "masked", mask_bands, np.dtype(bool)) if mask_bands else None,
        _source=source,
    )


@dataclass(frozen=True)
class _Slices:
    """One attribute of a source's windows, sliced as Dask slices an array."""

    source: Source
    part: str
    shape: tuple[int, ...]
    dtype: np.dtype

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __getitem__(self, key: tuple[slice, ...]) -> np.ndarray:
        *lead, _, rows, columns = canonical_items(key, self.source.axes, None)
        window = self.source.read(tuple(span.start for span in lead), rows, columns)
        return from_canonical(getattr(window, self.part)[(None,) * len(lead)], self.source.axes)


def _lazy(
    source: Source, part: str, bands: int, dtype: np.dtype, side: int = _CHUNK
) -> dask.array.Array:
    import dask.array

    *lead, _, height, width = source.shape
    pixel_bytes = source.shape[-3] * source.dtype.itemsize
    while side > 256 and side**2 * pixel_bytes > _CHUNK_BYTES:
        side //= 2
    while height * width > _MOST_CHUNKS * side**2 and 4 * side**2 * pixel_bytes <= _CHUNK_BYTES:
        side *= 2
    sides = [side // block * block or side for block in source.block_shape]
    shape = file_items((*lead, bands, height, width), source.axes)
    return dask.array.from_array(
        _Slices(source, part, shape, dtype),
        chunks=file_items((*(1 for _ in lead), bands, *sides), source.axes),
        name=False,
        # A getter of our own keeps Dask from fusing a user's slices into the read.
        getitem=_read_chunk,
        meta=np.empty((0,) * len(shape), dtype),
    )


def _read_chunk(slices: _Slices, key: tuple[slice, ...]) -> np.ndarray:
    return slices[key]
