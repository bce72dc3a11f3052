"""DICOM slides of stains, against pydicom, and Olympus slides, against their own tiles."""

import os
import shutil
import struct
import sys
from pathlib import Path

import imagecodecs
import numpy as np
import pydicom
import pytest
import tifffile

from crfdask import InputError
from crfdask.formats import DamagedInput, open_source
from tests.formats.helpers import ALL, assert_windows, bands_first, picture, read_all
from tests.formats.read.science import INSTRUMENTS
from tests.formats.read.slide_files import PATIENT, _item, tiles_of, write_dicom
from tests.ordinary import denoise, is_restored, noisy
from tests.shared_data import needs_data

pytestmark = pytest.mark.usefixtures("in_a_folder")
STAINS = picture((2, 2, 96, 128), "u2")
VSI = INSTRUMENTS / "vsi-ets-test-jpg2k.vsi"


def write_stains(pixels, bits):
    """Write two levels of (z, channel, y, x) into files that have no suffix."""
    files = write_dicom("a", np.zeros((*pixels.shape[2:], 3), "u1"))
    for step, file in enumerate(files[:2], 1):
        data, level = pydicom.dcmread(file), pixels[..., ::step, ::step].swapaxes(0, 1)
        frames = [tile for c in level for z in c for tile in tiles_of(z[..., None]).values()]
        data.set_pixel_data(np.stack(frames)[..., 0], "MONOCHROME2", bits)
        data.OpticalPathSequence = [
            _item(OpticalPathIdentifier=number, OpticalPathDescription=name)
            for number, name in zip("21", ["DAPI", "FITC"], strict=True)
        ]
        data.NumberOfOpticalPaths, data.TotalPixelMatrixFocalPlanes = 2, len(pixels)
        data.ImagedVolumeWidth, data.ImagedVolumeHeight = 0.032, 0.025
        measures = data.SharedFunctionalGroupsSequence[0].PixelMeasuresSequence[0]
        measures.SpacingBetweenSlices = "0.002"
        data.save_as(f"a/{step}")
    for file in files:
        Path(file).unlink()


def test_stains_and_focal_planes_in_a_folder_without_suffixes():
    write_stains(STAINS, 16)
    for path in ("a", "a/2"):
        assert_windows(source := open_source(path), STAINS)
    assert_windows(source.reduced(40), STAINS[..., ::2, ::2])
    assert source.metadata.band_names == ["DAPI", "FITC"]
    steps = [source.metadata.micrometers(axis) for axis in "XYZ"]
    assert steps == pytest.approx([0.25, 0.26, 2])
    assert PATIENT not in str(source.describe())


def test_a_colour_slide_needs_no_suffixes_either():
    for file in map(Path, write_dicom("a", pixels := picture((64, 64, 3)))):
        file.rename(file.with_suffix(""))
    assert_windows(open_source("a"), bands_first(pixels))


def test_stains_are_restored():
    write_stains(np.stack([noisy(0), noisy(1)])[None], 8)
    denoise("a", "out.ome.tif")
    assert is_restored(tifffile.imread("out.ome.tif")[1], 1)


def test_a_smaller_level_never_stands_in_for_the_slide():
    write_stains(STAINS, 16)
    data = pydicom.dcmread("a/1")
    os.truncate("a/1", 30_000)
    with pytest.raises(InputError):
        open_source("a")
    os.truncate("a/1", 900)
    with pytest.raises(DamagedInput, match="truncated"):
        open_source("a")
    data.PixelRepresentation = 1
    data.save_as("a/1")
    with pytest.raises(InputError, match="lacks: a level that wsidicom cannot open"):
        open_source("a")


def test_a_missing_library_is_named(monkeypatch):
    write_stains(STAINS, 16)
    tifffile.imwrite("a.vsi", noisy())
    with pytest.raises(InputError, match=r"Olympus VSI slide.*bfconvert"):
        open_source("a.vsi")
    for path, name in (("a", "wsidicom"), ("a.vsi", "slideio")):
        monkeypatch.setitem(sys.modules, name, None)
        with pytest.raises(InputError, match=f"slides extra, or run: pip install {name}"):
            open_source(path)


@needs_data
def test_a_real_fluorescence_slide():
    source = open_source(INSTRUMENTS / "grey_slide")
    data = pydicom.dcmread(INSTRUMENTS / "grey_slide" / "5_0")
    assert source.shape == (3, 2304, 3072) and source.metadata.micrometers("X") == 1.29
    names = [path.OpticalPathDescription for path in data.OpticalPathSequence]
    assert source.metadata.band_names == names and source.metadata.band_colors[0] == "00FF00"
    middle = source.read((), slice(1024, 2048), slice(1024, 2048)).pixels
    np.testing.assert_array_equal(middle, data.pixel_array[4::9])
    assert read_all(open_source(source.path, series="label")).shape == (3, 441, 579)


@needs_data
def test_a_real_vsi_gives_its_planes_and_never_its_preview():
    source = open_source(VSI)
    assert source.shape == (11, 2, 1682, 1645) and source.metadata.band_names == ["C405", "C488"]
    assert source.metadata.micrometers("X") == pytest.approx(0.108333)
    data = Path(source.reader.files[1]).read_bytes()
    table, count = struct.unpack_from("<QI", data, 32)
    # Each entry has a tile's place along x, y, a spare axis, z, channel and level, and its bytes.
    entries = struct.iter_unpack("<4x6IQI4x", data[table : table + 44 * count])
    tiles = {(z, c): data[at : at + size] for _, _, _, z, c, _, at, size in entries}
    expected = np.stack([imagecodecs.jpeg2k_decode(tiles[5, c]) for c in (0, 1)])
    assert expected.any()
    np.testing.assert_array_equal(source.read((5,), slice(9, None), ALL).pixels, expected[:, 9:])
    with pytest.raises(InputError, match=r"only the preview.*_lone_"):
        open_source(shutil.copy(VSI, "lone.vsi"))
