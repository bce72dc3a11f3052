"""A sound file is never called damaged, and no message quotes Python."""

import gzip
import struct
import zlib
from pathlib import Path

import numpy as np
import pydicom
import pytest
import tifffile
from PIL import Image

from crfdask import InputError
from crfdask.formats import open_source
from crfdask.formats.reader import decoding
from tests.formats.helpers import assert_windows, bands_first, picture
from tests.formats.read.science import INSTRUMENTS
from tests.formats.read.slide_files import write_dicom
from tests.ordinary import denoise, noisy
from tests.shared_data import needs_data

pytestmark = pytest.mark.usefixtures("in_a_folder")
NIFTI = struct.pack("<i340x4s", 348, b"n+1\0")
# By name: the first bytes, what the file is called, and the program that converts it.
FILES = {
    "a.heic": (b"\0\0\0\x18ftypheic\0\0\0\0mif1heic", "HEIC", "heif-convert"),
    "a.cr3": (b"\0\0\0\x18ftypcrx \0\0\0\x01crx isom", "camera's raw", "dcraw_emu"),
    "a.cr2": (b"II*\0\x10\0\0\0CR\x02\0", "camera's raw", "dcraw_emu"),
    "a.orf": (b"IIRO\x08\0\0\0", "camera's raw", "dcraw_emu"),
    "a.raf": (b"FUJIFILMCCD-RAW ", "camera's raw", "dcraw_emu"),
    "a.dm3": (struct.pack(">3I", 3, 5000, 1), "DM3", "bfconvert"),
    "a.dm4": (struct.pack(">IQI", 4, 5000, 1), "DM4", "bfconvert"),
    "a.nii": (NIFTI, "NIfTI", "bfconvert"),
    "a.nii.gz": (gzip.compress(NIFTI), "NIfTI", "bfconvert"),
    "a.fits.gz": (gzip.compress(b"SIMPLE  ="), "FITS", "gunzip"),
    "a.oib": (bytes.fromhex("d0cf11e0a1b11ae1"), "OIB", "bfconvert"),
    "a.avi": (b"RIFF\0\0\0\0AVI LIST", "video", "ffmpeg"),
    "a.psd": (b"8BPS\0\x01", "Photoshop", "magick"),
}


def refusal(path):
    with pytest.raises(InputError) as caught:
        open_source(path)
    message = str(caught.value).replace(f"{Path.cwd()}/", "")
    assert "damaged" not in message and "truncated" not in message
    return message


@pytest.mark.parametrize("name", FILES)
def test_a_known_format_is_named_with_its_command(name):
    start, kind, program = FILES[name]
    Path(name).write_bytes(start + bytes(3000))
    message = refusal(name)
    assert kind in message and name in message.partition(f": {program} ")[2]


def test_a_pdf_and_an_n5_folder():
    Image.fromarray(picture((40, 40))).save("my scan.pdf")
    assert "pdfimages -tiff 'my scan.pdf'" in refusal("my scan.pdf")
    Path("a.n5").mkdir()
    Path("a.n5/attributes.json").write_text('{"n5": "2.0.0"}')
    assert "N5 container" in refusal("a.n5")


@pytest.mark.parametrize(("name", "dtype"), [("a.nef", "u2"), ("a.dng", "u1")])
def test_a_raw_files_preview_is_not_taken_for_it_and_a_film_scan_is_read(name, dtype):
    with tifffile.TiffWriter(name) as file:
        file.write(picture((16, 24, 3)), subfiletype=1, subifds=1, metadata=None)
        file.write(picture((64, 96), "u2"), photometric="cfa", metadata=None)
    assert "dcraw_emu" in refusal(name)
    tifffile.imwrite("scan.dng", pixels := picture((64, 96), dtype))
    assert_windows(open_source("scan.dng"), bands_first(pixels))


@pytest.mark.parametrize("name", ["a.vsi", "a.nef"])
def test_a_run_that_began_on_a_preview_still_ends(name, monkeypatch):
    tifffile.imwrite(name, noisy())
    with monkeypatch.context() as earlier:
        earlier.setattr("crfdask.formats.read.opening.NAMED_READERS", {})
        denoise(name, "o.zarr")
    Path("o.zarr/.zgroup").unlink()
    assert "begun by an earlier crfdask" in denoise(name, "o.zarr")
    assert Path("o.zarr/.zgroup").exists()
    denoise(name, "new.zarr", status=2)


def test_a_ct_slice_with_a_tiffs_preamble():
    data = pydicom.dcmread(write_dicom("a", picture((32, 32, 3)))[0])
    data.SOPClassUID = data.file_meta.MediaStorageSOPClassUID = pydicom.uid.CTImageStorage
    data.preamble = b"II*\0T\x18\x08\0".ljust(128, b"\0")
    data.save_as("ct")
    assert "DICOM CT image" in refusal("ct")


@pytest.mark.parametrize(
    ("mistake", "is_proof"),
    [
        (lambda: ()[0], False),
        (lambda: {}["key"], False),
        (lambda: int("x"), False),
        (lambda: 1 // 0, False),
        (lambda: None.shape, False),
        (lambda: np.zeros(3).reshape(2, 2), False),
        (lambda: struct.unpack("I", b"1"), True),
        (lambda: zlib.decompress(b"nonsense"), True),
    ],
)
def test_an_exception_is_damage_only_on_proof_and_is_never_quoted(mistake, is_proof):
    with pytest.raises(InputError) as caught, decoding("a.tif"):
        mistake()
    assert ("is damaged" in str(caught.value)) == is_proof
    assert str(caught.value.__cause__) not in str(caught.value)


@needs_data
def test_every_instruments_file_opens_or_is_named():
    for path in INSTRUMENTS.iterdir():
        if path.name == "ct.dcm":
            assert "DICOM CT image" in refusal(path)
        else:
            open_source(path).check_restorable()
