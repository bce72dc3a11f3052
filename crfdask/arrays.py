"""Check a user's array, and lay it out as (..., band, row, column)."""

import sys
from numbers import Integral
from typing import Any, Protocol, runtime_checkable

import dask.array as da
import numpy as np

from crfdask.errors import InputError
from crfdask.solver.image.tile import MISSING, NODATA, ImageKind
from crfdask.tiling.arrays import Layers, Pixels

_MOST_COLOURS = 4  # RGB and alpha. No picture is so narrow.
# A last axis of up to so many is bands too, if the two before it are so many times as long.
_MOST_BANDS, _SIDE_OVER_BANDS = 16, 4


@runtime_checkable
class _Chunked(Protocol):
    shape: tuple[int, ...]
    chunks: tuple[int, ...] | None


class UserArray:
    """A user's image in the solver's layout, and the way back to the user's."""

    def __init__(
        self,
        image: Any,
        channel_axis: int | str | None,
        infrared: Any = None,
        stack_axis: int | str | None = None,
    ) -> None:
        self._image = image
        self._labelled = _is_data_array(image)
        array = _as_array(image.data if self._labelled else image)
        self._shape, self._dtype = array.shape, array.dtype
        _check_image(array)
        self._axis = self._checked_axis(channel_axis)
        self.flags = None
        if isinstance(array, np.ma.MaskedArray):
            self.flags = self._arrange(np.ma.getmaskarray(array) * np.uint8(NODATA))
            array = array.data
        self.pixels = self._arrange(array.astype(array.dtype.newbyteorder("="), copy=False))
        bands = self.pixels.shape[-3]
        self._infrared = None if infrared is None else self._checked_infrared(infrared)
        self.kind = ImageKind(
            bands,
            self.pixels.dtype.name,
            self._nodata(),
            is_rgb=bands == 3,
            has_infrared=infrared is not None,
            lead=self._lead_letters(stack_axis),
        )

    def _lead_letters(self, stack_axis: int | str | None) -> str:
        """Call the stack's axis Z. A DataArray may have named one so itself."""
        lead = [axis for axis in range(len(self._shape)) if axis != self._axis][:-2]
        names = list(self._image.dims) if self._labelled else []
        if stack_axis is None:
            return "".join("Z" if names and str(names[a]).lower() == "z" else "Q" for a in lead)
        number = names.index(stack_axis) if stack_axis in names else stack_axis
        count = len(self._shape)
        is_whole = isinstance(number, Integral) and not isinstance(number, bool)
        if not is_whole or not {number, int(number) + count} & {*lead}:
            raise InputError(
                f"stack_axis={stack_axis!r} does not suit an image of shape {self._shape}. Name an "
                "axis other than the channels, and before the rows and columns."
            )
        return "".join("Z" if axis == int(number) % count else "Q" for axis in lead)

    @property
    def layers(self) -> Layers:
        """The pixels, and what goes with them."""
        return Layers(self.pixels, self.flags, self._infrared)

    def _checked_infrared(self, infrared: Any) -> Any:
        array, shape = _as_array(infrared), self.pixels.shape[:-3] + self.pixels.shape[-2:]
        if array.shape != shape or array.dtype.kind not in "iuf":
            raise InputError(
                f"infrared must be an array of numbers of shape {shape}, not {array.shape}."
            )
        array = array[..., None, :, :]
        return np.asarray(array) if isinstance(self.pixels, np.ndarray) else array

    def _nodata(self) -> float | None:
        value = self._image.attrs.get("_FillValue") if self._labelled else None
        return None if value is None else float(value)

    def _checked_axis(self, axis: int | str | None) -> int | None:
        shape = self._shape
        if axis is None:
            if len(shape) > 2 and _ends_in_channels(shape):
                raise InputError(
                    f"image has shape {shape}, which looks like {shape[-1]} channels in the last "
                    "axis. Pass channel_axis=-1."
                )
            return None
        if self._labelled and axis in self._image.dims:
            axis = self._image.dims.index(axis)
        if isinstance(axis, bool) or not isinstance(axis, Integral):
            raise InputError(f"channel_axis must be an axis number or None, not {axis!r}.")
        if len(shape) < 3 or not -len(shape) <= int(axis) < len(shape):
            raise InputError(
                f"channel_axis={axis} does not suit an image of shape {shape}. "
                "Name an axis other than the rows and columns, or leave it out."
            )
        return int(axis) % len(shape)

    def _arrange(self, array: Any) -> Any:
        if self._axis is None:
            return array[..., None, :, :]
        return np.moveaxis(array, self._axis, -3)

    def mark_missing(self, missing: Any) -> None:
        """Flag the pixels where a mask is true. It may leave out the channels and planes."""
        if _is_data_array(missing):
            if self._labelled and set(missing.dims) <= set(self._image.dims):
                missing = missing.transpose(*(d for d in self._image.dims if d in missing.dims))
            missing = missing.data
        mask = _as_array(missing)
        if mask.dtype.kind not in "biuf":
            raise InputError("missing must be a boolean array that is true at unknown pixels.")
        *lead, _, height, width = self.pixels.shape
        one_channel = tuple(1 if i == self._axis else n for i, n in enumerate(self._shape))
        if mask.shape in (self._shape, one_channel):
            mask = self._arrange(mask)
        elif mask.shape in ((*lead, height, width), (height, width)):
            mask = mask[..., None, :, :]
        else:
            raise InputError(
                f"missing has shape {mask.shape}, but the image has shape {self._shape}. "
                f"Give a mask of that shape, or of {(height, width)} for all channels."
            )
        bits = np.broadcast_to((mask != 0) * np.uint8(MISSING), (*lead, *mask.shape[-3:]))
        if isinstance(self.pixels, np.ndarray):
            bits = np.asarray(bits)
        self.flags = bits if self.flags is None else self.flags | bits

    def like_input(self, restored: Any) -> Any:
        """Return restored pixels with the input's layout, dtype and type."""
        if self._axis is None:
            restored = restored[..., 0, :, :]
        else:
            restored = np.moveaxis(restored, -3, self._axis)
        restored = restored.astype(self._dtype, copy=False)
        if isinstance(restored, np.ndarray):
            restored = np.ascontiguousarray(restored)
        if self._labelled:
            return self._image.copy(deep=False, data=restored)
        if isinstance(self._image, np.ma.MaskedArray):
            mask = np.ma.getmaskarray(self._image).copy()
            if self.flags is not None and (self.flags & MISSING).any():
                mask &= restored == self._image.data
            return np.ma.MaskedArray(restored, mask, fill_value=self._image.fill_value)
        return restored


def _ends_in_channels(shape: tuple[int, ...]) -> bool:
    """Tell whether the last axis is too short to be an image's columns."""
    rows, columns, last = shape[-3:]
    are_bands = last <= _MOST_BANDS and min(rows, columns) >= _SIDE_OVER_BANDS * last
    return are_bands or last <= _MOST_COLOURS < columns


def _is_data_array(value: object) -> bool:
    # xarray is no dependency: whoever has a DataArray has imported it.
    xarray = sys.modules.get("xarray")
    return xarray is not None and isinstance(value, xarray.DataArray)


def _as_array(value: object) -> Any:
    if isinstance(value, da.Array | np.ma.MaskedArray):
        return value
    if isinstance(value, _Chunked) and value.chunks:
        return da.from_array(value)  # A Zarr or HDF5 array may not fit in memory.
    return np.asarray(value)


def _check_image(array: Pixels) -> None:
    if array.dtype.kind not in "iuf":
        reasons = {
            "b": "A 1-bit image has no grey levels to restore; use the grey original.",
            "c": "Restore its amplitude, abs(image).",
        }
        remedy = reasons.get(array.dtype.kind, "Pass an array; for a file, open_image(path).data.")
        raise InputError(f"image must hold integers or floats, not {array.dtype}. {remedy}")
    if np.isnan(array.shape).any():
        raise InputError("image has chunks of unknown size. Call compute_chunk_sizes() first.")
    if array.ndim < 2 or not array.size:
        raise InputError(f"image must have rows and columns, but its shape is {array.shape}.")
