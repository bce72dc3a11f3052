"""Opening a TIFF: which series is the image, whether it is whole, and what its samples mean."""

import io
import math
import re

import numpy as np
import tifffile
from tifffile import TiffFile, TiffFrame, TiffPage, TiffPageSeries

from crfdask.errors import InputError
from crfdask.formats import location
from crfdask.formats.appearance import Appearance, simplest_palette
from crfdask.formats.axes import UNNAMED, guess_axes
from crfdask.formats.declared import with_absent_planes
from crfdask.formats.jpeg_header import JpegHeader, read_jpeg_header
from crfdask.formats.metadata import usable_nodata, with_stamp
from crfdask.formats.read.choices import ReadOptions
from crfdask.formats.read.gdal import opening as gdal
from crfdask.formats.read.streams import TIFF_STREAMS
from crfdask.formats.read.tiff.contents import (
    declared_sizes,
    find_contents,
    fits_infrared,
    is_infrared,
)
from crfdask.formats.read.tiff.metadata import read_metadata, stamp_in
from crfdask.formats.read.tiff.pixels import (
    OpenTiff,
    TiffReader,
    WithInfrared,
    complaints,
    is_streamed,
    page_at,
    segment_shape,
    series_of,
)
from crfdask.formats.read.tiff.scanners import with_scanner_notes
from crfdask.formats.read.tiff.tags import with_tags
from crfdask.formats.reader import check_piece, damaged
from crfdask.formats.source import Source
from crfdask.stored import Json

_NAMES = {
    "svs": "SVS",
    "ndpi": "NDPI",
    "scn": "SCN",
    "bif": "BIF",
    "lsm": "LSM",
    "qpi": "QPTIFF",
    "ome": "OME-TIFF",
    "imagej": "ImageJ TIFF",
    "mmstack": "Micro-Manager TIFF",
}
# Pixel scale, tie points, transformation, geo keys, GDAL's metadata and nodata, and RPCs.
_GDAL_TAGS = (33550, 33922, 34264, 34735, 42112, 42113, 50844)
_VITAL_TAGS = (258, 270, 273, 279, 320, 324, 325, 347, 34675, 34736, 34737, *_GDAL_TAGS)
_WHITE_IS_ZERO, _PALETTE, _YCBCR, _CIELAB, _MOSAIC = 0, 3, 6, 8, 32803
_OLD_JPEG, _JPEGS, _APERIO_YCBCR, _LERC = 6, (6, 7, 33007, 34892), 33003, 34887
_GEOMETRY = {256: "its width", 257: "its height", 277: "its number of bands", 32997: "its depth"}
_GEOMETRY |= {322: "the width of a tile", 323: "the height of a tile", 32998: "the depth of a tile"}
_JPEG_HEADER_BYTES = 1 << 14


def open_tiff(path: str, size: int, how: ReadOptions) -> Source:
    """Open one series of a TIFF file, at its full resolution."""
    with complaints() as messages:
        opened = OpenTiff(path)
        try:
            return _open(opened, how, messages)
        finally:
            opened.close()


def _open(opened: OpenTiff, how: ReadOptions, messages: list[str]) -> Source:
    path, file = opened.path, opened.file
    if not file.pages:
        raise damaged(path, "it is truncated, and holds no image")
    _check_geometry(path, file.pages.first)
    _ = file.series  # Parsing them finds much of the damage.
    _check_headers(path, file, messages)
    contents = find_contents(path, file, how)
    chosen, place = series_of(file, contents.image), contents.series
    header = chosen.keyframe
    _check_geometry(path, header)
    _check_segments(path, header)
    name = _NAMES.get(chosen.kind, "GeoTIFF" if header.is_geotiff else "TIFF")
    reader = TiffReader(path, contents.image, chosen, name, _holds_ycbcr(path, header))
    _check_pages(reader, chosen)
    axes = _axes(reader)
    metadata = read_metadata(file, chosen, place)
    extra = header.extrasamples
    alpha = next((i - len(extra) for i, kind in enumerate(extra) if kind in (1, 2)), None)
    if alpha is not None and not (file.is_lsm and how.version > 1):
        metadata = metadata.replace(alpha="premultiplied" if extra[alpha] == 1 else "straight")
    source = Source(reader, axes, metadata, alpha_band=alpha or -1)
    source = source.replace(**{name: getattr(contents, name) for name in contents._fields[1:]})
    part = f"GTIFF_DIR:off:{header.offset}:{path}" if header.index else None
    if any(code in header.tags for code in _GDAL_TAGS) or (
        not header.index and gdal.sidecars(path, how)
    ):
        source = gdal.with_metadata(source, how, "GTiff", part)
    companions = _companions(file, chosen) if reader.shape == header.shape else []
    for page in companions:
        if page.shape == header.shaped[2:4] and not (is_infrared(page) and how.version > 1):
            reader.mask, reader.mask_bands = _page_reader(path, page), 1
    reader.fill = usable_nodata(source.metadata.nodata, reader.dtype) or 0
    if _needs_gdal(source, file, header):
        if reader.shape == header.shape and not (header.index and location.is_remote(path)):
            source = gdal.with_pixels(source, "GTiff", part)
        elif header.compression not in tifffile.TIFF.DECOMPRESSORS:
            raise InputError(
                f"{location.redact(path)} has TIFF compression {header.compression}, which cannot "
                "be decoded. Save it with deflate or LZW."
            )
    source.reader.jpeg = _jpeg_header(header)
    for page in companions:
        if is_infrared(page) and fits_infrared(header, page) and how.version > 1:
            both = WithInfrared(source.reader, axes, _page_reader(path, page))
            remark = "The infrared page passes through unchanged."
            source = source.replace(reader=both, stored_axes="YXS", remarks=(remark,))
            source = source.described(infrared="page")
    metadata = with_stamp(source.metadata, stamp_in(header), location.redact(path))
    is_scientific = file.is_ome or file.is_imagej or file.is_lsm or file.is_micromanager
    source = _with_appearance(source.replace(metadata=metadata), header, is_scientific)
    source = with_tags(source, chosen).replace(declared=declared_sizes(file, contents))
    if chosen.kind == "mmstack":
        source = with_absent_planes(source, sum(page is not None for page in chosen), len(chosen))
    return with_scanner_notes(source, file, chosen) if how.version > 1 else source


def _companions(file: TiffFile, series: TiffPageSeries) -> list[TiffPage]:
    """Return the pages marked as masks that follow a picture, before the next picture."""
    found, header = [], series.keyframe
    for index in range(
        header.index + 1, 0 if header.is_subifd or header.is_mask else len(file.pages)
    ):
        page = page_at(file, index)
        if not (page.is_mask or page.is_reduced):
            break
        found += [page] if page.is_mask and not page.is_reduced else []
    return found


def _page_reader(path: str, page: TiffPage) -> TiffReader:
    series = series_of(page.parent, (page.index,))
    reader = TiffReader(path, (page.index,), series, "", False)
    _check_pages(reader, series)
    return reader


def _check_headers(path: str, file: TiffFile, messages: list[str]) -> None:
    # Walking to the last page finds a stack that was cut between two pages.
    pages = len(file.pages)
    for message in messages:
        lost = re.search(r"TiffTag (\d+) .*invalid value offset", message)
        if re.search("invalid page offset|corrupted tag list|invalid offset to", message) or (
            lost and int(lost[1]) in _VITAL_TAGS
        ):
            raise damaged(path, "it is truncated, and some of its headers are missing")
    # ImageJ gives a large stack one header. Editors keep that description on a single picture.
    planes = (file.imagej_metadata or {}).get("images", 1)
    size = file.pages.first.nbytes
    is_one_run = pages == 1 and file.pages.first.is_final
    present = file.filehandle.size - file.pages.first.dataoffsets[0]
    if is_one_run and isinstance(planes, int) and 2 * size <= present < planes * size:
        raise damaged(path, f"it is truncated, and does not hold the {planes} planes it claims")


def _check_geometry(path: str, header: TiffPage) -> None:
    for code, name in _GEOMETRY.items():
        value = header.tags.valueof(code, 1)
        if not (isinstance(value, int) and value > 0):
            raise damaged(path, f"its header gives {'0' if value == 0 else 'no number'} as {name}")


def _check_segments(path: str, header: TiffPage) -> None:
    if header.dtype is None or not header.size:
        raise damaged(path, f"it claims {header.shaped[2:4]} pixels of {header.bitspersample} bits")
    claim = f"its header claims {header.imagelength:,} × {header.imagewidth:,} pixels"
    segment = segment_shape(header)
    count = math.prod(-(-size // step) for size, step in zip(header.shaped, segment, strict=True))
    if min(len(header.dataoffsets), len(header.databytecounts)) < count:
        raise damaged(path, f"{claim}, and it lists too few strips or tiles for that")
    ratio = 1 if header.compression == 1 else TIFF_STREAMS.get(header.compression, (0, 0))[1]
    least_bytes = (
        header.size * np.min(header.bitspersample).item() // (16 if header.is_subsampled else 8)
    )
    if ratio and all(header.databytecounts) and least_bytes > ratio * header.parent.filehandle.size:
        raise damaged(path, f"{claim}, so it is truncated or the header is wrong")
    if not (header.is_final or is_streamed(header)):
        what = "a tile" if header.is_tiled else "a strip"
        size = math.prod(segment) * header.dtype.itemsize
        check_piece(path, size, what, "rewrite it with small tiles (gdal_translate -co TILED=YES)")


def _check_pages(reader: TiffReader, series: TiffPageSeries) -> None:
    ends: dict[TiffFile, int] = {}
    if reader.offset is not None and series.parent is not None:
        ends[series.parent] = reader.offset + series.nbytes
    for page in series if reader.offset is None else ():
        if page is None:
            # Micro-Manager leaves planes out when an acquisition is stopped. They read as zero.
            if series.kind == "mmstack":
                continue
            reason = "some of its planes are missing, or lie in files that are not beside it"
            raise damaged(reader.path, reason)
        ends[page.parent] = max(_end(page), ends.get(page.parent, 0))
    # The pyramid often comes last, so that is where a cut shows.
    for level in series.levels[1:]:
        if (page := level[len(level) - 1]) is not None:
            ends[page.parent] = max(_end(page), ends.get(page.parent, 0))
    for file, end in ends.items():
        path = reader.path if file is series.parent else file.filehandle.path
        if end > file.filehandle.size:
            raise damaged(path, f"it is truncated, with {file.filehandle.size:,} of {end:,} bytes")
        if path not in reader.files:
            reader.files.append(path)


def _end(page: TiffPage | TiffFrame) -> int:
    # Old scanners give a wrong length for their one uncompressed strip.
    if page.keyframe and page.keyframe.is_final and len(page.dataoffsets) == 1:
        return page.dataoffsets[0] + page.keyframe.nbytes
    return max(map(sum, zip(page.dataoffsets, page.databytecounts, strict=False)), default=0)


def _axes(reader: TiffReader) -> str:
    axes = reader.axes.upper()
    # Given no axes, tifffile stores a (y, x, 6) array as y pages that are 6 pixels wide.
    if "Y" not in axes or "X" not in axes or re.fullmatch("Q+YX", axes):
        return guess_axes(reader.shape)
    axes = "".join(UNNAMED if letter in axes[i + 1 :] else letter for i, letter in enumerate(axes))
    return axes.replace("YXQ", "YXC") if "C" not in axes and "S" not in axes else axes


def _holds_ycbcr(path: str, header: TiffPage) -> bool:
    """Return whether the decoder leaves the samples as luma and chroma."""
    if header.samplesperpixel < 3 or np.dtype(header.dtype).kind != "u":
        return False
    if header.compression in _JPEGS:
        return header.photometric == _YCBCR and header.planarconfig == 2
    if header.compression in (_APERIO_YCBCR, 33004, 33005, 34712):
        if header.compression != _APERIO_YCBCR and header.photometric != _YCBCR:
            return False
        start = location.read_range(path, max(header.dataoffsets), 256)
        style = start.find(b"\xff\x52", 42)
        # OpenJPEG converts by itself if the chroma is subsampled or the stream says how.
        is_full = start.startswith(b"\xff\x4f\xff\x51") and start[46:48] == b"\1\1"
        return is_full and style > 0 and start[style + 8] == 0
    return header.photometric == _YCBCR and not header.is_subsampled


def _jpeg_header(header: TiffPage) -> JpegHeader | None:
    """Return the rounding of a page's largest tile or strip, if their blocks form one grid."""
    if header.compression not in _JPEGS or header.photometric == _CIELAB:
        return None
    file = header.parent.filehandle
    file.seek(header.dataoffsets[np.argmax(header.databytecounts)])
    stream = (header.jpegheader or header.jpegtables or b"") + file.read(_JPEG_HEADER_BYTES)
    found = read_jpeg_header(io.BytesIO(stream), header.photometric == _YCBCR)
    if found is None or len(found.steps) != header.samplesperpixel:
        return None
    sides, segment = 8 * found.cells.max(axis=0), np.array(segment_shape(header)[2:4])
    return None if (segment % sides)[segment < header.shaped[2:4]].any() else found


def _needs_gdal(source: Source, file: TiffFile, header: TiffPage) -> bool:
    """Return whether the pixels are of a kind that libtiff decodes and tifffile does not."""
    return (
        (header.compression == _OLD_JPEG and not file.is_ndpi)
        or (
            header.is_subsampled and header.compression not in (*_JPEGS, 33003, 33004, 33005, 34712)
        )
        or header.compression not in tifffile.TIFF.DECOMPRESSORS
        # LERC keeps NaN in a mask of its own.
        or (header.compression == _LERC and np.dtype(header.dtype).kind == "f")
        or any(name.lower().endswith(".msk") for name in source.reader.files[1:])
    )


def _with_appearance(source: Source, header: TiffPage, is_scientific: bool) -> Source:
    """Apply to pictures what a viewer would. Measurements keep their values and their grid."""
    metadata, dtype, bits = source.metadata, source.reader.dtype, header.bitspersample
    is_picture = not (is_scientific or metadata.is_georeferenced or metadata.nodata is not None)
    content = "mosaic" if header.photometric == _MOSAIC else source.content
    looks: Json = {"signed_chroma": header.photometric == _CIELAB and dtype.kind == "u"}
    if not metadata.is_georeferenced:
        looks["orientation"] = int(header.tags.valueof(274, 1))
    if header.photometric == _WHITE_IS_ZERO:
        if dtype.kind == "b" or (is_picture and dtype.kind == "u"):
            looks["white_is_zero"] = True
        else:
            metadata = metadata.replace(color="inverted")
    if header.photometric == _PALETTE and header.colormap is not None and not is_scientific:
        colors = np.asarray(header.colormap)
        colors = simplest_palette((colors >> 8 if colors.max() > 255 else colors).astype(np.uint8))
        if is_picture and bits <= 8:
            looks["palette"] = colors
            metadata = metadata.replace(color="rgb" if len(colors) == 3 else "gray")
        elif len(colors) == 3 and (metadata.is_georeferenced or bits <= 8):
            content = "classes"
    elif is_picture and dtype.kind == "u" and bits != 8 * dtype.itemsize and isinstance(bits, int):
        # A 12-bit camera's counts are kept, unless they are a negative.
        looks["bits"] = bits if bits < 8 or looks.get("white_is_zero") else None
    if looks.get("bits") or "palette" in looks:
        metadata = metadata.replace(bits=None, packed=None)
    content = "bilevel" if bits == 1 else "infrared" if is_infrared(header) else content
    return source.replace(metadata=metadata, appearance=Appearance(**looks), content=content)
