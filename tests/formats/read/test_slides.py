"""MRXS, DICOM, BIF and SCN slides."""

import json
import os
import shutil
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import openslide
import pydicom
import pytest
import tifffile
from pydicom.uid import CTImageStorage

from crfdask import InputError
from crfdask.formats import open_source
from crfdask.formats.reader import DamagedInput
from tests.formats.helpers import ALL, assert_windows, bands_first, picture, read_all
from tests.formats.read.slide_files import (
    GLASS,
    LABEL,
    PATIENT,
    PROFILE,
    write_bif,
    write_dicom,
    write_mrxs,
    write_scn,
)
from tests.ordinary import bands, denoise, is_restored
from tests.shared_data import DATA, needs_data

pytestmark = pytest.mark.usefixtures("in_a_folder")
# Tiles of 32 pixels cover it, both edge to edge and overlapping by 8.
PIXELS = picture((128, 128, 3))
WRITERS = {
    "MRXS": lambda pixels: write_mrxs("a.mrxs", pixels),
    "DICOM": lambda pixels: write_dicom("a", pixels)[1],
    "BIF": lambda pixels: write_bif("a.bif", pixels, overlap=8),
    "SCN": lambda pixels: write_scn("a.scn", [pixels]),
}
BY_OPENSLIDE = ["MRXS", "DICOM", "BIF"]


@pytest.fixture
def no_openslide(monkeypatch):
    monkeypatch.setitem(sys.modules, "openslide", None)


@pytest.mark.parametrize("kind", WRITERS)
def test_a_slide_has_its_pixels_size_and_label_and_no_name(kind):
    path = WRITERS[kind](PIXELS)
    source = open_source(path)
    assert_windows(source, bands_first(PIXELS))
    assert source.reader.format == kind and source.is_rgb and not source.has_extra
    sizes = [source.metadata.micrometers(axis) for axis in "XY"]
    assert sizes == pytest.approx([0.25, 0.25 if kind == "BIF" else 0.26])
    assert source.metadata.tags["magnification"] == "20"
    assert source.metadata.icc == (PROFILE if kind == "DICOM" else None)
    label = open_source(path, series="label")
    assert label.series == source.series_names.index("label") in source.side_pictures
    np.testing.assert_allclose(read_all(label), bands_first(LABEL), atol=2)
    for image in (source, label):
        assert PATIENT not in f"{vars(image.metadata)} {json.dumps(image.describe())}"
    assert source.unread


@pytest.mark.parametrize("kind", BY_OPENSLIDE)
def test_the_pyramid_shows_the_same_area(kind):
    level = open_source(WRITERS[kind](PIXELS)).reduced(40)
    assert_windows(level, bands_first(PIXELS[::2, ::2]))


@pytest.mark.parametrize("kind", ["MRXS", "DICOM"])
def test_a_slide_is_denoised(kind):
    denoise(WRITERS[kind](bands(3)), "out.ome.tif")
    assert is_restored(tifffile.imread("out.ome.tif")[..., 1], 1)
    assert open_source("out.ome.tif").metadata.micrometers("X") == pytest.approx(0.25)
    assert PATIENT.encode() not in Path("out.ome.tif").read_bytes()


@pytest.mark.parametrize("kind", BY_OPENSLIDE)
def test_without_openslide_the_message_says_what_to_install(kind, no_openslide):
    message = " ".join(denoise(WRITERS[kind](PIXELS), "out.tif", status=2).split())
    assert "slides extra, or run: pip install openslide-python openslide-bin" in message


@pytest.mark.parametrize("kind", BY_OPENSLIDE)
def test_a_url_is_to_be_downloaded(kind, web):
    path = os.path.relpath(WRITERS[kind](PIXELS))
    with pytest.raises(InputError, match="Download it first"):
        open_source(f"{web.url}/{path}")


def test_a_slide_that_tifffile_reads_may_be_a_url(web):
    for path in (write_scn("a.scn", [PIXELS]), write_bif("a.bif", PIXELS, overlap=0)):
        assert_windows(open_source(f"{web.url}/{path}"), bands_first(PIXELS))


def test_what_was_not_scanned_has_the_colour_of_the_glass():
    expected = PIXELS.copy()
    expected[32:64, 96:] = GLASS
    source = open_source(write_mrxs("a.mrxs", PIXELS, unscanned=[(1, 3)]))
    assert_windows(source, bands_first(expected))
    assert source.read((), ALL, ALL).masked is None


def test_an_mrxs_is_its_folder_too():
    before = open_source(write_mrxs("a.mrxs", PIXELS)).fingerprint()
    Path("a/Thumbs.db").touch()
    assert open_source("a").fingerprint() == before
    os.utime("a/Data0000.dat", (0, 0))
    assert open_source("a").fingerprint() != before
    Path("a.mrxs").unlink()
    with pytest.raises(InputError, match=r"a\.mrxs is missing"):
        open_source("a")


def test_an_mrxs_is_never_taken_for_its_thumbnail():
    write_mrxs("a.mrxs", PIXELS)
    shutil.copy("a.mrxs", "b.mrxs")
    shutil.copy("a.mrxs", "a.MRXS")
    with pytest.raises(InputError, match=r"only the thumbnail.*Slidedat\.ini is missing"):
        open_source("b.mrxs")
    with pytest.raises(InputError, match="lower case"):
        open_source("a.MRXS")
    assert open_source("a.mrxs", version=1).reader.format == "JPEG"


def test_a_fluorescence_mrxs_says_what_is_lost():
    source = open_source(write_mrxs("a.mrxs", PIXELS, kind="FLUORESCENCE"))
    assert "beyond the first three" in source.unread[-1]


@pytest.mark.parametrize("part", ["Index.dat", "Data0000.dat", "Slidedat.ini"])
def test_an_mrxs_that_was_cut_is_damaged(part):
    write_mrxs("a.mrxs", PIXELS)
    os.truncate(f"a/{part}", Path("a", part).stat().st_size // 2)
    with pytest.raises(DamagedInput, match=r"a\.mrxs is damaged"):
        open_source("a.mrxs")


def test_one_bad_tile_spoils_no_other():
    write_mrxs("a.mrxs", PIXELS)
    with Path("a/Data0000.dat").open("r+b") as file:
        file.write(bytes(200))
    source = open_source("a.mrxs")

    def read(top):
        try:
            return source.read((), slice(top, top + 8), slice(0, 20)).pixels
        except DamagedInput:
            return None

    tops = [0, 40, 80, 120] * 10
    with ThreadPoolExecutor(4) as pool:
        for top, found in zip(tops, pool.map(read, tops), strict=True):
            expected = bands_first(PIXELS[top : top + 8, :20]) if top else None
            np.testing.assert_array_equal(found, expected)


def test_a_dicom_folder_is_one_slide():
    files = write_dicom("a", PIXELS)
    assert open_source("a").reader.files == files
    others = write_dicom("a", PIXELS[::-1], name="b")
    with pytest.raises(InputError, match="several DICOM slides"):
        open_source("a")
    bare = str(Path(others[2]).rename(Path(others[2]).with_suffix("")))
    source = open_source(bare)
    assert source.reader.files == [bare, *others[:2]]
    assert_windows(source, bands_first(PIXELS[::-1]))


@pytest.mark.parametrize("length", [1200, 30_000])
def test_a_dicom_slide_with_a_cut_level_is_damaged(length):
    files = write_dicom("a", PIXELS)
    os.truncate(files[0], length)
    for path in ("a", *files):
        with pytest.raises(DamagedInput):
            open_source(path)


def test_a_bad_level_of_the_pyramid_is_passed_over():
    files = write_dicom("a", PIXELS)
    os.truncate(files[1], Path(files[1]).stat().st_size - 100)
    source = open_source("a")
    assert source.reduced(40) is None
    assert_windows(source, bands_first(PIXELS))


def test_a_bif_that_openslide_cannot_stitch_is_refused():
    data = Path(write_bif("a.bif", PIXELS, overlap=8)).read_bytes()
    Path("a.bif").write_bytes(data.replace(b'"RIGHT"', b'"SLANT"'))
    with pytest.raises(InputError, match="feature that crfdask lacks"):
        open_source("a.bif")


def test_a_dicom_slide_that_openslide_lacks_is_not_called_damaged():
    files = write_dicom("a", PIXELS)
    data = pydicom.dcmread(files[0])
    data.BitsAllocated = 16
    data.save_as(files[0])
    with pytest.raises(InputError, match=r"feature that crfdask lacks.*BitsAllocated"):
        open_source("a")


@pytest.mark.parametrize("path", ["ct", "ct/a.dcm"])
def test_other_dicom_is_refused_with_no_call_for_the_extra(path, no_openslide):
    data = pydicom.dcmread(write_dicom("a", PIXELS)[0])
    data.SOPClassUID = data.file_meta.MediaStorageSOPClassUID = CTImageStorage
    Path("ct").mkdir()
    data.save_as("ct/a.dcm")
    with pytest.raises(InputError, match="not a microscope slide"):
        open_source(path)


def test_what_tifffile_read_rightly_needs_no_extra(no_openslide):
    assert_windows(open_source(write_bif("a.bif", PIXELS, overlap=0)), bands_first(PIXELS))
    assert_windows(open_source(write_scn("a.scn", [PIXELS])), bands_first(PIXELS))
    write_bif("b.bif", PIXELS, overlap=8)
    assert_windows(open_source("b.bif", series="label"), bands_first(LABEL))


def test_an_old_run_reads_as_it_began(no_openslide):
    bif = open_source(write_bif("a.bif", PIXELS, overlap=8), version=1)
    assert bif.shape == (3, 160, 160)
    scn = open_source(write_scn("a.scn", [PIXELS]), version=1)
    assert scn.series_names == ("overall", "region")


def test_an_scn_is_what_openslide_sees():
    source = open_source(write_scn("a.scn", [PIXELS]))
    assert source.series_names == ("macro", "region", "label")
    with openslide.OpenSlide("a.scn") as slide:
        macro = np.asarray(slide.associated_images["macro"].convert("RGB"))
        assert (
            source.metadata.tags["magnification"] == slide.properties["openslide.objective-power"]
        )
    assert_windows(open_source("a.scn", series="macro"), bands_first(macro))


def test_an_scn_names_its_stains():
    source = open_source(write_scn("a.scn", list(bands_first(PIXELS)[:2])))
    assert_windows(source, bands_first(PIXELS)[:2])
    assert source.metadata.band_names == ["DAPI", "FITC"]
    assert source.metadata.band_colors == ["0000FF", "00FF00"]


@needs_data
def test_an_svs_has_the_same_names_for_its_side_pictures():
    path = DATA / "formats/slide/CMU-1-Small-Region.svs"
    with openslide.OpenSlide(path) as slide:
        for name in ("label", "macro", "thumbnail"):
            source = open_source(path, series=name)
            assert source.series in source.side_pictures
            assert source.shape[:0:-1] == slide.associated_images[name].size
