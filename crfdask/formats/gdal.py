"""Georeferencing of any file, and the pixels of the formats that only GDAL reads.

rasterio takes long to import, so that waits until a file needs it.
"""

from __future__ import annotations

import contextlib
import dataclasses
import logging
import math
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from crfdask.errors import InputError
from crfdask.formats import location
from crfdask.formats.appearance import Appearance, simplest_palette
from crfdask.formats.axes import band_axis, canonical_items, file_items, from_canonical
from crfdask.formats.metadata import RECORD_KEY, Metadata
from crfdask.formats.reader import WHOLE_BYTES, Key, Reader, check_piece, damaged, extent
from crfdask.formats.source import Source, choose_series

# Only these drivers are tried: others would let a small file name a server to call.
_DRIVERS = {
    ".vrt": "VRT",
    ".bmp": "BMP",
    ".gif": "GIF",
    ".webp": "WEBP",
    ".img": "HFA",
    ".ntf": "NITF",
    ".pgm": "PNM",
    ".ppm": "PNM",
}
_OPTIONS = {
    "GDAL_CACHEMAX": 64 << 20,
    "GDAL_NUM_THREADS": "1",
    "GDAL_ERROR_ON_LIBJPEG_WARNING": "YES",
    "GDAL_ALLOW_LARGE_LIBJPEG_MEM_ALLOC": "YES",
    "JPEGMEM": "1500M",
}
# What describes the input's own pixels or layout would be false of the output.
_STALE_TAG = re.compile(
    rf"STATISTICS_|TIFFTAG_|OVR_RESAMPLING|OVERVIEW_RESAMPLING|EXIF_|{RECORD_KEY}$"
)
_WIDEST_BLOCK = 8192


@contextlib.contextmanager
def environment(**options: Any) -> Iterator[None]:
    """Run GDAL in one thread and bounded memory, without its chatter."""
    import rasterio

    # Without a handler, Python prints each of GDAL's warnings.
    if not logging.getLogger("rasterio").handlers:
        logging.getLogger("rasterio").addHandler(logging.NullHandler())
    with rasterio.Env(**_OPTIONS | options), warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        warnings.simplefilter("ignore", rasterio.errors.NodataShadowWarning)
        yield


@contextlib.contextmanager
def reporting(path: str) -> Iterator[None]:
    """Report GDAL's failure to read a local file as damage, with its first cause."""
    import rasterio

    try:
        yield
    except rasterio.errors.RasterioError as error:
        cause: BaseException = error
        while cause.__cause__ is not None:
            cause = cause.__cause__
        raise damaged(path, str(cause).strip()) from error


@contextlib.contextmanager
def dataset(
    path: str, driver: str, offset: int | None = None, *, has_sidecars: bool = False
) -> Iterator[Any]:
    """Open a file, or the page of a local TIFF at `offset`.

    A URL is read through fsspec, and GDAL looks beside it only if it `has_sidecars`.
    """
    import rasterio

    if not location.is_remote(path):
        name: Any = Path(path) if offset is None else f"GTIFF_DIR:off:{offset}:{path}"
        with environment(), reporting(path), rasterio.open(name, driver=driver) as opened:
            yield opened
        return
    from crfdask.formats.gdal_remote import RemoteFiles

    files = RemoteFiles(path)
    try:
        with (
            environment(GDAL_DISABLE_READDIR_ON_OPEN="TRUE" if has_sidecars else "EMPTY_DIR"),
            reporting(path),
            rasterio.open(files.name, driver=driver, opener=files) as opened,
        ):
            yield opened
    finally:
        if files.failure is not None:
            raise files.failure


def sidecars(path: str) -> list[str]:
    """Return the files beside `path` from which GDAL would take georeferencing or a mask."""
    name = location.name_of(path)
    stem, _, suffix = name.rpartition(".")
    world = f".{suffix[:1]}{suffix[-1:]}w", f".{suffix}w", ".wld"
    endings = [(name, ".aux.xml"), *((stem, ending) for ending in world)]
    if not location.is_remote(path):
        endings += [(name, ".msk"), *((stem, e) for e in (".tab", ".rpb", "_rpc.txt", ".rpc"))]
        endings += [(start, ending.swapcase()) for start, ending in endings]
    elif "?" in path:
        return []
    found = []
    for candidate in dict.fromkeys(location.sibling(path, "".join(pair)) for pair in endings):
        # A bucket that may not be listed answers "forbidden" for what is not there.
        with contextlib.suppress(OSError):
            found += [candidate] if location.stat(candidate) else []
    return found


def with_sidecars(source: Source) -> Source:
    """Add the georeferencing of a PNG or JPEG from the files beside it."""
    if not sidecars(source.path):
        return source
    source = with_metadata(source, source.reader.format)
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


def with_metadata(source: Source, driver: str, offset: int | None = None) -> Source:
    """Add what GDAL knows about a file whose pixels another reader decodes."""
    beside = sidecars(source.path)
    with dataset(source.path, driver, offset, has_sidecars=bool(beside)) as opened:
        is_stored = source.appearance.bands(1) == 1
        alpha = source.alpha_band % opened.count if source.has_alpha and is_stored else None
        if alpha is None and driver == "GTiff" and (alpha := _alpha_band(opened)) is not None:
            # GDAL presents CMYK as RGBA.
            if source.metadata.color == "cmyk" or opened.count != source.shape[-3]:
                alpha = None
            else:
                metadata = source.metadata.replace(alpha="straight")
                source = source.replace(metadata=metadata, alpha_band=alpha)
        metadata = _metadata(opened, source.metadata, alpha)
        content = "classes" if _is_thematic(opened) else source.content
    source.reader.files += beside
    return source.replace(metadata=metadata, content=content)


def with_pixels(source: Source, driver: str, offset: int | None = None) -> Source:
    """Let GDAL decode the pixels of a file whose metadata is already read."""
    with dataset(source.path, driver, offset) as opened:
        reader = GdalReader(source.path, opened, source.stored_axes, offset)
    reader.format, reader.files = source.reader.format, source.reader.files
    return source.replace(reader=reader)


def open_gdal(path: str, series: int | str | None, driver: str | None = None) -> Source:
    """Open a file whose pixels and metadata both come from GDAL."""
    driver = driver or _DRIVERS.get(Path(location.name_of(path)).suffix.lower())
    if driver is None:
        raise InputError(
            f"{location.redact(path)} is not an image in a format that crfdask reads. Convert it "
            "to TIFF, OME-TIFF, Zarr, PNG, JPEG, JPEG 2000 or NPY, or wrap it in a VRT."
        )
    choose_series(path, [""], series)
    with dataset(path, driver, has_sidecars=driver != "VRT" and bool(sidecars(path))) as opened:
        alpha = _alpha_band(opened)
        metadata = _metadata(opened, Metadata(alpha=None if alpha is None else "straight"), alpha)
        is_unnamed = {role.name for role in opened.colorinterp} <= {"gray", "undefined"}
        if driver != "VRT" and opened.count == 3 and is_unnamed and not metadata.is_georeferenced:
            # A bare JPEG 2000 stream, or one with a profile, does not name its colours.
            metadata = metadata.replace(color="rgb")
        axes = "YX" if opened.count == 1 else "YXS" if metadata.color == "rgb" else "CYX"
        source = Source(GdalReader(path, opened, axes), axes, metadata)
        source = source.replace(alpha_band=-1 if alpha is None else alpha)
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


def _with_palette(source: Source, colors: np.ndarray) -> Source:
    if source.metadata.is_georeferenced:
        return (
            source.replace(content="classes") if len(simplest_palette(colors[:3])) > 1 else source
        )
    colors = simplest_palette(colors)
    metadata = Metadata(
        color="rgb" if len(colors) > 2 else "gray", alpha=None if len(colors) % 2 else "straight"
    )
    return source.replace(metadata=metadata, appearance=Appearance(palette=colors))


def _alpha_band(opened: Any) -> int | None:
    roles = [role.name for role in opened.colorinterp]
    return roles.index("alpha") if "alpha" in roles and opened.count > 1 else None


def _is_thematic(opened: Any) -> bool:
    tags = opened.tags(1)
    if tags.get("LAYER_TYPE") == "thematic" or "flag_meanings" in tags:
        return True
    # rasterio does not tell of category names.
    listings = [name for name in opened.files if name.lower().endswith((".aux.xml", ".vrt"))]
    listings = [name for name in listings[:1] if not name.startswith("/vsi")]
    return any(b"<CategoryNames>" in (location.read_bytes(name) or b"") for name in listings)


def _metadata(opened: Any, known: Metadata, alpha: int | None) -> Metadata:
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
        nodata=opened.nodata if _has_one_nodata(opened) else None,
        color="rgb" if is_rgb else known.color,
        band_roles=[] if is_plain or roles == ["red", "green", "blue"] else roles,
        band_names=per_band([name or None for name in opened.descriptions], "") or known.band_names,
        scales=scales,
        offsets=offsets,
        units=per_band(opened.units, ""),
        band_tags=per_band([fresh(opened.tags(band)) for band in opened.indexes], {}),
        crs=_wkt(opened.crs),
        transform=None if opened.transform.is_identity else list(opened.transform)[:6],
        gcps=[point.asdict() for point in points],
        gcp_crs=_wkt(points_crs) if points else None,
        rpcs=opened.tags(ns="RPC"),
        tags=known.tags | fresh(opened.tags()),
    )


def _wkt(crs: Any) -> str | None:
    return crs.to_wkt() if crs else None


def _has_one_nodata(opened: Any) -> bool:
    alpha = _alpha_band(opened)
    return len({str(value) for band, value in enumerate(opened.nodatavals) if band != alpha}) == 1


class GdalReader(Reader):
    """Opens the file for each window, since a GDAL dataset belongs to one thread."""

    def __init__(self, path: str, opened: Any, axes: str, offset: int | None = None) -> None:
        self.driver, self.axes, self.offset = opened.driver, axes, offset
        types = ["complex64" if "complex" in name else name for name in opened.dtypes]
        shape = (opened.count, opened.height, opened.width)
        block = (opened.count, *opened.block_shapes[0])
        name = {"JP2OpenJPEG": "JPEG 2000"}.get(opened.driver, opened.driver)
        dtype = np.result_type(*types)
        super().__init__(path, file_items(shape, axes), dtype, file_items(block, axes), name)
        self._is_mixed = len(set(types)) > 1
        size = math.prod(block) * self.dtype.itemsize
        check_piece(path, size, "a block", "rewrite it with small tiles")
        self.slow = size > WHOLE_BYTES or block[2] > _WIDEST_BLOCK
        if [flag.name for flag in opened.mask_flag_enums[0]] == ["per_dataset"]:
            self.mask_bands = 1
        elif not _has_one_nodata(opened):
            self.mask_bands = opened.count - (_alpha_band(opened) is not None)

    def _read(self, key: Key, *, mask: bool) -> np.ndarray:
        bands, rows, columns = canonical_items(key, self.axes, slice(0, 1))
        numbers = list(range(bands.start + 1, bands.stop + 1))
        window = (rows.start, rows.stop), (columns.start, columns.stop)
        if mask and band_axis(self.axes) is not None:
            numbers = list(range(1, self.mask_bands + 1))
        out = np.empty((len(numbers), *extent((rows, columns))), bool if mask else self.dtype)
        with dataset(self.path, self.driver, self.offset) as opened:
            if out.size and mask:
                out = opened.read_masks(numbers, window=window) == 0
            elif out.size and self._is_mixed:
                out[...] = [opened.read(number, window=window) for number in numbers]
            elif out.size:
                opened.read(numbers, window=window, out=out)
        return from_canonical(out, self.axes)

    def read(self, key: Key) -> np.ndarray:
        return self._read(key, mask=False)

    def read_mask(self, key: Key) -> np.ndarray:
        return self._read(key, mask=True)
