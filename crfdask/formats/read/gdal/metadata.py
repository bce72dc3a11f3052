"""What GDAL says of a file and its bands."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING, Any

from crfdask.formats.metadata import RECORD_KEY, Metadata
from crfdask.formats.read.choices import ReadOptions
from crfdask.formats.read.gdal.beside import with_world_file
from crfdask.formats.read.gdal.pixels import has_one_nodata
from crfdask.formats.source import Source

if TYPE_CHECKING:
    from rasterio.io import DatasetReader

# What is read, here or by the format's own module, and what only describes the file's layout.
_KNOWN_DOMAINS = {
    "",
    "IMAGE_STRUCTURE",
    "DERIVED_SUBDATASETS",
    "SUBDATASETS",
    "RPC",
    "ENVI",
    "EXIF",
}
_KNOWN_DOMAINS |= {"COLOR_PROFILE", "xml:XMP", "xml:VRT", "xml:gml.root-instance", "GEOPACKAGE"}
_KNOWN_ENVI_KEYS = """bands samples lines header_offset file_type data_type interleave byte_order
description band_names map_info coordinate_system_string projection_info data_ignore_value
data_gain_values data_offset_values wavelength wavelength_units default_bands file_compression"""
# What describes the input's own pixels or layout would be false of the output.
_STALE_TAG = re.compile(
    rf"STATISTICS_|TIFFTAG_|OVR_RESAMPLING|OVERVIEW_RESAMPLING|EXIF_|{RECORD_KEY}$"
)


def with_description(
    source: Source, opened: DatasetReader, alpha: int | None, how: ReadOptions
) -> Source:
    """Add all that GDAL says of a file and its bands, and name what has no place."""
    metadata = with_world_file(read_metadata(opened, source.metadata, alpha), source.path, how)
    bits = opened.tags(1, ns="IMAGE_STRUCTURE").get("NBITS") or opened.tags(
        ns="IMAGE_STRUCTURE"
    ).get("NBITS")
    if bits and int(bits) > 8 and not metadata.bits:
        metadata = metadata.replace(bits=int(bits), packed=opened.driver == "GTiff" or None)
    if alpha is not None:
        own = {"band_names": opened.descriptions, "scales": opened.scales, "units": opened.units}
        own["offsets"] = opened.offsets
        source = source.replace(extra_items={k: v[alpha] for k, v in own.items() if v[alpha]})
    unread = [
        f"the {name} metadata" for name in opened.tag_namespaces() if name not in _KNOWN_DOMAINS
    ]
    if opened.driver == "ENVI":
        keys = sorted(set(opened.tags(ns="ENVI")) - set(_KNOWN_ENVI_KEYS.split()))
        extra = {f"ENVI_{key}": opened.tags(ns="ENVI")[key] for key in keys}
        metadata = metadata.replace(tags=metadata.tags | extra)
    return source.replace(metadata=metadata).lacking(*unread)


def read_metadata(opened: DatasetReader, known: Metadata, alpha: int | None) -> Metadata:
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
