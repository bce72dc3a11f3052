"""Exports to TIFF, OME-TIFF and PNG. Cloud Optimized GeoTIFF is in test_geo."""

import shutil
import tracemalloc

import numpy as np
import pytest
import rasterio
import tifffile
from PIL import Image

from crfdask import InputError, RunError
from crfdask.formats import open_source
from crfdask.formats.export import png as export_png
from crfdask.formats.export import raster
from crfdask.formats.export.single_file import check_export, export, read_record
from crfdask.formats.export.tiff import file as export_tiff
from tests.formats.helpers import (
    RECORD,
    copy_to_store,
    exported,
    loaded,
    picture,
    read_all,
    write_geotiff,
)


def saved(tmp_path, data):
    np.save(tmp_path / "a.npy", data)
    return tmp_path / "a.npy"


@pytest.mark.parametrize("dtype", ["u1", "i1", "u2", "i4", "u8", "f2", "f4", "f8"])
@pytest.mark.parametrize("shape", [(1, 1), (530, 1100), (40, 30, 2), (2, 40, 30, 3)])
def test_tiff_is_lossless(tmp_path, shape, dtype):
    data = picture(shape, dtype)
    assert exported(saved(tmp_path, data), tmp_path / "b.TIF", tile=300) == []
    with tifffile.TiffFile(tmp_path / "b.TIF") as result:
        assert result.pages[0].is_tiled
        assert not result.is_bigtiff
        np.testing.assert_array_equal(result.asarray(), data, strict=True)


def test_bigtiff_when_needed(tmp_path, monkeypatch):
    monkeypatch.setattr(export_tiff, "_BIGTIFF_BYTES", 1000)
    exported(saved(tmp_path, data := picture((40, 50))), tmp_path / "b.tif")
    with tifffile.TiffFile(tmp_path / "b.tif") as result:
        assert result.is_bigtiff
    with rasterio.open(tmp_path / "b.tif") as result:
        np.testing.assert_array_equal(result.read(1), data)


def test_pyramidal_ome_tiff(tmp_path):
    data = picture((2, 2, 1100, 600), "u2")
    described = {
        "axes": "ZCYX",
        "Channel": {"Name": ["DAPI", "α <b>"], "Color": [65535, -16776961]},
    }
    described |= {"PhysicalSizeX": 0.5, "PhysicalSizeY": 0.5, "PhysicalSizeZ": 3}
    tifffile.imwrite(tmp_path / "a.ome.tif", data, metadata=described)
    assert exported(tmp_path / "a.ome.tif", tmp_path / "b.ome.tif") == []
    with tifffile.TiffFile(tmp_path / "b.ome.tif") as result:
        (series,) = result.series
        assert [level.shape[2:] for level in series.levels] == [
            (1100, 600),
            (550, 300),
            (275, 150),
            (138, 75),
        ]
        np.testing.assert_array_equal(series.asarray(), data)
        means = data.reshape(2, 2, 550, 2, 300, 2).mean(axis=(3, 5))
        np.testing.assert_allclose(series.levels[1].asarray(), means, atol=0.5)
        pixels = tifffile.xml2dict(result.ome_metadata)["OME"]["Image"]["Pixels"]
    assert [pixels[f"PhysicalSize{axis}"] for axis in "XYZ"] == [0.5, 0.5, 3]
    assert [(c["Name"], c["Color"]) for c in pixels["Channel"]] == [
        ("DAPI", 65535),
        ("α <b>", -16776961),
    ]


def test_a_plain_tiff_keeps_nodata_mask_and_band_metadata(tmp_path):
    path = write_geotiff(
        tmp_path / "a.tif", picture((2, 600, 40), "i2"), crs=None, transform=None, nodata=-5
    )
    with rasterio.open(path, "r+") as file:
        file.scales, file.offsets, file.descriptions = (2, 3), (0, 1), ("a & b", "é")
        file.write_mask(valid := picture((600, 40)) > 99)
    exported(path, tmp_path / "b.tif")
    with rasterio.open(tmp_path / "b.tif") as result:
        assert (result.nodata, result.scales, result.offsets) == (-5, (2, 3), (0, 1))
        assert result.descriptions == ("a & b", "é")
        np.testing.assert_array_equal(result.read_masks(1) > 0, valid)


def test_a_mask_becomes_the_alpha_of_a_png(tmp_path):
    path = write_geotiff(tmp_path / "a.tif", picture((3, 30, 40)), crs=None, transform=None)
    with rasterio.open(path, "r+") as file:
        file.write_mask(valid := picture((30, 40)) > 99)
    assert "as alpha" in exported(path, tmp_path / "b.png")[0]
    with Image.open(tmp_path / "b.png") as result:
        np.testing.assert_array_equal(result.getchannel("A"), 255 * valid)


@pytest.mark.parametrize("name", ["b.tif", "b.ome.tif", "b.png", "geo.tif"])
def test_an_export_carries_its_record_and_is_the_same_every_time(tmp_path, name):
    data = picture((1, 300, 40))
    path = (
        write_geotiff(tmp_path / "a.tif", data) if name == "geo.tif" else saved(tmp_path, data[0])
    )
    out = tmp_path / "new folder" / name
    store = copy_to_store(path, tmp_path / "a.zarr")
    export(store.url, out)
    first = out.read_bytes()
    assert read_record(out) == RECORD
    assert open_source(out).metadata.history == [RECORD]
    with pytest.raises(InputError, match="--overwrite"):
        export(store.url, out)
    export(store.url, out, overwrite=True)
    assert out.read_bytes() == first
    assert list(out.parent.iterdir()) == [out]
    out.write_bytes(first[:-40])
    assert [read_record(other) for other in (out, path, tmp_path / "absent.tif", tmp_path)] == [
        None
    ] * 4


@pytest.mark.parametrize("name", ["b.tif", "b.ome.tif", "b.png"])
@pytest.mark.parametrize("mask_shape", [(30, 40), (3, 30, 40)])
def test_filled_pixels_go_to_a_file_of_their_own(tmp_path, name, mask_shape):
    data, filled = picture((30, 40, 3)), picture(mask_shape) > 200
    exported(saved(tmp_path, data), out := tmp_path / name, filled=filled)
    np.testing.assert_array_equal(loaded(out), data)
    beside = out.with_name(f"{out.stem}.filled{out.suffix}")
    np.testing.assert_array_equal(read_all(open_source(beside)).squeeze(), 255 * filled)
    export(copy_to_store(tmp_path / "a.npy", tmp_path / "plain.zarr").url, out, overwrite=True)
    assert not beside.exists()


@pytest.mark.parametrize(
    ("shape", "dtype", "name", "reason"),
    [
        ((20, 30), "f4", "b.png", "float32"),
        ((20, 30, 5), "u1", "b.png", "5 bands"),
        ((2, 20, 30), "u1", "b.png", "2 planes"),
        ((20, 30), "i8", "b.ome.tif", "int64"),
        ((2, 2, 2, 2, 2, 2, 2, 20, 30), "u1", "b.ome.tif", "axes"),
        ((20, 30), "u1", "b.jpg", "End it with"),
    ],
)
def test_what_cannot_be_held_is_refused_before_any_work(tmp_path, shape, dtype, name, reason):
    with pytest.raises(InputError, match=reason):
        check_export(open_source(saved(tmp_path, picture(shape, dtype))), tmp_path / name)


def test_a_full_disk_keeps_the_old_file(tmp_path, monkeypatch):
    store = copy_to_store(saved(tmp_path, picture((30, 40))), tmp_path / "a.zarr")
    (tmp_path / "b.tif").write_text("old")

    def fail(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(raster.Raster, "read", fail)
    with pytest.raises(RunError, match="No space"):
        export(store.url, tmp_path / "b.tif", overwrite=True)
    assert (tmp_path / "b.tif").read_text() == "old"
    assert len(list(tmp_path.glob("*b.tif*"))) == 1


@pytest.mark.parametrize("name", ["b.tif", "b.png"])
def test_an_export_never_holds_the_whole_image(tmp_path, monkeypatch, name):
    monkeypatch.setattr(raster, "_BLOCK_BYTES", 1 << 20)
    monkeypatch.setattr(export_png, "_STRIP_BYTES", 1 << 20)
    data = np.zeros((8000, 4000), np.uint8)
    store = copy_to_store(saved(tmp_path, data), tmp_path / "a.zarr")
    tracemalloc.start()
    export(store.url, tmp_path / name)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < data.nbytes / 3


def test_overviews_of_every_kind_of_pyramid(tmp_path):
    exported(saved(tmp_path, picture((2, 1100, 60))), tmp_path / "b.ome.tif")
    exported(write_geotiff(tmp_path / "a.tif", picture((2, 1100, 60))), tmp_path / "cog.tif")
    store = tmp_path / "b.ome.tif.store.zarr"
    expected = tifffile.imread(tmp_path / "b.ome.tif", level=2)[:, None]
    for path in (tmp_path / "b.ome.tif", store, shutil.make_archive(store, "zip", store)):
        np.testing.assert_array_equal(read_all(open_source(path).reduced(200)), expected)
        assert open_source(path).reduced(600) is None
    assert open_source(tmp_path / "cog.tif").reduced(300).shape == (2, 550, 30)
