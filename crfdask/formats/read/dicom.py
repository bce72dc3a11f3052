"""DICOM slides: a file for each level and side picture, all in one folder."""

import contextlib
import re
from pathlib import Path

from crfdask.errors import InputError
from crfdask.formats import location
from crfdask.formats.read.slide import SlideReader, slide_source
from crfdask.formats.reader import damaged
from crfdask.formats.source import ReadOptions, Source

# The storage class in the file's own header, whose layout is the same in every DICOM file.
_STORAGE_CLASS = re.compile(rb".{128}DICM.{0,64}?\x02\0\x02\0UI..([\d.]+)", re.DOTALL)
_WHOLE_SLIDE = b"1.2.840.10008.5.1.4.1.1.77.1.6"
_PIXEL_DATA = b"\xe0\x7f\x10\0"
_CLASS_BYTES, _HEADER_BYTES = 512, 1 << 18


def open_dicom(path: str, size: int, how: ReadOptions) -> Source:
    """Open the slide that a DICOM file is part of."""
    if not _is_of_a_slide(path):
        raise _no_slide(path)
    return _source(_reader(path), how)


def open_dicom_folder(path: str, size: int, how: ReadOptions) -> Source:
    """Open the one slide in a folder."""
    files = _slide_files(Path(path))
    if not files:
        raise _no_slide(path)
    reader = _reader(files[0])
    if len(reader.files) < len(files):
        raise InputError(f"{path} holds several DICOM slides. Name any file of the one you want.")
    return _source(reader, how)


def _no_slide(path: str) -> InputError:
    return InputError(
        f"{location.redact(path)} is DICOM, but not a microscope slide, which is the only kind "
        "that crfdask reads. Convert it to TIFF."
    )


def _is_of_a_slide(path: str) -> bool:
    found = _STORAGE_CLASS.match(location.read_range(path, 0, _CLASS_BYTES))
    return found is not None and found[1] == _WHOLE_SLIDE


def _slide_files(folder: Path) -> list[str]:
    files = []
    for file in sorted(folder.iterdir()):
        with contextlib.suppress(PermissionError):
            files += [str(file)] if file.is_file() and _is_of_a_slide(str(file)) else []
    return files


def _reader(path: str) -> SlideReader:
    reader = SlideReader(path, "a DICOM slide", "DICOM")
    series = re.escape(reader.slide.properties["dicom.SeriesInstanceUID"].encode())
    for file in _slide_files(Path(path).parent):
        header = location.read_range(file, 0, _HEADER_BYTES)
        if re.search(rb"\x20\0\x0e\0.{4}" + series + rb"(?![\d.])", header, re.DOTALL):
            # OpenSlide passes over such a file, and would take the next level for the slide.
            if len(header) < _HEADER_BYTES and _PIXEL_DATA not in header:
                raise damaged(file, "it is truncated, and holds no pixels")
            reader.files += [file] if file != path else []
    return reader


def _source(reader: SlideReader, how: ReadOptions) -> Source:
    reader.check_end()
    lost = "the DICOM attributes of the patient, the specimen and the scan"
    return slide_source(reader, how).lacking(lost)
