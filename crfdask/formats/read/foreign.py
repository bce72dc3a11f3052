"""Formats that crfdask knows and does not read, each with a command that converts it."""

import contextlib
import dataclasses
import re
import shlex
from typing import NoReturn

from crfdask.errors import InputError
from crfdask.formats import location
from crfdask.formats.read import SIGNATURE_BYTES
from crfdask.formats.read.choices import ReadOptions
from crfdask.formats.read.gdal.opening import open_gdal
from crfdask.formats.read.tiff.opening import open_tiff
from crfdask.formats.reader import decoding
from crfdask.formats.source import Source

BIO_FORMATS = "Bio-Formats: bfconvert {} out.ome.tif"
FFMPEG = "FFmpeg: ffmpeg -i {} frame-%05d.tif"
_MAGICK = "ImageMagick: magick {} out.tif"
_ITK = "Convert3D: c3d {} -o out.tif"
_RAW = "a camera's raw file", "LibRaw: dcraw_emu -6 -T {}"
_OLE = rb"\xd0\xcf\x11\xe0"
# The first bytes, the ends of names where those are not enough, what it is, and the remedy.
_KNOWN = [
    (rb"%PDF-", "", "a PDF document", "Poppler: pdfimages -tiff {} page"),
    (rb"AT&TFORM", "", "a DjVu document", "DjVuLibre: ddjvu -format=tiff {} out.tif"),
    (rb"IIR[OS]|MMOR|IIU\0|FUJIFILMCCD|FOVb|\0MRM|II.{4}HEAPCCDR|....ftypcrx ", "", *_RAW),
    (rb"....ftyp(he[ivm].|m[is]f1)", "", "a HEIC picture", "libheif: heif-convert {} out.png"),
    (rb"....(ftyp|moov)|RIFF....AVI |\x1aE\xdf\xa3", "", "a video", FFMPEG),
    (rb"\0\0\0\x03.{4}\0\0\0[\0\x01]", "", "a Gatan DM3 file", BIO_FORMATS),
    (rb"\0\0\0\x04.{8}\0\0\0[\0\x01]", "", "a Gatan DM4 file", BIO_FORMATS),
    (rb".{344}n[+i]1\0|....n[+i]2\0", "", "a NIfTI volume", BIO_FORMATS),
    (rb"\x1f\x8b", ".nii.gz", "a NIfTI volume", BIO_FORMATS),
    (rb"\\\x01\0\0|\0\0\x01\\", ".hdr", "an Analyze volume", BIO_FORMATS),
    (rb"NRRD000", "", "an NRRD volume", BIO_FORMATS),
    (b"", ".mha .mhd", "a MetaImage volume", _ITK),
    (_OLE, ".oib", "an Olympus OIB file", BIO_FORMATS),
    (b"", ".oif", "an Olympus OIF file", BIO_FORMATS),
    (rb"OLYMPUSRAWFORMAT", "", "an Olympus OIR file", BIO_FORMATS),
    (_OLE, ".zvi", "a Zeiss ZVI file", BIO_FORMATS),
    (rb".{96}(\xa0\xc0|\xc0\xa0)", ".dv .r3d .mrc", "a DeltaVision file", BIO_FORMATS),
    (b"", ".ics .ids", "an ICS file", BIO_FORMATS),
    (b"", ".ims", "an Imaris 3 file", BIO_FORMATS),
    (rb"8BPS", "", "a Photoshop document", "ImageMagick: magick {}'[0]' out.tif"),
    (rb"v/1\x01", "", "an OpenEXR picture", "OpenImageIO: oiiotool {} -d float -o out.tif"),
    (rb"II\xbc", "", "a JPEG XR picture", "jxrlib: JxrDecApp -i {} -o out.tif"),
    (rb"gimp xcf", "", "a GIMP document", _MAGICK),
    (rb"\x0e\x03\x13\x01", "", "an HDF4 file", "h4h5tools: h4toh5 {} out.h5"),
    (rb"\x1f\x8b", ".fits.gz .fit.gz .fts.gz", "FITS packed with gzip", "gzip: gunzip -k {}"),
    (rb"\x1f\x8b", ".mrc.gz .map.gz", "MRC packed with gzip", "gzip: gunzip -k {}"),
    (rb"\x1f\x8b", "", "packed with gzip", "gzip: gunzip -k {}"),
    (rb"BZh\d", "", "packed with bzip2", "bzip2: bunzip2 -k {}"),
    (rb"\xfd7zXZ", "", "packed with xz", "xz: unxz -k {}"),
]


def not_read(path: str, kind: str, remedy: str) -> InputError:
    """Return the error for a sound file of this `kind`. In the `remedy`, {} stands for its name."""
    name = location.redact(path)
    return InputError(
        f"{name} is {kind}, which crfdask does not read. Convert it with "
        + remedy.format(shlex.quote(location.name_of(path) if location.is_remote(path) else name))
    )


def refuse_if_known(path: str, size: int) -> None:
    """Refuse a file by its format's name, if that is one that crfdask does not read."""
    start = location.read_range(path, 0, min(size, SIGNATURE_BYTES))
    name = location.name_of(path).lower()
    if start.startswith(b"SIS\0"):
        raise InputError(
            f"{location.redact(path)} is an ETS file, one part of an Olympus VSI slide. Name the "
            ".vsi file, two folders up."
        ) from None
    for mark, suffixes, kind, remedy in _KNOWN:
        if re.match(mark, start, re.DOTALL) and name.endswith(tuple(suffixes.split(" "))):
            raise not_read(path, kind, remedy) from None


def open_other(path: str, size: int, how: ReadOptions) -> Source:
    """Open a file with GDAL, or else refuse it by its name."""
    try:
        return open_gdal(path, size, how)
    except InputError:
        refuse_if_known(path, size)
        raise


def open_camera_tiff(path: str, size: int, how: ReadOptions) -> Source:
    """Open a raw file that is a TIFF if it holds a developed picture, as a film scanner's does."""
    if how.series is not None or how.in_part:
        return open_tiff(path, size, how)
    with contextlib.suppress(InputError), decoding(path):
        source = open_tiff(path, size, how)
        is_developed = source.content != "mosaic"
        if is_developed and source.dtype.itemsize == 1:
            # A camera's preview has 8 bits, and so may a scan. Only a DNG lists all it holds.
            choices = (dataclasses.replace(how, series=n) for n in range(len(source.series_names)))
            is_developed = path.lower().endswith(".dng") and all(
                open_tiff(path, size, choice).dtype.itemsize == 1 for choice in choices
            )
        if is_developed:
            return source
    raise not_read(path, *_RAW)


def refuse_n5(path: str, size: int, how: ReadOptions) -> NoReturn:
    """Refuse the folder of an N5 container."""
    raise not_read(path, "an N5 container", "n5-utils: n5-copy -i {} -o out.zarr")
