"""The metadata that makes a store's chunks an image: OME-Zarr, unless it is georeferenced."""

import numpy as np

from crfdask.formats.metadata import RECORD_KEY, stamp
from crfdask.formats.store.cf import cf_documents, is_rotated
from crfdask.formats.store.chunks import group_documents
from crfdask.formats.store.layout import BANDS, StoreLayout
from crfdask.stored import Json

_AXIS_TYPES = {"t": "time", "c": "channel", "z": "space", "y": "space", "x": "space"}
_COLOR_BANDS = {
    "rgb": {"red": "FF0000", "green": "00FF00", "blue": "0000FF"},
    "cmyk": {"cyan": "00FFFF", "magenta": "FF00FF", "yellow": "FFFF00", "black": "FFFFFF"},
}
_CHANNEL_COLORS = ["00FF00", "FF00FF", "00FFFF", "FF0000", "FFFF00", "0000FF"]
# What programs write when they do not know the resolution.
_DEFAULT_DPI = (1, 72, 96)


def store_documents(root: str | None, layout: StoreLayout, record: Json) -> Json:
    """Return every object that finishes a store, by key, with the root's own document last.

    With no `root`, no pixels are read for the display range.
    """
    stamped = stamp(record, layout.metadata) | {"bands": layout.layers["image"]}
    for layer in list(layout.layers)[1:]:
        stamped[layer] = layout.array("", layer).name
    if layout.is_ome:
        return _ome_documents(root, layout, {RECORD_KEY: stamped})
    return cf_documents(layout, {RECORD_KEY: stamped})


def _ome_documents(root: str | None, layout: StoreLayout, own: Json) -> Json:
    def group(name: str, ome: Json, others: Json) -> Json:
        if layout.zarr_format == 3:
            return group_documents(name, {"ome": {"version": "0.5", **ome}, **others}, 3)
        return group_documents(name, ome | others, 2)

    version = {"version": "0.4"} if layout.zarr_format == 2 else {}
    documents: Json = {}
    for layer in layout.layers:
        for level in range(layout.levels):
            documents |= layout.array("", layer, level).documents(
                [*layout.dimensions, "y", "x"], {}
            )
    labels = list(layout.layers)[1:]
    for layer in labels:
        colors = [{"label-value": 1, "rgba": [255, 0, 255, 128]}]
        label = {**version, "colors": colors, "source": {"image": "../../"}}
        ome = {"multiscales": [version | _multiscale(layout, layer)], "image-label": label}
        documents |= group(layout.group(layer), ome, {})
    if labels:
        documents |= group("labels", {"labels": labels}, {})
    ome = {"multiscales": [version | _multiscale(layout, "image")]}
    if [BANDS] in layout.dimensions.values() or "c" not in layout.dimensions:
        ome["omero"] = version | _omero(root, layout)
    return documents | group("", ome, own)


def _multiscale(layout: StoreLayout, layer: str) -> Json:
    metadata = layout.metadata
    spacing = dict(metadata.spacing)
    if "X" not in spacing and metadata.dpi and round(metadata.dpi[0]) not in _DEFAULT_DPI:
        spacing |= {a: [25400 / n, "micrometer"] for a, n in zip("XY", metadata.dpi, strict=True)}
    axes, steps, origin = [], [], []
    for name in [*layout.dimensions, "y", "x"]:
        step, unit = spacing.get(name.upper(), (1.0, None))
        axes.append({"name": name, "type": _AXIS_TYPES[name]} | ({"unit": unit} if unit else {}))
        steps.append(float(step))
        origin.append(float(metadata.origin.get(name.upper(), 0.0)))
    datasets = []
    for level in range(layout.levels):
        scale = [*steps[:-2], *(step * 2**level for step in steps[-2:])]
        # A position is that of a pixel's centre, which moves as the pixels grow.
        shift = [
            at + (wide - step) / 2 for at, wide, step in zip(origin, scale, steps, strict=True)
        ]
        transformations = [
            {"type": "scale", "scale": scale},
            {"type": "translation", "translation": shift},
        ]
        datasets.append({"path": str(level), "coordinateTransformations": transformations})
    return {"name": layer, "axes": axes, "datasets": datasets}


def _omero(root: str | None, layout: StoreLayout) -> Json:
    metadata, bands = layout.metadata, layout.shape[-3]
    standard = _COLOR_BANDS.get(metadata.color, {})
    cycle = _CHANNEL_COLORS * bands if bands > 1 else ["FFFFFF"]
    names = [*(metadata.band_names or standard), *[""] * bands]
    colors = [*(metadata.band_colors or standard.values()), *cycle]
    channels = []
    for band in range(layout.layers["image"]):
        is_extra = band == bands
        channels.append(
            {
                "label": metadata.extra_band if is_extra else names[band] or f"channel {band}",
                "color": "FFFFFF" if is_extra else colors[band],
                "active": not is_extra and band < len(_CHANNEL_COLORS),
                "inverted": metadata.color == "inverted",
                "window": _display_range(root, layout, band),
            }
        )
    return {"channels": channels, "rdefs": {"model": "color" if bands > 1 else "greyscale"}}


def _display_range(root: str | None, layout: StoreLayout, band: int) -> dict[str, float]:
    is_float = layout.dtype.kind == "f"
    limits = None if layout.dtype.kind not in "iu" else np.iinfo(layout.dtype)
    low, high = (0.0, 1.0) if limits is None else (float(limits.min), float(limits.max))
    high = 2.0**layout.metadata.bits - 1 if layout.metadata.bits else high
    start, end = low, high
    is_picture = layout.dtype == np.uint8 or (layout.metadata.color != "gray" and not is_float)
    if root is not None and not is_picture:
        top = layout.array(root, "image", layout.levels - 1)
        middle = layout.outer(tuple(size // 2 for size in layout.shape[:-3]), band)
        values = top.read(middle, *(slice(0, size) for size in top.shape[-2:]))
        values = values[np.isfinite(values) & (values != layout.metadata.nodata)]
        if values.size and values.min() < values.max():
            start, end = float(values.min()), float(values.max())
    if is_float:
        low, high = start, end
    return {"min": low, "max": high, "start": start, "end": end}


def store_warnings(layout: StoreLayout) -> dict[str, bool]:
    """Return what other programs miss in a store, each with whether it applies."""
    metadata, is_geo = layout.metadata, not layout.is_ome
    moved = [letter for letter in layout.lead_letters if letter not in "TZQI"]
    is_folded = any(len(held) > 1 for held in layout.dimensions.values())
    later = "`crfdask export` to .tif restores"
    return {
        f"OME-Zarr has only the axes t, c, z, y and x, so {layout.axes} is stored as "
        f"{''.join(layout.dimensions)}yx. {later} the axes.": layout.is_ome
        and (is_folded or bool(moved)),
        "Zarr viewers do not apply the ICC profile, so colours may look different there. It is "
        f"stored, and {later} it.": bool(metadata.icc),
        f"Zarr viewers show {metadata.color.upper()} as separate channels. {later} the "
        "colours.": metadata.color in ("cmyk", "lab"),
        "GDAL does not read a rotated transform, GCPs or RPCs from Zarr. They are stored, and "
        f"{later} them.": is_rotated(metadata) or bool(metadata.gcps or metadata.rpcs),
        f"GDAL does not read a mask or alpha as such from Zarr. It is stored, and {later} it.": (
            is_geo and bool(layout.mask_bands or metadata.alpha)
        ),
        "GDAL and xarray do not apply a scale or offset that differs between bands. It is stored, "
        f"and {later} it.": len(set(zip(metadata.scales, metadata.offsets, strict=True))) > 1,
        "GDAL 3.10 and older cannot read this Zarr 3 store. Use --zarr-format 2 for them.": (
            is_geo and layout.zarr_format == 3
        ),
    }
