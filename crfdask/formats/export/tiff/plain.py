"""Writing a plain tiled TIFF: a picture, a stack, the pages of a document, or a slide."""

import json
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import tifffile

from crfdask.errors import InputError
from crfdask.formats import location
from crfdask.formats.export import jpeg
from crfdask.formats.export.losses import GEOREFERENCING, lost_gamma, lost_items
from crfdask.formats.export.raster import ALWAYS_HELD, Raster
from crfdask.formats.export.tiff import aperio
from crfdask.formats.export.tiff.file import PAGE, REDUCED, NewTiff, new_tiff
from crfdask.formats.export.tiff.image import TiledImage
from crfdask.formats.export.tiff.pages import PageOrder
from crfdask.formats.export.tiff.tags import DESCRIPTION
from crfdask.formats.read.embedded import TEXT_TAGS
from crfdask.formats.read.tiff.metadata import stamp_in
from crfdask.formats.read.tiff.pixels import complaints
from crfdask.stored import Json

_BY_BAND = ("scales", "offsets", "units", "band_tags", "band_roles")
HELD = (*ALWAYS_HELD, *_BY_BAND, *GEOREFERENCING, "nodata", "infrared", "bits", "packed")
HOLDS_SEVERAL = True
LABELS_SEVERAL = False


def check(raster: Raster) -> dict[str, bool]:
    jpeg.check(raster, PageOrder.of(raster).samples)
    if raster.encoding.keep_label and not (_has_levels(raster) and raster.dtype == np.uint8):
        raise InputError(
            "A .tif holds a label only beside one 8-bit picture. Write .ome.tif or .zarr, or "
            "leave out --keep-label."
        )
    is_oblong = bool(raster.metadata.micrometers("X")) and not aperio.pixel_size(raster)
    return losses(raster) | {
        "The pixels are not square, so OpenSlide finds no pixel size beside a label. Leave out "
        "--keep-label if it must.": raster.encoding.keep_label and is_oblong,
        "A .tif of several channels or planes has no levels. Write .ome.tif or .zarr to zoom "
        "out.": raster.layout.from_pyramid
        and bool(PageOrder.of(raster).lead)
        and not _has_levels(raster),
    }


def losses(raster: Raster) -> dict[str, bool]:
    """Return the warnings that hold for a GeoTIFF too."""
    merged = "A TIFF has one mask for all bands, so a pixel is masked if any band is."
    lost = lost_items("TIFF", raster.metadata, HELD) | lost_gamma(raster.metadata)
    return lost | {merged: raster.layout.mask_bands > 1}


def _has_levels(raster: Raster) -> bool:
    """Tell whether a plain TIFF gets a pyramid, each level of which is one page."""
    return raster.is_slide and len(PageOrder.of(raster)) == 1


def read_stamp(path: str) -> Json | None:
    with complaints(), location.open_file(path) as file, tifffile.TiffFile(file) as opened:
        return stamp_in(opened.pages.first)


def write(rasters: Sequence[Raster], path: Path) -> None:
    """Write image after image. A slide also gets its pyramid."""
    are_pages = len(rasters) > 1
    # tifffile wants the shape on the first page of every array, or of none.
    states_shape = not are_pages or any(PageOrder.of(raster).lead for raster in rasters)
    states_shape &= not any(map(_has_levels, rasters))
    with new_tiff(path, rasters) as file:
        for raster in rasters:
            description = _description(raster, states_shape, are_pages)
            _write_image(file, raster, description, PAGE if are_pages else None)
        aperio.write_labels(file, rasters[0], described=True)


def _write_image(
    file: NewTiff, raster: Raster, description: bytes | None, subfiletype: int | None
) -> None:
    metadata = raster.metadata
    has_infrared_page = metadata.infrared == "page"
    pages = PageOrder.of(raster.replace(bands=raster.bands - has_infrared_page))
    is_packed = metadata.packed and raster.dtype.kind == "u" and not raster.labels
    image = TiledImage(file, raster, pages, metadata.bits if is_packed else None)
    image.write_full(description=description, subfiletype=subfiletype)
    if raster.labels:
        aperio.write_thumbnail(file, raster)
    for level in range(1, raster.layout.levels) if _has_levels(raster) else ():
        image.write_level(level, aperio.LEVEL if raster.labels else REDUCED)
    if raster.has_mask:
        image.write_mask()
    if has_infrared_page:
        image.write_infrared()


def _description(raster: Raster, states_shape: bool, is_page: bool) -> bytes | None:
    """Return Aperio's description, the input's own, or the axes as tifffile reads them."""
    if raster.labels:
        return aperio.description(raster)
    own, pages = raster.metadata.tags.get(TEXT_TAGS[DESCRIPTION]), PageOrder.of(raster)
    has_more_pages = raster.has_mask or raster.metadata.infrared == "page"
    if has_more_pages or not states_shape or (own and not (pages.lead or is_page)):
        return own.encode() if own else None
    return json.dumps({"shape": pages.shape(raster.layout.size(0)), "axes": pages.axes}).encode()
