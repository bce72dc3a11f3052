"""DICOM slides: a file for each level and side picture, all in one folder."""

import contextlib
import re
from pathlib import Path

from crfdask.errors import InputError
from crfdask.formats import location
from crfdask.formats.read.choices import ReadOptions
from crfdask.formats.read.dicom_channels import channels_source
from crfdask.formats.read.foreign import BIO_FORMATS, not_read
from crfdask.formats.read.optional import check_local
from crfdask.formats.read.slide import SlideReader, slide_source
from crfdask.formats.read.tiff.opening import open_tiff
from crfdask.formats.reader import damaged, decoding
from crfdask.formats.source import Source

_KIND = "a DICOM slide"
# The storage class in the file's own header, whose layout is the same in every DICOM file.
_STORAGE_CLASS = re.compile(rb".{128}DICM.{0,64}?\x02\0\x02\0UI..([\d.]+)", re.DOTALL)
_IMAGES, _INDEX = "1.2.840.10008.5.1.4.1.1.", "1.2.840.10008.1.3.10"
_WHOLE_SLIDE = f"{_IMAGES}77.1.6"
_MODALITIES = {"1": "X-ray", "2": "CT", "4": "MR", "6": "ultrasound", "128": "PET"}
# Four bytes lie between a tag and a short value, whether or not the file states types.
_SERIES = re.compile(rb"\x20\0\x0e\0.{4}([\d.]+)", re.DOTALL)
_LEVEL = re.compile(rb"\x08\0\x08\0.{4}[A-Z\\]+VOLUME", re.DOTALL)
# Grey pixels, or more than one focal plane.
_BEYOND_OPENSLIDE = re.compile(
    rb"\x28\0\x04\0.{4}MONOCHROME|\x48\0\x03\x03.{4}[^\0\x01]", re.DOTALL
)
_PIXEL_DATA = b"\xe0\x7f\x10\0"
_CLASS_BYTES, _HEADER_BYTES = 512, 1 << 18


def open_tiff_or_dicom(path: str, size: int, how: ReadOptions) -> Source:
    """Open a DICOM file whose preamble is that of a TIFF, which may be true or left over."""
    with contextlib.suppress(InputError), decoding(path):
        return open_tiff(path, size, how)
    return open_dicom(path, size, how)


def open_dicom(path: str, size: int, how: ReadOptions) -> Source:
    """Open the slide that a DICOM file is part of."""
    if _storage_class(path) != _WHOLE_SLIDE:
        raise _no_slide(path)
    check_local(path, _KIND)
    return _source(_of_one_slide(path), how)


def open_dicom_folder(path: str, size: int, how: ReadOptions) -> Source:
    """Open the one slide in a folder."""
    classes = _classes(Path(path))
    files = [file for file, kind in classes.items() if kind == _WHOLE_SLIDE]
    if not files:
        raise _no_slide(next(iter(classes), path))
    headers = _of_one_slide(files[0])
    if len(headers) < len(files):
        raise InputError(f"{path} holds several DICOM slides. Name any file of the one you want.")
    return _source(headers, how)


def _no_slide(path: str) -> InputError:
    kind = "" if Path(path).is_dir() else _storage_class(path)
    if kind == _INDEX:
        return InputError(
            f"{location.redact(path)} is only the index of a DICOM disc. Name the folder that "
            "holds the slide's own files."
        )
    modality = _MODALITIES.get(kind.removeprefix(_IMAGES).partition(".")[0])
    what = f"a DICOM {modality} image" if modality else "a DICOM file"
    return not_read(path, f"{what} and not a microscope slide", BIO_FORMATS)


def _storage_class(path: str) -> str:
    found = _STORAGE_CLASS.match(location.read_range(path, 0, _CLASS_BYTES))
    return found[1].decode() if found else ""


def _classes(folder: Path) -> dict[str, str]:
    """Return the storage class of each DICOM file in a folder."""
    classes = {}
    for file in sorted(folder.iterdir()):
        with contextlib.suppress(PermissionError):
            classes[str(file)] = _storage_class(str(file)) if file.is_file() else ""
    return {file: kind for file, kind in classes.items() if kind}


def _of_one_slide(path: str) -> dict[str, bytes]:
    """Return the header of `path`, and then those of the other files of its slide."""
    files = [file for file, kind in _classes(Path(path).parent).items() if kind == _WHOLE_SLIDE]
    headers: dict[str, bytes] = {}
    series = None
    for file in dict.fromkeys([path, *files]):
        header, has_pixels, _ = location.read_range(file, 0, _HEADER_BYTES).partition(_PIXEL_DATA)
        # The series that a file refers to are listed before its own.
        own = _SERIES.findall(header.partition(b"\x28\0\x02\0US")[0])[-1:]
        series = own if series is None else series
        if own == series:
            # The libraries pass over such a file, and would take the next level for the slide.
            if len(header) < _HEADER_BYTES and not has_pixels:
                raise damaged(file, "it is truncated, and holds no pixels")
            headers[file] = header
    return headers


def _source(headers: dict[str, bytes], how: ReadOptions) -> Source:
    files = list(headers)
    levels = [file for file in files if _LEVEL.search(headers[file])]
    if any(_BEYOND_OPENSLIDE.search(headers[file]) for file in levels):
        source = channels_source(files, levels, how)
    else:
        reader = SlideReader(files[0], _KIND, "DICOM")
        reader.files = files
        reader.check_end()
        source = slide_source(reader, how)
    return source.lacking("the DICOM attributes of the patient, the specimen and the scan")
