"""MRC and CCP4 files from electron microscopes. mrcfile knows the header; the pixels are raw."""

import math
from typing import Any

import numpy as np

from crfdask.formats import location
from crfdask.formats.axes import UNNAMED
from crfdask.formats.metadata import Metadata
from crfdask.formats.read.choices import ReadOptions, choose_series
from crfdask.formats.read.foreign import refuse_if_known
from crfdask.formats.read.npy import read_raw
from crfdask.formats.read.optional import library
from crfdask.formats.reader import Key, Reader, damaged, unsupported
from crfdask.formats.source import Source

_HEADER_BYTES = 1024
_BYTES, _RGB = 0, 16
_OTHER_MODES = {3: "complex integers", 101: "4-bit values"}
# IMOD marks its files, and says in the lowest bit of the next word whether bytes have a sign.
_IMOD_MARK, _IMOD_MARK_AT = 1146047817, 152


class _MrcReader(Reader):
    def __init__(self, path: str, offset: int, shape: tuple[int, ...], dtype: np.dtype) -> None:
        super().__init__(path, shape, dtype, (1,) * len(shape), "MRC")
        self.offset, self.stored_dtype = offset, dtype

    def read(self, key: Key) -> np.ndarray:
        return read_raw(self.path, self.offset, self.shape, self.stored_dtype, key)


def open_mrc(path: str, size: int, how: ReadOptions) -> Source:
    """Open an MRC file of `size` bytes."""
    choose_series(path, [""], how.series)
    if size < _HEADER_BYTES:
        raise damaged(path, "it is truncated")
    start = location.read_range(path, 0, _HEADER_BYTES)
    if start[208:211] != b"MAP":
        refuse_if_known(path, size)
    mrcfile = library("mrcfile", path, "an MRC file")
    # Many programs leave the machine stamp empty or wrong, so the order is that of smaller sizes.
    order = min("<>", key=lambda order: np.frombuffer(start, f"{order}u4", 4).sum(dtype=float))
    header = np.frombuffer(start, mrcfile.dtypes.HEADER_DTYPE.newbyteorder(order)).view(
        np.recarray
    )[0]
    if header.mode in _OTHER_MODES:
        raise unsupported(path, _OTHER_MODES[header.mode])
    if header.mode == _RGB or (header.mode == _BYTES and _is_unsigned(header, start, order)):
        dtype = np.dtype("u1")
    else:
        dtype = mrcfile.utils.dtype_from_mode(header.mode).newbyteorder(order)
    shape = tuple(mrcfile.utils.data_shape_from_header(header))
    shape = shape[1:] if len(shape) == 3 and shape[0] == 1 else shape
    axes = _axes(header, len(shape))
    shape, axes = ((*shape, 3), f"{axes}S") if header.mode == _RGB else (shape, axes)
    offset = _HEADER_BYTES + int(header.nsymbt)
    if min(*shape, offset) < 1:
        raise ValueError("its header gives a size below 1")
    if size < (needed := offset + math.prod(shape) * dtype.itemsize):
        raise damaged(path, f"it is truncated, with {size:,} of the {needed:,} bytes it claims")
    source = Source(_MrcReader(path, offset, shape, dtype), axes, _metadata(header, axes))
    return source.lacking("the MRC's extended header") if header.nsymbt else source


def _is_unsigned(header: Any, start: bytes, order: str) -> bool:
    mark, flags = np.frombuffer(start, f"{order}i4", 2, _IMOD_MARK_AT)
    return not flags & 1 if mark == _IMOD_MARK else bool(header.dmin >= 0 and header.dmax > 127)


def _axes(header: Any, count: int) -> str:
    """Name the sections, rows and columns by the axes of the cell along which they run."""
    numbers = [abs(int(number)) for number in (header.maps, header.mapr, header.mapc)]
    axes = "".join("XYZ"[n - 1] for n in numbers) if sorted(numbers) == [1, 2, 3] else "ZYX"
    if count == 2:
        return axes[1:] if axes[0] == "Z" else "YX"
    # Particles, frames and tilts have no depth.
    is_stack = header.ispg == 0 and header.mz != header.nz and axes[0] == "Z"
    return UNNAMED * (count - 3) + (UNNAMED + axes[1:] if is_stack else axes)


def _metadata(header: Any, axes: str) -> Metadata:
    spacing = {}
    origin: dict[str, float] = {}
    for axis in (axis for axis in "XYZ" if axis in axes):
        length, count = float(header.cella[axis.lower()]), int(header[f"m{axis.lower()}"])
        if length > 0 and count > 0:
            # Seven digits are all that the header's floats hold.
            spacing[axis] = [step := float(f"{length / count:.7g}"), "angstrom"]
            first = header[("nxstart", "nystart", "nzstart")[_place(axes, axis)]]
            at = float(header.origin[axis.lower()]) or int(first) * step
            origin |= {axis: at} if at and math.isfinite(at) else {}
    labels = (label.decode("latin-1").strip() for label in header.label[: max(header.nlabl, 0)])
    text = "\n".join(label for label in labels if label and label.isprintable())
    color = "rgb" if "S" in axes else "gray"
    return Metadata(
        color=color, spacing=spacing, origin=origin, tags={"labels": text} if text else {}
    )


def _place(axes: str, axis: str) -> int:
    """Return 0 for the axis of the columns, 1 for that of the rows and 2 for the sections."""
    return axes.removesuffix("S")[::-1].index(axis)
