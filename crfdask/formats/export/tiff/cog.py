"""Writing a Cloud Optimized GeoTIFF, by way of a plain tiled one that GDAL then reorders."""

import base64
import json
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
import rasterio.shutil
import tifffile
from rasterio._err import CPLE_BaseError
from rasterio.control import GroundControlPoint
from rasterio.crs import CRS
from rasterio.enums import ColorInterp

from crfdask._version import __version__
from crfdask.errors import InputError
from crfdask.formats.export import jpeg
from crfdask.formats.export.raster import TILE, Raster
from crfdask.formats.export.tiff import plain
from crfdask.formats.export.tiff.file import Replacements, replace_tags
from crfdask.formats.export.tiff.pages import tile_side
from crfdask.formats.export.tiff.tags import embedded
from crfdask.formats.metadata import RECORD_KEY
from crfdask.formats.read.gdal.pixels import environment
from crfdask.formats.read.tiff.pixels import complaints
from crfdask.stored import Json

_PHOTOMETRIC = {"rgb": "RGB", "cmyk": "CMYK", "inverted": "MINISWHITE"}
_MOST_BANDS = 65_535
HOLDS_SEVERAL = True
LABELS_SEVERAL = False
# Tags that GDAL writes on request, and that can then give way to those it cannot write.
_STAND_INS = {280: "TIFFTAG_MINSAMPLEVALUE", 281: "TIFFTAG_MAXSAMPLEVALUE"}
_STAND_INS |= {50908: "TIFF_RSID", 50909: "GEO_METADATA"}
read_stamp = plain.read_stamp


def check(raster: Raster) -> dict[str, bool]:
    metadata, planes = raster.metadata, math.prod(raster.layout.shape[:-3])
    if planes * raster.bands > _MOST_BANDS:
        raise InputError(f"A GeoTIFF cannot hold {planes:,} planes. Write .zarr.")
    jpeg.check(raster, planes * raster.bands)
    return plain.losses(raster) | {
        f"A GeoTIFF has no axis but bands, so the {planes} planes become bands, one plane after "
        "another.": planes > 1,
        "A GeoTIFF is written with float32 in place of float16.": raster.dtype == "f2",
        "A GeoTIFF cannot hold both a transform and GCPs, so the GCPs are left out.": bool(
            metadata.transform and metadata.gcps
        ),
    }


def write(rasters: Sequence[Raster], path: Path) -> None:
    """Write a COG. Several images become the pages of a plain GeoTIFF."""
    try:
        for raster in rasters:
            _write_image(raster, path, is_page=len(rasters) > 1)
    except (rasterio.errors.RasterioError, CPLE_BaseError, SystemError) as error:
        raise OSError(str(error.__cause__ or error)) from error
    with complaints(), tifffile.TiffFile(path) as file:
        pages = [page.aspage() for page in file.pages]
        positions = [page.offset for page in pages if not (page.is_mask or page.is_reduced)]
    for raster, position in zip(rasters, positions, strict=True):
        replace_tags(path, position, _replacements(raster))


def _replacements(raster: Raster) -> Replacements:
    return dict(zip(_STAND_INS, embedded(raster.metadata).items(), strict=False))


def _write_image(raster: Raster, path: Path, *, is_page: bool) -> None:
    """Write one image. The planes of a stack become bands."""
    draft = path.with_name(f"{path.name}.draft")
    count = math.prod(raster.layout.shape[:-3]) * raster.bands
    side = tile_side(count)
    metadata = raster.metadata
    encoding = raster.encoding
    options: Json = {"compress": (encoding.compression or "deflate").upper()}
    options["bigtiff"] = "YES" if is_page else "IF_SAFER"
    if is_page:
        options |= {"driver": "GTiff", "tiled": True, "append_subdataset": path.exists()}
    else:
        # Unlike cubic, the average neither rings nor leaves the range of the data.
        options |= {
            "driver": "COG",
            "blocksize": side,
            "level": 3,
            "overview_resampling": "AVERAGE",
        }
    if encoding.is_lossy:
        options.pop("level", None)
        options["jpeg_quality" if is_page else "quality"] = encoding.quality
    elif metadata.packed and raster.dtype.kind == "u" and metadata.bits != 1:
        options["nbits"] = metadata.bits
    elif not is_page and (raster.dtype.itemsize < 8 or raster.dtype.kind == "f"):
        options["predictor"] = "YES"
    with environment(GDAL_TIFF_INTERNAL_MASK="YES", GDAL_PAM_ENABLED="YES"):
        with rasterio.open(draft, "w", **_profile(raster, count, side)) as file:
            _describe(raster, file)
            _copy_pixels(raster, file)
        rasterio.shutil.copy(draft, path, **options)
        # GDAL only logs some failures to write, so the last block is read back.
        with rasterio.open(path) as file:
            file.read(window=((file.height - 1, file.height), (file.width - 1, file.width)))
    draft.unlink()


def _profile(raster: Raster, count: int, side: int) -> Json:
    metadata, (height, width) = raster.metadata, raster.layout.size(0)
    profile = {
        "driver": "GTiff",
        "height": height,
        "width": width,
        "count": count,
        "dtype": np.float32 if raster.dtype == np.float16 else raster.dtype,
        "nodata": metadata.nodata,
        "crs": metadata.crs and CRS.from_wkt(metadata.crs),
        "transform": metadata.transform and rasterio.Affine(*metadata.transform),
        "photometric": _PHOTOMETRIC.get(metadata.color, "MINISBLACK"),
        "tiled": True,
        "blockxsize": side,
        "blockysize": side,
        "interleave": "band",
        "compress": "zstd",
        "zstd_level": 1,
        "bigtiff": "YES",
    }
    if metadata.icc:
        profile["source_icc_profile"] = base64.b64encode(metadata.icc).decode()
    return profile


def _describe(raster: Raster, file: rasterio.io.DatasetWriter) -> None:
    metadata, planes = raster.metadata, file.count // raster.bands
    has_extra = metadata.extra_band is not None

    def all_bands(values: list[Any], for_extra: Any) -> list[Any]:
        return (values + [for_extra] * has_extra) * planes

    roles = [ColorInterp[role] for role in metadata.band_roles if role in ColorInterp.__members__]
    if planes == 1 and (roles or has_extra):
        signal = raster.bands - has_extra
        file.colorinterp = all_bands(
            roles if len(roles) == signal else list(file.colorinterp[:signal]),
            ColorInterp.alpha if metadata.alpha else ColorInterp.undefined,
        )
    if metadata.gcps and not metadata.transform:
        crs = CRS.from_wkt(metadata.gcp_crs) if metadata.gcp_crs else CRS()
        file.gcps = [GroundControlPoint(**point) for point in metadata.gcps], crs
    if metadata.rpcs:
        file.update_tags(ns="RPC", **metadata.rpcs)
    if metadata.scales:
        file.scales, file.offsets = all_bands(metadata.scales, 1), all_bands(metadata.offsets, 0)
    if metadata.units:
        file.units = all_bands(metadata.units, "")
    if metadata.band_names:
        file.descriptions = all_bands(metadata.band_names, "")
    tags = metadata.tags | {"TIFFTAG_SOFTWARE": f"crfdask {__version__}"}
    if metadata.dpi:
        x, y = map(str, metadata.dpi)
        tags |= {"TIFFTAG_XRESOLUTION": x, "TIFFTAG_YRESOLUTION": y, "TIFFTAG_RESOLUTIONUNIT": "2"}
    tags[RECORD_KEY] = json.dumps(raster.stamp("png_color", "infrared", "bits", "packed", "exif"))
    tags |= {_STAND_INS[code]: "1" for code in _replacements(raster)}
    for band, items in enumerate(
        [tags, *(all_bands(metadata.band_tags, {}) if metadata.band_tags else ())]
    ):
        # These two names are rasterio's own parameters.
        file.update_tags(band, **{k: v for k, v in items.items() if k not in ("bidx", "ns")})


def _copy_pixels(raster: Raster, file: rasterio.io.DatasetWriter) -> None:
    for rows, columns in raster.blocks(1, TILE):
        window = (rows.start, rows.stop), (columns.start, columns.stop)
        for number, plane in enumerate(raster.planes):
            for band in range(raster.bands):
                data = raster.read(plane, [band], rows, columns)[0].astype(
                    file.dtypes[0], copy=False
                )
                file.write(data, number * raster.bands + band + 1, window=window)
        if raster.has_mask:
            file.write_mask(raster.valid(rows, columns), window=window)
