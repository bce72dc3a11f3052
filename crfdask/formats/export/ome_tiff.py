"""Writing a pyramidal OME-TIFF."""

import json
import math
import uuid
from pathlib import Path

import tifffile

from crfdask._version import __version__
from crfdask.errors import InputError
from crfdask.formats.export import tiff
from crfdask.formats.export.losses import GEOREFERENCING, lost_gamma, lost_items
from crfdask.formats.export.raster import Raster
from crfdask.formats.metadata import UNIT_SYMBOLS
from crfdask.stored import Json

read_stamp = tiff.read_stamp


def check(raster: Raster) -> dict[str, bool]:
    if raster.dtype.name in ("int64", "uint64", "float16"):
        raise InputError(f"OME-TIFF cannot hold {raster.dtype} values. Write .tif or .zarr.")
    ome_xml(raster)
    mask = {"OME-TIFF cannot hold the mask. Write .tif or .zarr to keep it.": raster.has_mask}
    return (
        lost_items("OME-TIFF", raster.metadata, GEOREFERENCING) | mask | lost_gamma(raster.metadata)
    )


def write(raster: Raster, path: Path) -> None:
    tiff.write(raster, path, ome_xml(raster))


def ome_xml(raster: Raster) -> str:
    """Return the OME-XML of an image, or raise `InputError` if its axes do not fit."""
    metadata, pages = raster.metadata, tiff.PageOrder.of(raster, ome=True)
    described: Json = {}
    for axis in "XYZT":
        step, unit = metadata.spacing.get(axis, (None, None))
        name = "TimeIncrement" if axis == "T" else f"PhysicalSize{axis}"
        if unit in UNIT_SYMBOLS:
            described |= {name: step, f"{name}Unit": UNIT_SYMBOLS[unit]}
    if pages.samples == 1 and (pages.band_place is not None or "C" not in pages.axes):
        rgba = [bytes.fromhex(f"{color}FF") for color in metadata.band_colors]
        colors = [int.from_bytes(color, "big", signed=True) for color in rgba]
        channel = {"Name": metadata.band_names, "Color": colors}
        described["Channel"] = {key: values for key, values in channel.items() if values}
    size = raster.layout.size(0)
    # A name made from the record, not by chance, keeps the file the same from run to run.
    identity = uuid.uuid5(uuid.NAMESPACE_OID, json.dumps([raster.stamp(), size], sort_keys=True))
    xml = tifffile.OmeXml(Creator=f"crfdask {__version__}", UUID=str(identity))
    stored = (math.prod(pages.lead), 1, 1, *size, pages.samples)
    try:
        xml.addimage(raster.dtype, pages.shape(size), stored, axes=pages.axes, **described)
    except tifffile.OmeXmlError:
        raise InputError(
            f"OME-TIFF cannot hold the axes {raster.layout.axes}. Write .tif or .zarr."
        ) from None
    return xml.tostring(declaration=True)
