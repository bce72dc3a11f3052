"""JPEG files."""

import contextlib
import math
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from crfdask.errors import InputError
from crfdask.formats import location
from crfdask.formats.appearance import ycbcr_to_rgb
from crfdask.formats.jpeg_header import read_jpeg_header
from crfdask.formats.metadata import Metadata
from crfdask.formats.quiet import silenced
from crfdask.formats.read.choices import ReadOptions, choose_series
from crfdask.formats.read.embedded import with_exif, with_photoshop
from crfdask.formats.read.gdal.opening import with_sidecars
from crfdask.formats.read.gdal.pixels import environment, reporting
from crfdask.formats.read.sequential import STRIP_BYTES, SequentialReader
from crfdask.formats.reader import check_piece, damaged
from crfdask.formats.source import Source

_KNOWN_SEGMENTS = (b"JFIF", b"JFXX", b"Exif", b"ICC_PROFILE", b"Adobe", b"Ducky")
_SEGMENT_WORDS = {
    b"MPF": "the further pictures (MPF)",
    b"http://ns.adobe.com/xmp/extension/": "the extended XMP",
}
_END = b"\xff\xd9"
# Every 8 × 8 block costs at least one bit.
_MOST_PIXELS_PER_BYTE = 512


def _parse(file: IO[bytes]) -> Any:
    # Image.open would refuse a large scan as a decompression bomb; we bound the memory ourselves.
    from PIL.JpegImagePlugin import JpegImageFile

    # It warns of broken EXIF entries, which are judged elsewhere.
    with silenced(UserWarning):
        picture = JpegImageFile(file)
        picture.getexif()
    return picture


class _JpegReader(SequentialReader):
    """Pillow decodes a small picture whole, and GDAL a large one line by line."""

    is_lossy = True

    def strips(self) -> Iterator[np.ndarray]:
        if not self.slow:
            with location.open_file(self.path, STRIP_BYTES) as file:
                whole = np.asarray(_parse(file))
            yield whole
            return
        import rasterio

        height, width = self.shape[:2]
        step = max(1, STRIP_BYTES // math.prod(self.shape[1:]))
        with contextlib.ExitStack() as stack:
            path = self.path
            if location.is_remote(path):
                copy = stack.enter_context(tempfile.NamedTemporaryFile(suffix=".jpg"))
                with location.open_file(path, STRIP_BYTES) as file:
                    shutil.copyfileobj(file, copy)
                copy.flush()
                path = copy.name
            # GDAL's settings belong to a thread, and another may take the next strip.
            is_cmyk = self.shape[2:] == (4,)
            with environment(GDAL_JPEG_TO_RGB=not is_cmyk), reporting(self.path):
                opened = rasterio.open(Path(path), driver="JPEG")
            stack.callback(opened.close)
            for top in range(0, height, step):
                with environment(), reporting(self.path):
                    strip = opened.read(window=((top, min(top + step, height)), (0, width)))
                strip = np.moveaxis(strip, 0, -1)
                if is_cmyk and opened.colorinterp[0].name == "Y":
                    ycbcr_to_rgb(strip[..., :3])
                    strip[..., :3] = ~strip[..., :3]
                # Inks are stored as their negative.
                yield ~strip if is_cmyk else strip


def _has_end(file: IO[bytes], size: int) -> bool:
    """Return whether the scan, at whose start the file stands, ends. Other data may follow it."""
    start = file.tell()
    file.seek(size - 2)
    if file.read(2) == _END:
        return True
    file.seek(start)
    tail = b""
    while piece := file.read(STRIP_BYTES):
        if _END in tail + piece:
            return True
        tail = piece[-1:]
    return False


def open_jpeg(path: str, size: int, how: ReadOptions) -> Source:
    """Open a JPEG file of `size` bytes."""
    choose_series(path, [""], how.series)
    with location.open_file(path) as file:
        try:
            picture = _parse(file)
        except SyntaxError as error:
            if "-bit layers" not in str(error):
                raise
            raise InputError(
                f"{location.redact(path)} is a JPEG of more than 8 bits. Convert it to TIFF."
            ) from None
        if not _has_end(file, size):
            raise damaged(path, "it is truncated")
        exif, info = picture.getexif(), picture.info
        file.seek(0)
        header = read_jpeg_header(file)
    (width, height), samples = picture.size, len(picture.getbands())
    if height * width > size * _MOST_PIXELS_PER_BYTE:
        raise damaged(path, f"its header claims an absurd {height:,} × {width:,} pixels")
    if info.get("progressive"):
        coefficients = 2 * height * width * samples
        check_piece(path, coefficients, "a progressive scan", "make it baseline with jpegtran")
    shape = (height, width) if samples == 1 else (height, width, samples)
    # Pillow supplies 72 where the file says nothing.
    is_stated = info.get("jfif_unit") in (1, 2) or 282 in exif
    dpi = [float(count) for count in info.get("dpi", ())] if is_stated else []
    comment = info.get("comment", b"").strip(b"\0 ")
    metadata = Metadata(
        color={3: "rgb", 4: "cmyk"}.get(samples, "gray"),
        dpi=dpi if dpi and all(count > 0 for count in dpi) else None,
        icc=info.get("icc_profile") or None,
        tags={"Comment": comment.decode("latin-1")} if comment else {},
    )
    reader = _JpegReader(path, shape, np.uint8, "JPEG")
    reader.jpeg = header
    source = with_exif(Source(reader, "YXS"[: len(shape)], metadata), info.get("exif"))
    return with_sidecars(_with_segments(source, picture.applist), how, "JPEG")


def _with_segments(source: Source, segments: list[tuple[str, bytes]]) -> Source:
    resources = b""
    for marker, data in segments:
        name, _, rest = data.partition(b"\0")
        if name == b"http://ns.adobe.com/xap/1.0/":
            source = source.described(xmp=rest)
        elif name == b"Photoshop 3.0":
            resources += rest
        elif marker != "COM" and not name.startswith(_KNOWN_SEGMENTS):
            label = name[:40].decode("ascii", "replace")
            source = source.lacking(
                _SEGMENT_WORDS.get(name, f"the JPEG segment {marker} {label!r}")
            )
    return with_photoshop(source, resources)
