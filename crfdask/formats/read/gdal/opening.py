"""Georeferencing of any file, and the pixels of the formats that only GDAL reads."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from crfdask.errors import InputError
from crfdask.formats import location
from crfdask.formats.appearance import Appearance, simplest_palette
from crfdask.formats.metadata import Metadata
from crfdask.formats.read.choices import ReadOptions, choose_series
from crfdask.formats.read.gdal.beside import fingerprinted, sidecars
from crfdask.formats.read.gdal.drivers import find_driver
from crfdask.formats.read.gdal.metadata import read_metadata, with_description
from crfdask.formats.read.gdal.pixels import GdalReader, dataset, find_alpha
from crfdask.formats.reader import damaged
from crfdask.formats.source import Source

if TYPE_CHECKING:
    from rasterio.io import DatasetReader

_PICTURES = ("JP2OpenJPEG", "BMP", "WEBP", "PNM", "HFA", "NITF", "TGA", "SGI")
_HAVE_HEADERS = ("ENVI", "EHdr")


def with_sidecars(source: Source, how: ReadOptions, driver: str) -> Source:
    """Add the georeferencing of a PNG or JPEG from the files beside it."""
    if not sidecars(source.path, how):
        return source
    source = with_metadata(source, how, driver)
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


def with_metadata(source: Source, how: ReadOptions, driver: str, part: str | None = None) -> Source:
    """Add what GDAL knows about a file whose pixels another reader decodes."""
    beside = sidecars(source.path, how)
    with dataset(source.path, driver, part, has_sidecars=bool(beside)) as opened:
        is_stored = source.appearance.bands(1) == 1
        alpha = source.alpha_band % opened.count if source.has_alpha and is_stored else None
        if alpha is None and driver == "GTiff" and (alpha := find_alpha(opened)) is not None:
            # GDAL presents CMYK as RGBA.
            if source.metadata.color == "cmyk" or opened.count != source.shape[-3]:
                alpha = None
            else:
                metadata = source.metadata.replace(alpha="straight")
                source = source.replace(metadata=metadata, alpha_band=alpha)
        source = with_description(source, opened, alpha, how)
        content = "classes" if _is_thematic(opened) else source.content
    source.reader.files += fingerprinted(source.path, beside)
    return source.replace(content=content)


def with_pixels(source: Source, driver: str, part: str | None = None) -> Source:
    """Let GDAL decode the pixels of a file whose metadata is already read."""
    with dataset(source.path, driver, part) as opened:
        reader = GdalReader(source.path, opened, source.stored_axes, part)
    reader.format, reader.files = source.reader.format, source.reader.files
    return source.replace(reader=reader)


def open_gdal(path: str, size: int, how: ReadOptions, driver: str | None = None) -> Source:
    """Open a file whose pixels and metadata both come from GDAL."""
    driver = driver or find_driver(path)
    beside = driver in _HAVE_HEADERS or (driver != "VRT" and bool(sidecars(path, how)))
    with dataset(path, driver, has_sidecars=beside) as opened:
        parts: Sequence[str | None] = [None] if opened.count else _subdatasets(path, opened)
    names = [(part or "").rpartition(":")[2].strip('"/') for part in parts]
    place = choose_series(path, names, how.series)
    with dataset(path, driver, parts[place], has_sidecars=beside) as opened:
        _check_length(path, size, opened)
        alpha = find_alpha(opened)
        metadata = read_metadata(
            opened, Metadata(alpha=None if alpha is None else "straight"), alpha
        )
        is_unnamed = {role.name for role in opened.colorinterp} <= {"gray", "undefined"}
        if (
            driver in _PICTURES
            and opened.count == 3
            and is_unnamed
            and not metadata.is_georeferenced
        ):
            # A bare JPEG 2000 stream, or one with a profile, does not name its colours.
            metadata = metadata.replace(color="rgb")
        axes = "YX" if opened.count == 1 else "YXS" if metadata.color == "rgb" else "CYX"
        source = Source(GdalReader(path, opened, axes, parts[place]), axes, metadata)
        source = with_description(source, opened, alpha, how).replace(
            alpha_band=-1 if alpha is None else alpha, series=place, series_names=tuple(names)
        )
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


def _subdatasets(path: str, opened: DatasetReader) -> list[str]:
    """Return GDAL's names for the variables or tables of a container."""
    listed = opened.tags(ns="SUBDATASETS")
    names = [name for key, name in listed.items() if key.endswith("_NAME")]
    if not names or location.is_remote(path):
        remedy = "Download it first." if names else "Choose a file with an image in it."
        raise InputError(f"{location.redact(path)} holds {len(names)} rasters. {remedy}")
    return [name for name in names if not name.endswith(("_bnds", "_bounds"))] or names


def _check_length(path: str, size: int, opened: DatasetReader) -> None:
    # GDAL would make up zeros for the rest.
    header = opened.tags(ns="ENVI")
    if opened.driver == "ENVI" and header.get("file_compression", "0") == "0":
        values = opened.count * opened.height * opened.width
        needed = int(header.get("header_offset", 0)) + values * np.dtype(opened.dtypes[0]).itemsize
        if size < needed:
            raise damaged(path, f"it is truncated, with {size:,} of {needed:,} bytes")


def _with_palette(source: Source, colors: np.ndarray) -> Source:
    if source.metadata.is_georeferenced:
        return (
            source.replace(content="classes") if len(simplest_palette(colors[:3])) > 1 else source
        )
    colors = simplest_palette(colors)
    metadata = source.metadata.replace(
        nodata=None,
        band_roles=[],
        color="rgb" if len(colors) > 2 else "gray",
        alpha=None if len(colors) % 2 else "straight",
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
