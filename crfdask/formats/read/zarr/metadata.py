"""Axes and metadata from the attributes of other programs' Zarr stores."""

import base64
import contextlib
import json
import struct
from typing import Any

import numpy as np

from crfdask.formats.axes import axes_from_names, band_axis
from crfdask.formats.metadata import RECORD_KEY, Metadata, are_dyes, strict_json, unit_name
from crfdask.formats.optics import channel_optics
from crfdask.formats.read.zarr.grid_mapping import crs_of_parameters, mapping_name
from crfdask.stored import Json

NODE_DOCUMENTS = ("zarr.json", ".zarray", ".zgroup")
_TYPE_NAMES = {"time": "t", "channel": "c"}
_RGB = ["FF0000", "00FF00", "0000FF"]
_LONGEST_COORDINATE = 10_000
_KNOWN_ATTRIBUTES = """ome version multiscales omero _creator _ARRAY_DIMENSIONS _CRS crs proj:wkt2
proj:code spatial:transform grid_mapping coordinates scales scale_factor offsets add_offset units
long_name _FillValue missing_value nodata Conventions AREA_OR_POINT"""
_PACKING = (("scale_factor", 1), ("add_offset", 0))
_DEGREES = ("lon", "longitude")


def ome_attributes(group: Any) -> Json:
    """Return a group's OME metadata, which version 0.5 keeps under one key."""
    attributes = dict(group.attrs)
    return attributes["ome"] if isinstance(attributes.get("ome"), dict) else attributes


def ome_metadata(
    array: Any, group: Any, multiscale: Json, level: int
) -> tuple[str, Metadata, bool]:
    """Return the axes and metadata of one level of an OME-Zarr image, and whether it is labels."""
    systems = multiscale.get("coordinateSystems") or [{}]
    listed = multiscale.get("axes") or systems[0].get("axes") or list("tczyx"[-array.ndim :])
    listed = [{"name": axis} if isinstance(axis, str) else axis for axis in listed]
    if len(listed) != array.ndim:
        raise ValueError(f"it names {len(listed)} axes for an array of {array.ndim}")
    names = [_TYPE_NAMES.get(axis.get("type"), axis["name"]) for axis in listed]
    axes = axes_from_names(names, array.shape)
    scale, shift = np.ones(array.ndim), np.zeros(array.ndim)
    for owner in (multiscale["datasets"][level], multiscale):
        for step in owner.get("coordinateTransformations") or []:
            scale, shift = scale * step.get("scale", 1), shift * step.get("scale", 1)
            shift = shift + step.get("translation", 0)
    units = [unit_name(axis.get("unit")) for axis in listed]
    steps = zip(axes, scale.tolist(), units, strict=True)
    ome = ome_attributes(group)
    channels = (ome.get("omero") or {}).get("channels") or []
    labels = [str(channel.get("label") or "") for channel in channels]
    colors = [str(channel.get("color") or "FFFFFF").upper().lstrip("#") for channel in channels]
    is_named_rgb = [label.lower()[:1] for label in labels] == list("rgb")
    # Three dyes are often shown in these colours too, but then they have names or more bits.
    is_rgb = colors == _RGB and (is_named_rgb or array.dtype == np.uint8) and not are_dyes(labels)
    metadata = Metadata(
        color="rgb" if is_rgb else "gray",
        band_names=labels if any(labels) else [],
        band_colors=colors,
        optics=[channel_optics(None, None, wavelength=c.get("emissionWave")) for c in channels],
        spacing={a: [step, unit] for a, step, unit in steps if a in "XYZT" and (unit or step != 1)},
        origin={a: at for a, at in zip(axes, shift.tolist(), strict=True) if a in "XYZT" and at},
    )
    return axes, metadata, "image-label" in ome


def cf_metadata(array: Any, group: Any) -> tuple[str, Metadata, bool]:
    """Return the axes and metadata of a plain or CF-style array, and whether it holds classes."""
    attributes = dict(array.attrs)
    names = getattr(array.metadata, "dimension_names", None) or attributes.get("_ARRAY_DIMENSIONS")
    names = list(names) if names and len(names) == array.ndim else [None] * array.ndim
    axes = axes_from_names(names, array.shape)
    place = band_axis(axes)
    bands = 1 if place is None else array.shape[place]

    def sibling(name: Any) -> Any:
        is_name = group is not None and isinstance(name, str) and name and "." not in name
        return group.get(name) if is_name else None

    def per_band(*keys: str) -> list[Any]:
        for value in (attributes[key] for key in keys if key in attributes):
            return list(value) if isinstance(value, list | tuple) else [value] * bands
        return []

    scales, offsets = per_band("scales", "scale_factor"), per_band("offsets", "add_offset")
    is_packed = any(scale != 1 for scale in scales) or any(offsets)
    is_one_name = bands > 1 and isinstance(attributes.get("long_name"), str)
    metadata = Metadata(
        nodata=_nodata(array, attributes),
        band_names=[] if is_one_name else [str(name or "") for name in per_band("long_name")],
        scales=[float(scale) for scale in scales or [1] * bands] if is_packed else [],
        offsets=[float(offset) for offset in offsets or [0] * bands] if is_packed else [],
        units=[str(unit or "") for unit in per_band("units")],
    )
    coordinates = {letter: sibling(name) for letter, name in zip(axes, names, strict=True)}
    coordinates = {k: v for k, v in coordinates.items() if getattr(v, "ndim", 0) == 1}
    variable = sibling(mapping_name(attributes.get("grid_mapping", "spatial_ref"), names))
    mapping = {} if variable is None else dict(variable.attrs)
    metadata, factor = _with_crs(metadata, attributes, mapping), 1.0
    if "grid_mapping_name" in mapping and not (metadata.crs or metadata.gcps):
        unit = coordinates["X"].attrs.get("units") if "X" in coordinates else None
        crs, factor = crs_of_parameters(mapping, str(unit or ""))
        metadata = metadata.replace(crs=crs)
    is_degrees = str(names[axes.index("X")]).lower() in _DEGREES
    metadata = _with_grid(metadata, coordinates, is_degrees, factor)
    for letter, coordinate in coordinates.items():
        if letter not in "YXQ" and coordinate.size <= _LONGEST_COORDINATE:
            metadata = _with_labels(metadata, letter, coordinate, letter in "CS")
    return axes, metadata, "flag_meanings" in attributes


def _nodata(array: Any, attributes: Json) -> float | None:
    stated = [attributes.get(key) for key in ("_FillValue", "missing_value", "nodata")]
    # In Zarr 2, xarray and GDAL keep "no data" as the fill value. A bare array's means nothing.
    if array.metadata.zarr_format == 2 and "_ARRAY_DIMENSIONS" in attributes:
        stated.append(array.metadata.fill_value)
    for value in stated:
        if isinstance(value, int | np.integer):
            return int(value)
        with contextlib.suppress(TypeError, ValueError):
            return float(value)  # type: ignore[arg-type]
        with contextlib.suppress(TypeError, ValueError, struct.error):
            return struct.unpack("<d", base64.b64decode(value))[0]  # type: ignore[arg-type]
    return None


def _with_crs(metadata: Metadata, attributes: Json, mapping: Json) -> Metadata:
    own = attributes.get("_CRS") or {}
    stated = [mapping.get("crs_wkt"), mapping.get("spatial_ref"), own.get("wkt")]
    stated += [attributes.get(key) for key in ("proj:wkt2", "proj:code", "crs")]
    crs = next((text for text in stated if isinstance(text, str) and text), None)
    if crs and "[" not in crs:
        from rasterio.crs import CRS

        is_code = crs.upper().startswith(("EPSG:", "ESRI:", "+PROJ"))
        crs = CRS.from_user_input(crs).to_wkt() if is_code else None
    transform = attributes.get("spatial:transform")
    if "GeoTransform" in mapping:
        numbers = [float(number) for number in str(mapping["GeoTransform"]).split()]
        transform = [numbers[i] for i in (1, 2, 0, 4, 5, 3)]
    features, rpcs = (
        json.loads(value) if isinstance(value, str) else value
        for value in (mapping.get("gcps"), mapping.get("rpcs"))
    )
    points = [
        point["properties"] | dict(zip("xyz", [*point["geometry"]["coordinates"], 0], strict=False))
        for point in (features["features"] if isinstance(features, dict) else [])
    ]
    if isinstance(rpcs, dict):
        from rasterio.rpc import RPC

        metadata = metadata.replace(rpcs=RPC(**rpcs).to_gdal())
    if points:
        return metadata.replace(gcps=points, gcp_crs=crs)
    return metadata.replace(crs=crs, transform=transform and list(transform[:6]))


def _with_grid(metadata: Metadata, coordinates: Json, is_degrees: bool, factor: float) -> Metadata:
    """Take the grid from evenly spaced x and y, which stay true when xarray crops an image.

    `factor` turns their unit into that of the CRS.
    """
    steps, firsts = {}, {}
    for letter in "XY":
        coordinate = coordinates.get(letter)
        if coordinate is None or coordinate.size < 2 or coordinate.dtype.kind not in "iuf":
            return metadata
        size = coordinate.size
        scale, offset = (coordinate.attrs.get(*key) for key in _PACKING)
        first, middle, last = (
            (float(coordinate[i]) * scale + offset) * factor for i in (0, size // 2, size - 1)
        )
        steps[letter], firsts[letter] = (last - first) / (size - 1), first
        if abs(first + size // 2 * steps[letter] - middle) > abs(steps[letter]) / 10:
            return metadata
    stated = metadata.transform
    if metadata.gcps or metadata.rpcs or (stated and (stated[1] or stated[3])):
        return metadata
    if not (metadata.crs or stated or is_degrees):
        units = {letter: unit_name(coordinates[letter].attrs.get("units")) for letter in "XY"}
        return metadata.replace(spacing={a: [steps[a], units[a]] for a in "XY"}, origin=firsts)
    (a, e), (x, y) = steps.values(), firsts.values()
    found = [a, 0.0, x - a / 2, 0.0, e, y - e / 2]
    # The stated transform has no rounding error, so it wins where the two agree.
    if stated and np.allclose(stated, found, rtol=0, atol=abs(a) * 1e-3):
        return metadata
    return metadata.replace(transform=found)


def _with_labels(metadata: Metadata, letter: str, coordinate: Any, is_band: bool) -> Metadata:
    values = np.asarray(coordinate[:])
    if values.dtype.kind in "OTUS":
        names = [v.decode() if isinstance(v, bytes) else str(v) for v in values.tolist()]
        return metadata.replace(band_names=names) if is_band else metadata
    if values.dtype.kind not in "iuf" or not np.isfinite(values).all():
        return metadata
    attributes = {
        k: v for k, v in coordinate.attrs.items() if not k.startswith("_") and k != "bounds"
    }
    labelled = {"name": coordinate.basename, "values": values.tolist(), "attrs": attributes}
    return metadata.replace(coordinates=metadata.coordinates | {letter: strict_json(labelled)})


def unread_attributes(array: Any, group: Any, metadata: Metadata) -> list[str]:
    """Name what an array and its group hold, and `Metadata` has no place for."""
    if group is not None and RECORD_KEY in group.attrs:
        return []
    keys = {*array.attrs, *(() if group is None else {*group.attrs, *ome_attributes(group)})}
    unread = [f"the attribute {key!r}" for key in sorted(keys - set(_KNOWN_ATTRIBUTES.split()))]
    if "grid_mapping" in array.attrs and not (metadata.crs or metadata.gcp_crs or metadata.rpcs):
        unread.append(f"the CRS of the grid mapping {array.attrs['grid_mapping']!r}")
    has_labels = "multiscales" in keys and "labels" in group
    return unread + ["the label images"] * has_labels
