"""Georeferencing of any file, and the pixels of the formats that only GDAL reads."""

from __future__ import annotations

import contextlib
import dataclasses
import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from crfdask.errors import InputError
from crfdask.formats import location
from crfdask.formats.appearance import Appearance, simplest_palette
from crfdask.formats.metadata import RECORD_KEY, Metadata
from crfdask.formats.read.gdal.pixels import GdalReader, dataset, find_alpha, has_one_nodata
from crfdask.formats.source import Source, choose_series

if TYPE_CHECKING:
    from rasterio.io import DatasetReader

# Only these drivers are tried: others would let a small file name a server to call.
_DRIVERS = {
    ".vrt": "VRT",
    ".bmp": "BMP",
    ".gif": "GIF",
    ".webp": "WEBP",
    ".img": "HFA",
    ".ntf": "NITF",
    ".pgm": "PNM",
    ".ppm": "PNM",
}
# What describes the input's own pixels or layout would be false of the output.
_STALE_TAG = re.compile(
    rf"STATISTICS_|TIFFTAG_|OVR_RESAMPLING|OVERVIEW_RESAMPLING|EXIF_|{RECORD_KEY}$"
)


def sidecars(path: str) -> list[str]:
    """Return the files beside `path` from which GDAL would take georeferencing or a mask."""
    name = location.name_of(path)
    stem, _, suffix = name.rpartition(".")
    world = f".{suffix[:1]}{suffix[-1:]}w", f".{suffix}w", ".wld"
    endings = [(name, ".aux.xml"), *((stem, ending) for ending in world)]
    if not location.is_remote(path):
        endings += [(name, ".msk"), *((stem, e) for e in (".tab", ".rpb", "_rpc.txt", ".rpc"))]
        endings += [(start, ending.swapcase()) for start, ending in endings]
    elif "?" in path:
        return []
    found = []
    for candidate in dict.fromkeys(location.sibling(path, "".join(pair)) for pair in endings):
        # A bucket that may not be listed answers "forbidden" for what is not there.
        with contextlib.suppress(OSError):
            found += [candidate] if location.stat(candidate) else []
    return found


def with_sidecars(source: Source) -> Source:
    """Add the georeferencing of a PNG or JPEG from the files beside it."""
    if not sidecars(source.path):
        return source
    source = with_metadata(source, source.reader.format)
    if not source.metadata.is_georeferenced:
        return source
    # The transform refers to the pixels as they are stored.
    looks = dataclasses.replace(source.appearance, orientation=1)
    if looks.transparent is not None and source.metadata.nodata is not None:
        # That is how GDAL writes nodata into a PNG.
        looks = dataclasses.replace(looks, transparent=None)
        source = source.replace(metadata=source.metadata.replace(alpha=None))
    is_map = looks.palette is not None and len(looks.palette) > 2
    return source.replace(appearance=looks, content="classes" if is_map else source.content)


def with_metadata(source: Source, driver: str, offset: int | None = None) -> Source:
    """Add what GDAL knows about a file whose pixels another reader decodes."""
    beside = sidecars(source.path)
    with dataset(source.path, driver, offset, has_sidecars=bool(beside)) as opened:
        is_stored = source.appearance.bands(1) == 1
        alpha = source.alpha_band % opened.count if source.has_alpha and is_stored else None
        if alpha is None and driver == "GTiff" and (alpha := find_alpha(opened)) is not None:
            # GDAL presents CMYK as RGBA.
            if source.metadata.color == "cmyk" or opened.count != source.shape[-3]:
                alpha = None
            else:
                metadata = source.metadata.replace(alpha="straight")
                source = source.replace(metadata=metadata, alpha_band=alpha)
        metadata = _metadata(opened, source.metadata, alpha)
        content = "classes" if _is_thematic(opened) else source.content
    source.reader.files += beside
    return source.replace(metadata=metadata, content=content)


def with_pixels(source: Source, driver: str, offset: int | None = None) -> Source:
    """Let GDAL decode the pixels of a file whose metadata is already read."""
    with dataset(source.path, driver, offset) as opened:
        reader = GdalReader(source.path, opened, source.stored_axes, offset)
    reader.format, reader.files = source.reader.format, source.reader.files
    return source.replace(reader=reader)


def open_gdal(path: str, size: int, series: int | str | None, driver: str | None = None) -> Source:
    """Open a file whose pixels and metadata both come from GDAL."""
    driver = driver or _DRIVERS.get(Path(location.name_of(path)).suffix.lower())
    if driver is None:
        raise InputError(
            f"{location.redact(path)} is not an image in a format that crfdask reads. Convert it "
            "to TIFF, OME-TIFF, Zarr, PNG, JPEG, JPEG 2000 or NPY, or wrap it in a VRT."
        )
    choose_series(path, [""], series)
    with dataset(path, driver, has_sidecars=driver != "VRT" and bool(sidecars(path))) as opened:
        alpha = find_alpha(opened)
        metadata = _metadata(opened, Metadata(alpha=None if alpha is None else "straight"), alpha)
        is_unnamed = {role.name for role in opened.colorinterp} <= {"gray", "undefined"}
        if driver != "VRT" and opened.count == 3 and is_unnamed and not metadata.is_georeferenced:
            # A bare JPEG 2000 stream, or one with a profile, does not name its colours.
            metadata = metadata.replace(color="rgb")
        axes = "YX" if opened.count == 1 else "YXS" if metadata.color == "rgb" else "CYX"
        source = Source(GdalReader(path, opened, axes), axes, metadata)
        source = source.replace(alpha_band=-1 if alpha is None else alpha)
        if opened.colorinterp[0].name == "palette":
            source = _with_palette(source, np.array(list(opened.colormap(1).values()), np.uint8).T)
        if _is_thematic(opened):
            source = source.replace(content="classes")
        if opened.tags(1, ns="IMAGE_STRUCTURE").get("NBITS") == "1":
            source = source.replace(content="bilevel")
        if not location.is_remote(path):
            source.reader.files += [name for name in opened.files[1:] if name.startswith("/")]
    for name in source.reader.files:
        if driver == "VRT" and not (
            name.startswith("/vsi") or location.is_remote(name) or Path(name).exists()
        ):
            raise InputError(f"{path} refers to {name}, which is missing. Put it back there.")
    return source


def _with_palette(source: Source, colors: np.ndarray) -> Source:
    if source.metadata.is_georeferenced:
        return (
            source.replace(content="classes") if len(simplest_palette(colors[:3])) > 1 else source
        )
    colors = simplest_palette(colors)
    metadata = Metadata(
        color="rgb" if len(colors) > 2 else "gray", alpha=None if len(colors) % 2 else "straight"
    )
    return source.replace(metadata=metadata, appearance=Appearance(palette=colors))


def _is_thematic(opened: DatasetReader) -> bool:
    tags = opened.tags(1)
    if tags.get("LAYER_TYPE") == "thematic" or "flag_meanings" in tags:
        return True
    # rasterio does not tell of category names.
    listings = [name for name in opened.files if name.lower().endswith((".aux.xml", ".vrt"))]
    listings = [name for name in listings[:1] if not name.startswith("/vsi")]
    return any(b"<CategoryNames>" in (location.read_bytes(name) or b"") for name in listings)


def _metadata(opened: DatasetReader, known: Metadata, alpha: int | None) -> Metadata:
    bands = [band for band in range(opened.count) if band != alpha]

    def per_band(values: Any, blank: Any) -> list[Any]:
        chosen = [blank if values[band] is None else values[band] for band in bands]
        return chosen if any(value != blank for value in chosen) else []

    def fresh(tags: dict[str, str]) -> dict[str, str]:
        return {name: value for name, value in tags.items() if not _STALE_TAG.match(name)}

    scales, offsets = per_band(opened.scales, 1.0), per_band(opened.offsets, 0.0)
    if scales or offsets:
        scales, offsets = scales or [1.0] * len(bands), offsets or [0.0] * len(bands)
    roles = [opened.colorinterp[band].name for band in bands]
    is_rgb = known.color == "gray" and roles[:3] == ["red", "green", "blue"]
    is_plain = known.color == "cmyk" or {*roles} <= {"gray", "undefined", "palette"}
    points, points_crs = opened.gcps
    return known.replace(
        nodata=opened.nodata if has_one_nodata(opened) else None,
        color="rgb" if is_rgb else known.color,
        band_roles=[] if is_plain or roles == ["red", "green", "blue"] else roles,
        band_names=per_band([name or None for name in opened.descriptions], "") or known.band_names,
        scales=scales,
        offsets=offsets,
        units=per_band(opened.units, ""),
        band_tags=per_band([fresh(opened.tags(band)) for band in opened.indexes], {}),
        crs=opened.crs.to_wkt() if opened.crs else None,
        transform=None if opened.transform.is_identity else list(opened.transform)[:6],
        gcps=[point.asdict() for point in points],
        gcp_crs=points_crs.to_wkt() if points and points_crs else None,
        rpcs=opened.tags(ns="RPC"),
        tags=known.tags | fresh(opened.tags()),
    )
