"""MRC files, against mrcfile's own reading of the pixels."""

import os
import struct
import sys
from pathlib import Path

import mrcfile
import numpy as np
import pytest
import tifffile

from crfdask import InputError
from crfdask.formats import DamagedInput, open_source
from tests.formats.helpers import assert_windows, picture
from tests.formats.read.science import INSTRUMENTS, peak_bytes_of_a_window
from tests.ordinary import denoise, is_restored, noisy
from tests.shared_data import needs_data

pytestmark = pytest.mark.usefixtures("in_a_folder")


def write(data, name="a.mrc", **header):
    with mrcfile.new(name, data, overwrite=True) as file:
        file.set_extended_header(np.zeros(100, "V1"))
        file.voxel_size = 1.5, 2.5, 4
        for key, value in header.items():
            file.header[key] = value
    return name


def patch(offset, data):
    with Path("a.mrc").open("r+b") as file:
        file.seek(offset)
        file.write(data)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("dtype", ["i1", "i2", "u2", "f2", "f4", ">f4"])
def test_a_volume_has_its_pixels_and_voxel(dtype):
    write(picture((4, 30, 40), dtype), "volume")
    source = open_source("volume")
    assert_windows(source, mrcfile.read("volume")[:, None])
    assert source.axes == "ZYX"
    assert [source.metadata.spacing[axis] for axis in "XZ"] == [[1.5, "angstrom"], [4, "angstrom"]]


def test_the_header_says_which_way_the_axes_run():
    data = picture((4, 30, 40), "i2")
    source = open_source(write(data, mapc=2, mapr=1))
    assert_windows(source, data.swapaxes(1, 2)[:, None])
    assert source.metadata.spacing["X"] == [1.5, "angstrom"]
    stack = open_source(write(data, ispg=0, mz=1))
    assert stack.axes == "QYX" and "Z" not in stack.metadata.spacing


def test_imods_bytes_have_no_sign_and_an_old_file_has_no_mark():
    data = picture((30, 40))
    write(data.view("i1"))
    patch(152, struct.pack("<2i", 1146047817, 0))
    patch(208, bytes(8))
    assert_windows(open_source("a.mrc"), data[None])


def test_a_micrograph_is_restored_from_a_url(web):
    denoise(f"{web.url}/{write(noisy().astype('f4'))}", "out.ome.tif")
    assert is_restored(tifffile.imread("out.ome.tif"))
    assert open_source("out.ome.tif").metadata.spacing["Y"] == [2.5, "angstrom"]


def test_a_window_takes_little_memory():
    mrcfile.new_mmap("a.mrc", (8000, 8000), mrc_mode=1).close()
    assert peak_bytes_of_a_window("a.mrc") < 2 << 20


def test_refusals(monkeypatch):
    with pytest.raises(InputError, match="lacks: 4-bit values"):
        open_source(write(picture((30, 40), "i2"), mode=101))
    os.truncate(write(picture((30, 40), "i2")), 2000)
    with pytest.raises(DamagedInput, match="truncated"):
        open_source("a.mrc")
    monkeypatch.setitem(sys.modules, "mrcfile", None)
    with pytest.raises(InputError, match="science extra, or run: pip install mrcfile"):
        open_source("a.mrc")


@needs_data
def test_a_real_micrograph():
    source = open_source(INSTRUMENTS / "haadf.mrc")
    assert_windows(source, mrcfile.read(source.path)[None])
    assert source.metadata.micrometers("X") == pytest.approx(56.79e-4, rel=1e-4)
