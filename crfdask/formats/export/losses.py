"""Warnings about metadata that a format cannot hold."""

from crfdask.formats.metadata import Metadata

GEOREFERENCING = {"crs": "CRS", "transform": "transform", "gcps": "GCPs", "rpcs": "RPCs"}


def lost_items(name: str, metadata: Metadata, items: dict[str, str]) -> dict[str, bool]:
    lost = [words for item, words in items.items() if getattr(metadata, item) not in (None, [], {})]
    warning = f"{name} cannot hold the {', '.join(lost)}. Write .tif or .zarr to keep everything."
    return {warning: bool(lost)}


def lost_gamma(metadata: Metadata) -> dict[str, bool]:
    gamma = int(metadata.png_color.get("gAMA", "b18f"), 16)
    is_unusual = abs(gamma - 45455) > 1000 or "cICP" in metadata.png_color
    return {
        "TIFF cannot hold the PNG's gamma, so the picture may look different. Write .png to keep "
        "it.": is_unusual and not metadata.icc and "sRGB" not in metadata.png_color
    }
