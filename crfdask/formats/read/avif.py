"""AVIF pictures. Pillow reads the headers, and imagecodecs the pixels, in their full depth."""

import re

import imagecodecs
import numpy as np

from crfdask.formats import location
from crfdask.formats.metadata import Metadata
from crfdask.formats.read.choices import ReadOptions, choose_series
from crfdask.formats.read.embedded import with_exif
from crfdask.formats.read.foreign import FFMPEG, not_read
from crfdask.formats.read.jpeg2000 import boxes
from crfdask.formats.read.sequential import WholePicture
from crfdask.formats.source import Source

# The third byte of an AV1 configuration.
_DEEP, _TWELVE_BITS, _GREY = 0x40, 0x20, 0x10
# Primaries or a tone curve beyond those that are shown as sRGB: BT.709, unstated, BT.601 and sRGB.
_OTHER_COLOR = re.compile(rb"colrnclx(?!\0[\x01\x02]\0[\x01\x02\x06\x0d])")


def _decode(data: bytes) -> np.ndarray:
    return imagecodecs.avif_decode(data, numthreads=1)


def open_avif(path: str, size: int, how: ReadOptions) -> Source:
    """Open an AVIF file of `size` bytes."""
    from PIL.AvifImagePlugin import AvifImageFile

    choose_series(path, [""], how.series)
    spans = {kind: (start, stop - start) for kind, start, stop in boxes(path, 0, size)}
    if b"moov" in spans:
        raise not_read(path, "an animated AVIF", FFMPEG)
    with location.open_file(path) as file:
        picture = AvifImageFile(file)
    items = location.read_range(path, *spans[b"meta"])
    # Alpha has a configuration of its own, which is grey.
    found = re.findall(rb"av1C..(.)", items, re.DOTALL)
    flags = min((one[0] for one in found), key=lambda flags: flags & _GREY)
    bits = 8 if not flags & _DEEP else 12 if flags & _TWELVE_BITS else 10
    has_alpha = picture.mode.endswith("A")
    shape = picture.height, picture.width, (1 if flags & _GREY else 3) + has_alpha
    reader = WholePicture(path, shape, "u1" if bits == 8 else "u2", "AVIF", _decode)
    reader.has_true_alpha = reader.is_lossy = True
    metadata = Metadata(
        color="gray" if flags & _GREY else "rgb",
        alpha=("premultiplied" if b"prem" in items else "straight") if has_alpha else None,
        bits=bits,
        icc=picture.info.get("icc_profile"),
        xmp=picture.info.get("xmp"),
    )
    # Pillow puts the file's own rotation in the place of EXIF's, which AVIF's viewers ignore.
    source = with_exif(
        Source(reader, "YXS"[: len(reader.shape)], metadata), picture.info.get("exif")
    )
    unread = {
        "the colour space, which is not sRGB": _OTHER_COLOR.search(items) and not metadata.icc,
        "the gain map": b"tmap" in items,
        "the crop": b"clap" in items,
    }
    return source.lacking(*(name for name, is_there in unread.items() if is_there))
