"""The axes, steps and blank value of a dataset, from the attributes that programs agree on."""

import contextlib
import json
import re
from typing import Any

import numpy as np

from crfdask.formats.axes import UNNAMED, axes_from_names, canonical_items, guess_axes
from crfdask.formats.metadata import Metadata, micrometers_in, unit_name
from crfdask.formats.read.hdf5.pixels import text_of

# Steps that differ by less than this share are even. Coordinates are often rounded floats.
_EVEN = 1e-3
# Coordinates that are read to find a step, which bounds the memory.
_MOST_COORDINATES = 1 << 16


def describe(dataset: Any, groups: list[Any]) -> tuple[str, Metadata]:
    """Return the axes and metadata of a dataset that is a member of these groups."""
    attrs = dataset.attrs
    names = _axis_names(dataset, groups)
    voxel = _numbers(attrs.get("element_size_um"))
    axes = axes_from_names(list(names), dataset.shape)
    if "MATLAB_class" in attrs:  # It stores its axes in reverse.
        axes = guess_axes(dataset.shape[::-1])[::-1]
    elif text_of(attrs.get("INTERLACE_MODE")) == "INTERLACE_PLANE" and dataset.ndim == 3:
        axes = "SYX"
    elif len(voxel) == 3 and "Z" not in axes and f"{UNNAMED}YX" in axes:
        axes = axes.replace(f"{UNNAMED}YX", "ZYX")
    spacing: dict[str, list[Any]] = {}
    for axis, step in zip("XYZ", voxel[::-1], strict=False):
        spacing[axis] = [step, "micrometer"]
    for group in groups:
        for axis in "XY":
            spacing |= _step(axis, _own(group, f"{axis.lower()}_pixel_size"))
    for place, (axis, name) in enumerate(zip(axes, names, strict=True)):
        scales = [_own(group, name) for group in groups if name] + dataset.dims[place].values()
        for scale in scales:
            if getattr(scale, "shape", None) in (
                (dataset.shape[place],),
                (dataset.shape[place] + 1,),
            ):
                spacing |= _step(axis, scale)
    blank = _numbers(attrs.get("_FillValue", attrs.get("missing_value")))
    bands, unit = canonical_items(dataset.shape, axes, 1)[-3], text_of(attrs.get("units"))
    scale, offset = (_numbers(attrs.get(name))[:1] for name in ("scale_factor", "add_offset"))
    return axes, Metadata(
        nodata=blank[0] if blank else None,
        spacing={axis: step for axis, step in spacing.items() if axis in axes and axis != UNNAMED},
        units=[unit] * bands if unit else [],
        scales=(scale or [1.0]) * bands if scale or offset else [],
        offsets=(offset or [0.0]) * bands if scale or offset else [],
    )


def _own(group: Any, name: str) -> Any:
    """Return a member of a group, unless it is in another file."""
    link = group.get(name, getlink=True) if re.fullmatch(r"\w+", name) else None
    return None if link is None or hasattr(link, "filename") else group.get(name)


def _numbers(value: Any) -> list[float]:
    values = np.ravel(value)
    return values.tolist() if values.dtype.kind in "iuf" else []


def _axis_names(dataset: Any, groups: list[Any]) -> list[str]:
    """Return the names by ilastik's tags, by NeXus or by HDF5's own labels."""
    found = []
    with contextlib.suppress(KeyError, TypeError, ValueError):
        found.append([one["key"] for one in json.loads(text_of(dataset.attrs["axistags"]))["axes"]])
    for owner in (*groups, dataset):
        listed = [text_of(name) for name in np.ravel(owner.attrs.get("axes", []))]
        found.append(re.split("[:,]", listed[0]) if len(listed) == 1 else listed)
    found.append([axis.label for axis in dataset.dims])
    return next(names for names in found if len(names) == dataset.ndim)


def _step(axis: str, values: Any) -> dict[str, list[Any]]:
    """Return the spacing from one size or from even coordinates, if they have a unit."""
    if getattr(values, "dtype", np.dtype("O")).kind not in "iuf" or values.ndim > 1:
        return {}
    if values.is_virtual or values.external:
        return {}
    unit = unit_name(text_of(values.attrs.get("units")))
    read = np.ravel(values[:_MOST_COORDINATES] if values.ndim else values[()]).astype(float)
    steps = np.abs(np.diff(read)) if len(read) > 1 else read
    is_even = len(steps) and np.ptp(steps) <= _EVEN * steps.mean()
    fits = unit and (axis == "T") != bool(micrometers_in(unit))
    return {axis: [float(f"{steps.mean():.7g}"), unit]} if is_even and fits else {}
