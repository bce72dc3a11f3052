"""Pixel size, channel names and colour from TIFF tags and from the dialects built on them."""

import contextlib
import html
import json
import math
import re
from typing import Any
from xml.etree import ElementTree

import numpy as np
from tifffile import TiffFile, TiffPage, TiffPageSeries

from crfdask.formats.metadata import RECORD_KEY, Metadata, are_dyes, unit_name
from crfdask.formats.optics import optics_in_ome
from crfdask.formats.read.embedded import TEXT_TAGS
from crfdask.formats.read.tiff.instruments import with_instrument
from crfdask.stored import Json

GDAL_METADATA = 42112
_COLORS = {2: "rgb", 5: "cmyk", 6: "rgb", 8: "lab", 9: "lab", 34892: "rgb"}
_PER_INCH = {2: 1.0, 3: 2.54, 4: 25.4, 5: 25400.0}
_NDPI_MAGNIFICATION = 65421
# No scanner resolves finer than this, so such a resolution is a microscope's pixel size.
_MICROSCOPE_DPI = 20_000


def stamp_in(header: TiffPage) -> Any:
    """Return what crfdask recorded in a file that it exported, or None."""
    found = re.search(
        f'<Item name="{RECORD_KEY}">(.*?)</Item>', str(header.tags.valueof(GDAL_METADATA))
    )
    # GDAL escapes its values twice.
    return json.loads(html.unescape(html.unescape(found[1]))) if found else None


def read_metadata(file: TiffFile, series: TiffPageSeries, place: int) -> Metadata:
    """Return what a TIFF says of its series number `place`, apart from georeferencing."""
    header = series.keyframe
    color = _COLORS.get(header.photometric, "gray")
    if header.samplesperpixel < (4 if color == "cmyk" else 3):
        color = "gray"
    per_unit = [_ratio(header.tags.valueof(code)) for code in (282, 283)]
    inch = _PER_INCH.get(header.resolutionunit)
    dpi = [count * inch for count in per_unit] if inch and all(per_unit) else None
    text = {name: header.tags.valueof(code) for code, name in TEXT_TAGS.items()}
    # A dialect's description tells how that file is laid out, and would be wrong in ours.
    if (
        series.kind not in ("generic", "uniform")
        or header.is_ome
        or header.is_imagej
        or header.is_shaped
    ):
        del text[TEXT_TAGS[270]]
    is_plain = series.kind in ("generic", "uniform", "shaped")
    icc = header.tags.valueof(34675) or (not is_plain and file.pages.first.tags.valueof(34675))
    metadata = Metadata(
        color=color,
        dpi=dpi,
        icc=bytes(icc) if icc else None,
        tags={name: value for name, value in text.items() if value and isinstance(value, str)},
    )
    depth, largest = header.bitspersample, int(np.max(header.tags.valueof(281, 0)))
    if isinstance(depth, int) and depth > 8 and depth % 8:
        metadata = metadata.replace(bits=depth, packed=True)
    elif largest >= 255 and not largest & (largest + 1):
        metadata = metadata.replace(bits=largest.bit_length())
    if dpi and (dpi[0] > _MICROSCOPE_DPI or series.kind in ("ndpi", "scn", "qpi", "bif")):
        metadata = _with_pixel_size(metadata, 25400 / dpi[0], 25400 / dpi[1])
    dialects = [
        (file.is_imagej, lambda m: _imagej(m, file.imagej_metadata or {}, per_unit)),
        (file.is_ome, lambda m: _ome(m, str(file.ome_metadata), place * (series.kind == "ome"))),
        (file.is_svs and header.index == 0, lambda m: _aperio(m, header.description)),
        (file.is_ndpi, lambda m: _magnified(m, header.tags.valueof(_NDPI_MAGNIFICATION))),
    ]
    for applies, read in dialects:
        # A malformed description does not make the pixels unreadable.
        with contextlib.suppress(ValueError, TypeError, LookupError, ElementTree.ParseError):
            metadata = read(metadata) if applies else metadata
    metadata = with_instrument(metadata, file, series)
    names = metadata.band_names
    if series.kind == "ome" and len(names) == header.samplesperpixel and are_dyes(names):
        metadata = metadata.replace(color="gray")
    if "C" in series.axes and "S" in series.axes:
        metadata = metadata.replace(band_names=[], band_colors=[], optics=[])
    return metadata


def _ratio(value: object) -> float:
    return value[0] / value[1] if isinstance(value, tuple) and len(value) == 2 and value[1] else 0.0


def _with_pixel_size(metadata: Metadata, x: float, y: float) -> Metadata:
    sizes = {"X": [x, "micrometer"], "Y": [y, "micrometer"]}
    return metadata.replace(spacing=metadata.spacing | sizes)


def _magnified(metadata: Metadata, magnification: str | float) -> Metadata:
    if not float(magnification) > 0:
        return metadata
    return metadata.replace(tags=metadata.tags | {"magnification": f"{float(magnification):g}"})


def _aperio(metadata: Metadata, description: str) -> Metadata:
    items = dict(re.findall(r"\|\s*([^|=]+?)\s*=\s*([^|;]*)", description))
    if "MPP" in items:
        size = float(items["MPP"].replace(",", "."))
        metadata = _with_pixel_size(metadata, size, size)
    return _magnified(metadata, items.get("AppMag", 0))


def _imagej(metadata: Metadata, items: Json, per_unit: list[float]) -> Metadata:
    spacing = dict(metadata.spacing)
    steps = [1 / count if count else None for count in per_unit] + [items.get("spacing")]
    for axis, step in zip("XYZ", steps, strict=True):
        unit = unit_name(items.get(f"{axis.lower()}unit", items.get("unit")))
        if step and unit:
            spacing[axis] = [abs(float(step)), unit]
    if items.get("finterval"):
        spacing["T"] = [float(items["finterval"]), unit_name(items.get("tunit", "sec"))]
    channels = items.get("channels", 1)
    tables = np.reshape(items.get("LUTs", []), (-1, 3, 256))
    labels = items.get("Labels", [])
    labels = [labels] if isinstance(labels, str) else labels
    # A label belongs to a plane, so it names a channel only if all its planes have the same.
    is_named = len(labels) >= channels and labels == labels[:channels] * (len(labels) // channels)
    if items.get("cf") == 0:
        # A straight-line calibration, which is also how ImageJ stores signed 16-bit values.
        scales, offsets = ([float(items[name])] * channels for name in ("c1", "c0"))
        metadata = metadata.replace(scales=scales, offsets=offsets)
    return metadata.replace(
        spacing=spacing,
        band_names=[label.split("\n")[0] for label in labels[:channels]] if is_named else [],
        band_colors=[bytes(table[:, -1].tolist()).hex().upper() for table in tables],
    )


def _ome(metadata: Metadata, xml: str, place: int) -> Metadata:
    root = ElementTree.fromstring(xml)
    pixels = root.findall("{*}Image/{*}Pixels")[place]
    spacing = dict(metadata.spacing)
    for axis in "XYZT":
        name, unit = ("TimeIncrement", "s") if axis == "T" else (f"PhysicalSize{axis}", "µm")
        step = float(pixels.get(name, 0))
        if math.isfinite(step) and step > 0:
            spacing[axis] = [step, unit_name(pixels.get(f"{name}Unit", unit))]
    channels = pixels.findall("{*}Channel")
    names = [channel.get("Name", "") for channel in channels]
    colors = [int(channel.attrib["Color"]) for channel in channels if "Color" in channel.attrib]
    return metadata.replace(
        bits=int(pixels.get("SignificantBits", 0)) or metadata.bits,
        spacing=spacing,
        band_names=names if any(names) else metadata.band_names,
        band_colors=[f"{color >> 8 & 0xFFFFFF:06X}" for color in colors] or metadata.band_colors,
        optics=optics_in_ome(root, place),
    )
