"""FITS in and out. CFITSIO, through fitsio, is the independent reader."""

import os
import sys

import fitsio
import numpy as np
import pytest
import tifffile
from astropy.io import fits
from astropy.wcs import WCS

from crfdask import InputError
from crfdask.formats import DamagedInput, open_source
from crfdask.formats.export.single_file import read_record
from tests.formats.helpers import RECORD, assert_windows, exported, picture
from tests.formats.read.science import INSTRUMENTS, peak_bytes_of_a_window
from tests.jobs.support import invoke
from tests.ordinary import denoise, is_restored, noisy
from tests.shared_data import needs_data

pytestmark = pytest.mark.usefixtures("in_a_folder")
SKY = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 266.4, "CRVAL2": -28.9}
SKY |= {"CRPIX1": 10.5, "CRPIX2": 20.5, "CD1_2": 1e-4, "CD2_1": -2e-4, "OBJECT": "Sgr A*"}
TYPES = ["u1", "i1", "i2", "u2", "i4", "u4", "i8", "f4", "f8"]


def upright(data):
    return data[..., None, ::-1, :]


@pytest.mark.parametrize("dtype", TYPES)
def test_every_type_comes_back_under_its_header(dtype):
    data = picture((2, 30, 40), dtype)
    fitsio.write("a.fits", data, header=SKY)
    assert_windows(source := open_source("a.fits"), upright(data))
    assert source.metadata.spacing == {"X": [0.72, "arcsecond"], "Y": [0.36, "arcsecond"]}
    assert exported(source, "out.fits") == []
    found, header = fitsio.read("out.fits", header=True)
    np.testing.assert_array_equal(found, data)
    assert found.dtype.name == data.dtype.name and {key: header[key] for key in SKY} == SKY
    assert read_record("out.fits") == RECORD
    with fits.open("out.fits") as units:
        units.verify("exception")


@pytest.mark.parametrize("dtype", ["u2", "i4", "f4"])
def test_compressed_tiles(dtype):
    fitsio.write("a.fz", picture((60, 70), dtype), compress="rice", tile_dims=(16, 32), header=SKY)
    assert_windows(source := open_source("a.fz"), upright(fitsio.read("a.fz")))
    exported(source, "out.fits")
    np.testing.assert_array_equal(fitsio.read("out.fits"), fitsio.read("a.fz"))


def test_blank_and_scaled_values():
    data = picture((30, 40), "i2")
    data[3, 4] = -32768
    for name, cards in {"a": {"BZERO": 32768}, "b": {"BSCALE": 0.5, "BZERO": 9}}.items():
        unit = fits.PrimaryHDU(data)
        unit.header.update(cards, BLANK=-32768)
        unit.writeto(f"{name}.fits")
    assert open_source("a.fits").metadata.nodata == 0
    exported("a.fits", "out.fits")
    assert fitsio.read_header("out.fits")["BLANK"] == -32768
    physical = np.where(data == -32768, np.nan, data * 0.5 + 9).astype("f4")
    assert_windows(open_source("b.fits"), upright(physical))


def test_rows_that_run_downwards_stay_so():
    fitsio.write("a.fits", data := picture((3, 30, 40)), header={"ROWORDER": "TOP-DOWN"})
    assert_windows(source := open_source("a.fits"), data)
    assert source.is_rgb
    exported(source, "out.fits")
    np.testing.assert_array_equal(fitsio.read("out.fits"), data)


def test_another_format_is_written_with_its_lowest_row_first():
    tifffile.imwrite("a.tif", data := picture((600, 40, 3), "u2"))
    exported("a.tif", "out.fits")
    np.testing.assert_array_equal(fitsio.read("out.fits"), np.moveaxis(data, -1, 0)[:, ::-1])
    assert open_source("out.fits").is_rgb


def test_the_header_survives_a_tiff():
    fitsio.write("a.fits", data := picture((1, 1, 30, 40), "f4"), header=SKY)
    exported("a.fits", "between.tif")
    exported("between.tif", "out.fits")
    np.testing.assert_array_equal(fitsio.read("out.fits").squeeze(), data.squeeze())
    assert fitsio.read_header("out.fits")["CRVAL1"] == 266.4


def write_exposure():
    flags = (noisy(2) > 100).astype("i2")
    units = [fits.PrimaryHDU(header=fits.Header({"TELESCOP": "Gemini"}))]
    units += [fits.ImageHDU(flags, name="DQ")]
    units += [fits.ImageHDU(noisy(n), fits.Header(SKY), name="SCI", ver=n + 1) for n in (0, 1)]
    units += [fits.BinTableHDU(np.zeros(3, [("x", "f4")]), name="STARS")]
    fits.HDUList(units).writeto("a.fits", checksum=True)
    return flags


@pytest.mark.filterwarnings("ignore::astropy.wcs.FITSFixedWarning")
def test_extensions_are_restored_in_their_places():
    flags = write_exposure()
    assert open_source("a.fits").series_names[open_source("a.fits").series] == "SCI,1"
    assert "FITS extension STARS" in denoise("a.fits", "out.fits", "--series", "all")
    with fitsio.FITS("out.fits") as file:
        assert file[0].read_header()["TELESCOP"] == "Gemini"
        np.testing.assert_array_equal(file["DQ"].read(), flags)
        assert is_restored(file["SCI", 2].read(), 1)
        assert "CHECKSUM" not in file["SCI", 2].read_header()
    before, after = (WCS(fits.getheader(name, "SCI")) for name in ("a.fits", "out.fits"))
    assert after.wcs.compare(before.wcs)
    assert "already" in denoise("a.fits", "out.fits", "--series", "all")


def test_inpainting_fills_blanks_and_says_where():
    data = noisy().astype("f4")
    data[10:13, 20:23] = np.nan
    fitsio.write("a.fits", data, header=SKY)
    result = invoke("inpaint", "a.fits", "out.fits", "--missing", "nodata", "--preset", "fast")
    assert result.exit_code == 0, result.stderr
    assert np.isfinite(fitsio.read("out.fits")).all()
    np.testing.assert_array_equal(fitsio.read("out.filled.fits") > 0, np.isnan(data))


def test_a_url_is_read_by_ranges(web):
    fitsio.write("a.fits", data := picture((2000, 1000), "f4"))
    window = open_source(f"{web.url}/a.fits").read((), slice(0, 9), slice(0, 9))
    np.testing.assert_array_equal(window.pixels, upright(data)[:, :9, :9])
    assert web.sent < data.nbytes / 10


@pytest.mark.parametrize("compress", [None, "rice"])
def test_a_window_takes_little_memory(compress):
    fitsio.write("a.fits", np.zeros((3000, 3000), "i2"), compress=compress)
    assert peak_bytes_of_a_window("a.fits") < 2 << 20


@pytest.mark.parametrize("length", [100, 2880 + 500, 3 * 2880])
def test_a_cut_file_is_damaged(length):
    write_exposure()
    os.truncate("a.fits", length)
    with pytest.raises(DamagedInput, match="truncated"):
        open_source("a.fits")


def test_refusals(monkeypatch):
    fitsio.write("table.fits", np.zeros(3, [("x", "f4")]))
    with pytest.raises(InputError, match="FITS file of tables"):
        open_source("table.fits")
    fitsio.write("a.fits", noisy(), header={"BAYERPAT": "RGGB"})
    assert "raw mosaic" in open_source("a.fits").refusal()
    tifffile.imwrite("a.tif", noisy())
    monkeypatch.setitem(sys.modules, "astropy.io.fits", None)
    for names in (("a.fits", "out.tif"), ("a.tif", "out.fits")):
        assert "pip install astropy" in " ".join(denoise(*names, status=2).split())


@needs_data
def test_a_real_spectrum_keeps_its_cards():
    path = INSTRUMENTS / "spectrum.fits"
    assert_windows(open_source(path, series="var"), upright(fitsio.read(path, "VAR")))
    exported(path, "out.fits")
    np.testing.assert_array_equal(fitsio.read("out.fits", "SCI"), fitsio.read(path, "SCI"))
    before, after = (list(fits.getheader(name).items()) for name in (path, "out.fits"))
    assert len(before) > 180 and sorted(before, key=str) == sorted(after, key=str)
