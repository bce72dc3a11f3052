"""Warnings about metadata that a format cannot hold."""

import dataclasses
from collections.abc import Collection

from crfdask.formats.metadata import Metadata

GEOREFERENCING = ("crs", "transform", "gcps", "gcp_crs", "rpcs")
_WORDS = {
    "crs": "CRS",
    "gcps": "GCPs",
    "gcp_crs": "GCPs",
    "rpcs": "RPCs",
    "nodata": "nodata value",
    "scales": "scale and offset",
    "offsets": "scale and offset",
    "bits": "declared bit depth",
    "packed": "declared bit depth",
}


def applying(findings: dict[str, bool]) -> list[str]:
    """Return the warnings or obstacles that apply."""
    return [words for words, applies in findings.items() if applies]


def lost_items(name: str, metadata: Metadata, held: Collection[str]) -> dict[str, bool]:
    """Warn of every item that the image has, and that is not among those `held`."""
    items = [field.name for field in dataclasses.fields(metadata) if field.name not in held]
    items.sort(key=lambda item: item not in GEOREFERENCING)
    lost = [item for item in items if getattr(metadata, item) not in (None, [], {})]
    words = ", ".join(dict.fromkeys(_WORDS.get(item, item.replace("_", " ")) for item in lost))
    return {f"{name} cannot hold the {words}. Write .tif or .zarr to keep everything.": bool(lost)}


def lost_gamma(metadata: Metadata) -> dict[str, bool]:
    gamma = int(metadata.png_color.get("gAMA", "b18f"), 16)
    is_unusual = abs(gamma - 45455) > 1000 or "cICP" in metadata.png_color
    return {
        "TIFF cannot hold the PNG's gamma, so the picture may look different. Write .png to keep "
        "it.": is_unusual and not metadata.icc and "sRGB" not in metadata.png_color
    }
