"""Writing a pyramidal OME-TIFF."""

import json
import uuid
from collections.abc import Sequence
from pathlib import Path

import tifffile

from crfdask._version import __version__
from crfdask.errors import InputError
from crfdask.formats.export import jpeg
from crfdask.formats.export.losses import GEOREFERENCING, lost_gamma, lost_items
from crfdask.formats.export.raster import Raster
from crfdask.formats.export.tiff import aperio, plain
from crfdask.formats.export.tiff.file import new_tiff
from crfdask.formats.export.tiff.image import TiledImage
from crfdask.formats.export.tiff.pages import PageOrder
from crfdask.formats.metadata import UNIT_SYMBOLS
from crfdask.formats.optics import with_optics
from crfdask.stored import Json

HOLDS_SEVERAL = True
LABELS_SEVERAL = True
_HELD = set(plain.HELD) - set(GEOREFERENCING)
read_stamp = plain.read_stamp


def check(raster: Raster) -> dict[str, bool]:
    if raster.dtype.name in ("int64", "uint64", "float16"):
        raise InputError(f"OME-TIFF cannot hold {raster.dtype} values. Write .tif or .zarr.")
    jpeg.check(raster, PageOrder.for_ome(raster).samples)
    ome_xml([raster])
    mask = {"OME-TIFF cannot hold the mask. Write .tif or .zarr to keep it.": raster.has_mask}
    return lost_items("OME-TIFF", raster.metadata, _HELD) | mask | lost_gamma(raster.metadata)


def write(rasters: Sequence[Raster], path: Path) -> None:
    """Write image after image, each with its pyramid, and then a slide's label."""
    xml = ome_xml(rasters).encode()
    with new_tiff(path, rasters) as file:
        for number, raster in enumerate(rasters):
            image = TiledImage(file, raster, PageOrder.for_ome(raster))
            smaller = range(1, raster.layout.levels)
            image.write_full(description=None if number else xml, subifds=len(smaller) or None)
            for level in smaller:
                image.write_level(level, nested=True)
        aperio.write_labels(file, rasters[0], described=False)


def ome_xml(rasters: Sequence[Raster]) -> str:
    """Return the OME-XML of some images, or raise `InputError` if their axes do not fit."""
    # A name made from the record, not by chance, keeps the file the same from run to run.
    seed = json.dumps([rasters[0].stamp(), rasters[0].layout.size(0)], sort_keys=True)
    xml = tifffile.OmeXml(
        Creator=f"crfdask {__version__}", UUID=str(uuid.uuid5(uuid.NAMESPACE_OID, seed))
    )
    for raster in rasters:
        _add_image(xml, raster)
    for name, pixels in rasters[0].labels.items():
        stored = (1, 1, 1, pixels.shape[0], pixels.shape[1], 3)
        xml.addimage(pixels.dtype, pixels.shape, stored, axes="YXS", Name=name)
    return with_optics(xml.tostring(declaration=True), [one.metadata.optics for one in rasters])


def _add_image(xml: tifffile.OmeXml, raster: Raster) -> None:
    metadata, pages = raster.metadata, PageOrder.for_ome(raster)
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
    if metadata.bits and metadata.bits > 1:
        described["SignificantBits"] = metadata.bits
    if raster.name:
        described["Name"] = raster.name
    stored = (len(pages), 1, 1, *size, pages.samples)
    try:
        xml.addimage(raster.dtype, pages.shape(size), stored, axes=pages.axes, **described)
    except tifffile.OmeXmlError:
        raise InputError(
            f"OME-TIFF cannot hold the axes {raster.layout.axes}. Write .tif or .zarr."
        ) from None
