"""HDF5, Imaris and NeXus. h5py writes the files, and GDAL's own HDF5 reads the real one too."""

import json
import os
import sys

import h5py
import hdf5plugin
import numpy as np
import pytest
import rasterio
import rasterio.shutil
import tifffile

from crfdask import InputError
from crfdask.formats import DamagedInput, open_source
from tests.formats.helpers import TRANSFORM, assert_windows, picture, write_geotiff
from tests.formats.read.science import INSTRUMENTS, peak_bytes_of_a_window
from tests.ordinary import denoise, is_restored, noisy
from tests.shared_data import needs_data

pytestmark = pytest.mark.usefixtures("in_a_folder")
VOLUME = picture((5, 40, 50), "u2")


def write(name="a.h5", **datasets):
    with h5py.File(name, "w") as file:
        for key, data in datasets.items():
            file[key] = data
    return name


@pytest.mark.parametrize(
    "options",
    [{}, {"chunks": (2, 16, 16), "compression": "gzip"}, hdf5plugin.Bitshuffle(), {"dtype": ">u2"}],
)
def test_a_volume_has_its_pixels_steps_and_blank(options):
    with h5py.File("a.h5", "w", userblock_size=0 if options else 512) as file:
        data = file.create_dataset("scan/raw", data=VOLUME, **options)
        data.attrs.update(element_size_um=[2.0, 0.5, 0.25], _FillValue=7)
    source = open_source("a.h5")
    assert_windows(source, VOLUME[:, None])
    assert source.axes == "ZYX" and source.metadata.nodata == 7
    assert [source.metadata.micrometers(axis) for axis in "ZYX"] == [2, 0.5, 0.25]


def test_series_takes_a_datasets_name_and_the_default_is_no_label():
    write(**{"label": VOLUME // 9, "t/0/raw": VOLUME, "table": np.zeros((900, 3)), "7": VOLUME[0]})
    assert open_source("a.h5").series_names == ("7", "label", "t/0/raw")
    for name in (None, "raw", "t/0/raw", "/t/0/raw", 2, "2"):
        assert_windows(open_source("a.h5", series=name), VOLUME[:, None])
    assert_windows(open_source("a.h5", series="/7"), VOLUME[:1])
    with pytest.raises(InputError, match=r"no series 'x'.*1 \(label\)"):
        open_source("a.h5", series="x")


def test_ilastiks_axes():
    with h5py.File(write(data=VOLUME), "r+") as file:
        file["data"].attrs["axistags"] = json.dumps({"axes": [{"key": key} for key in "cyx"]})
    assert_windows(open_source("a.h5"), VOLUME)


def write_nexus():
    write("frames.h5", frames=VOLUME)
    with h5py.File("a.nxs", "w") as file:
        file["entry/bigger"] = np.zeros((9, 60, 60))
        data = file.create_group("entry/data")
        file.attrs["default"], file["entry"].attrs["default"] = "entry", "data"
        data.attrs.update(NX_class="NXdata", signal="counts", axes=["time", "y", "x"])
        data["counts"] = h5py.ExternalLink("frames.h5", "/frames")
        for name, size, step, unit in (("time", 5, 3, "s"), ("y", 40, 2, "mm"), ("x", 51, 4, "um")):
            data[name] = np.arange(size) * step
            data[name].attrs["units"] = unit
        file["entry/loop"] = file["entry"]


def test_nexus_names_its_signal_and_axes_and_may_link_to_its_pixels():
    write_nexus()
    source = open_source("a.nxs")
    assert_windows(source, VOLUME[:, None])
    assert (source.reader.format, source.axes) == ("NeXus", "TYX")
    steps = {"T": [3, "second"], "Y": [2, "millimeter"], "X": [4, "micrometer"]}
    assert source.metadata.spacing == steps and len(source.reader.files) == 2


def test_absent_pixels_are_named_and_no_other_host_is_called(web):
    write_nexus()
    with pytest.raises(InputError, match=r"keeps pixels in frames\.h5"):
        open_source(f"{web.url}/a.nxs")
    for name in ("absent.h5", f"{web.url}/frames.h5"):
        layout = h5py.VirtualLayout(VOLUME.shape, VOLUME.dtype)
        layout[...] = h5py.VirtualSource(name, "frames", VOLUME.shape)
        with h5py.File("virtual.h5", "w") as file:
            file.create_virtual_dataset("data", layout)
        web.sent = 0
        for path in ("virtual.h5", write(data=h5py.ExternalLink(name, "/frames"))):
            with pytest.raises(InputError, match="not on this disk"):
                open_source(path)
        assert web.sent == 0
    assert_windows(open_source(f"{web.url}/frames.h5"), VOLUME[:, None])


def test_imaris_is_cropped_and_has_its_channels_steps_and_levels():
    def note(path, **items):
        for key, value in items.items():
            file.require_group(path).attrs[key] = np.frombuffer(str(value).encode(), "S1")

    pixels = picture((2, 3, 2, 40, 50), "u2")
    with h5py.File("a.ims", "w") as file:
        for level, t, c in np.ndindex(2, 2, 2):
            data = pixels[t, :, c, :: level + 1, :: level + 1]
            group = f"DataSet/ResolutionLevel {level}/TimePoint {t}/Channel {c}"
            note(group, **{f"ImageSize{a}": n for a, n in zip("ZYX", data.shape, strict=True)})
            file.create_dataset(f"{group}/Data", data=np.pad(data, (0, 5)), chunks=(4, 8, 8))
        ends = {"ExtMin0": 10, "ExtMax0": 35, "ExtMin1": 0, "ExtMax1": 10}
        note("DataSetInfo/Image", **ends, ExtMin2=0, ExtMax2=6, Unit="um")
        note("DataSetInfo/Channel 0", Name="DAPI", Color="0 0 1", LSMEmissionWavelength=461)
        note("DataSetInfo/Channel 1", Name="GFP", Color="0.000 1.000 0.000")
        times = {f"TimePoint{n}": f"2020-01-01 10:0{n}:00.000" for n in (1, 2)}
        note("DataSetInfo/TimeInfo", **times)
    source = open_source("a.ims")
    assert_windows(source, pixels)
    assert_windows(source.reduced(20), pixels[..., ::2, ::2])
    metadata = source.metadata
    assert source.axes == "TZCYX" and metadata.spacing["T"] == [60, "second"]
    assert [metadata.micrometers(axis) for axis in "XYZ"] == [0.5, 0.25, 2]
    assert (metadata.band_names, metadata.band_colors) == (["DAPI", "GFP"], ["0000FF", "00FF00"])
    assert metadata.optics[0] == {"wavelength": 461}


def test_a_dataset_is_restored():
    write(one=noisy(0), two=noisy(1))
    denoise("a.h5", "out.tif", "--series", "two")
    assert is_restored(tifffile.imread("out.tif"), 1)


def test_a_window_takes_little_memory():
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("data", (40_000, 40_000), "u2", chunks=(256, 256))
    assert peak_bytes_of_a_window("a.h5") < 2 << 20


def test_only_a_cut_file_is_damaged():
    with pytest.raises(InputError, match="HDF5 file with no array"):
        open_source(write(words="none"))
    os.truncate(write(a=VOLUME, b=VOLUME), 9000)
    with pytest.raises(DamagedInput, match=r"is damaged.*truncated"):
        open_source("a.h5")


def test_without_h5py_the_extra_is_named_and_netcdf_still_opens(monkeypatch):
    write(a=VOLUME)
    write_geotiff("draft.tif", VOLUME[:1].astype("f4"))
    rasterio.shutil.copy("draft.tif", "a.nc", driver="netCDF", format="NC4")
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(InputError, match="science extra, or run: pip install h5py"):
        open_source("a.h5")
    assert open_source("a.nc").metadata.transform == list(TRANSFORM)[:6]


@needs_data
def test_a_real_volume_is_what_gdal_reads():
    source = open_source(INSTRUMENTS / "ovule.h5")
    with rasterio.open(f'HDF5:"{source.path}"://raw') as file:
        assert_windows(source, file.read()[:, None])
    assert [source.metadata.micrometers(axis) for axis in "ZYX"] == [0.235, 0.15, 0.15]
