"""Stores written by zarr-python, ngff-zarr, xarray and GDAL."""

import shutil

import ngff_zarr
import numpy as np
import pytest
import rasterio
import rasterio.shutil
import rioxarray  # noqa: F401
import xarray
import zarr

from crfdask import InputError
from crfdask.formats import DamagedInput, open_image, open_source
from tests.formats.helpers import (
    ALL,
    TRANSFORM,
    assert_windows,
    copy_to_store,
    exported,
    loaded,
    picture,
    read_all,
    write_geotiff,
)

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata", "ignore:Object at")


def zipped(folder, *, nested=False):
    inside = (folder.parent, folder.name) if nested else (folder, ".")
    return shutil.make_archive(f"{folder}", "zip", *inside)


@pytest.mark.parametrize(
    "options",
    [
        {"zarr_format": 2},
        {"zarr_format": 2, "order": "F", "dtype": ">u2"},
        {"zarr_format": 3},
        {"zarr_format": 3, "shards": (2, 32, 32)},
    ],
)
def test_bare_arrays(tmp_path, options):
    data, path = picture((3, 50, 70), "u2"), tmp_path / "données [1].ZARR"
    options = {"dtype": "u2", "fill_value": 0} | options
    zarr.create_array(path, shape=data.shape, chunks=(1, 16, 16), **options)[:] = data
    for place in (path, zipped(path), zipped(path, nested=True)):
        assert_windows(open_source(place), data[:, None], count=2)
    source = open_source(path, axes="CYX")
    assert_windows(source, data)
    assert source.metadata.nodata is None


@pytest.mark.parametrize("version", ["0.4", "0.5"])
def test_ome_zarr_from_another_writer(tmp_path, version):
    data = picture((2, 1, 40, 50), "u2")
    image = ngff_zarr.to_ngff_image(
        data,
        dims=list("czyx"),
        scale={"z": 2.0, "y": 0.5, "x": 0.25},
        translation={"z": 0.0, "y": 7.0, "x": 9.0},
        axes_units=dict.fromkeys("zyx", "micrometer"),
    )
    pyramid = ngff_zarr.to_multiscales(image, scale_factors=[], chunks=32)
    ngff_zarr.to_ngff_zarr(str(tmp_path / "a.zarr"), pyramid, version=version)
    opened = open_image(tmp_path / "a.zarr")
    assert (opened.axes, opened.channel_axis) == ("CZYX", 0)
    np.testing.assert_array_equal(opened.data, data)
    copy_to_store(zipped(tmp_path / "a.zarr"), tmp_path / "b.zarr")
    result = ngff_zarr.from_ngff_zarr(str(tmp_path / "b.zarr")).images[0]
    np.testing.assert_array_equal(result.data, data)
    for axis in "zyx":
        assert result.scale[axis] == image.scale[axis]
        assert result.translation[axis] == image.translation[axis]
        assert result.axes_units[axis] == "micrometer"


def add_image(root, name, data, **attributes):
    group = root.require_group(name)
    group.create_array("full", data=data)
    group.attrs.update(multiscales=[{"datasets": [{"path": "full"}]}], **attributes)


@pytest.mark.parametrize("kind", ["bioformats2raw", "plate"])
def test_collections_are_series(tmp_path, kind):
    root, data = (
        zarr.create_group(tmp_path / "a.zarr", zarr_format=2),
        picture((2, 1, 2, 1, 20, 30)),
    )
    names = ["0", "1"] if kind == "bioformats2raw" else ["A/1/0", "A/1/1"]
    for name, image in zip(names, data, strict=True):
        add_image(root, name, image)
    if kind == "plate":
        root.attrs["plate"] = {"wells": [{"path": "A/1"}]}
        root["A/1"].attrs["well"] = {"images": [{"path": "0"}, {"path": "1"}]}
    else:
        root.attrs["bioformats2raw.layout"] = 3
    assert open_source(tmp_path / "a.zarr").describe()["series"] == names
    assert open_image(tmp_path / "a.zarr").axes == "TCZYX"
    np.testing.assert_array_equal(loaded(tmp_path / "a.zarr", series=names[1]), data[1])
    assert open_image(tmp_path / "a.zarr" / names[1] / "full").axes == "TCZYX"


def test_labels_are_classes(tmp_path):
    root = zarr.create_group(tmp_path / "a.zarr", zarr_format=2)
    add_image(root, "cells", picture((20, 30)), **{"image-label": {}})
    for path in ("cells", "cells/full"):
        with pytest.raises(InputError, match="classes"):
            open_source(tmp_path / "a.zarr" / path).check_restorable()


@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.parametrize("dtype", ["i2", "f4"])
def test_a_cropped_cube_from_xarray(tmp_path, zarr_format, dtype):
    data = picture((3, 30, 40), dtype)
    x, y = TRANSFORM.c + 30 * (np.arange(40) + 0.5), TRANSFORM.f - 30 * (np.arange(30) + 0.5)
    days = np.array(["2020-01-01", "2020-02-01", "2020-04-01"], "datetime64[ns]")
    cube = xarray.DataArray(data, {"time": days, "y": y, "x": x}, name="ndvi")
    cube = (
        cube.rio.write_crs(32618).rio.write_transform(TRANSFORM).rio.write_nodata(-99)[:, 5:, 10:]
    )
    cube.to_dataset().to_zarr(tmp_path / "a.zarr", zarr_format=zarr_format)
    moved = TRANSFORM * rasterio.Affine.translation(10, 5)
    for path in (tmp_path / "a.zarr", tmp_path / "a.zarr" / "ndvi"):
        source = open_source(path)
        assert (source.axes, source.metadata.nodata) == ("TYX", -99)
        assert source.metadata.transform == pytest.approx(moved[:6])
    assert "3 planes become bands" in exported(source, tmp_path / "b.tif")[0]
    with rasterio.open(tmp_path / "b.tif") as result:
        assert (result.crs, result.nodata) == ("EPSG:32618", -99)
        np.testing.assert_array_equal(result.read(), data[:, 5:, 10:])
    result = xarray.open_zarr(tmp_path / "b.tif.store.zarr", mask_and_scale=False)["image"]
    np.testing.assert_array_equal(result["time"], days)
    np.testing.assert_array_equal(result, cube)


def test_plain_xarray_coordinates_are_a_pixel_size(tmp_path):
    coordinates = {"channel": ["DAPI", "GFP"], "y": np.arange(20) / 2, "x": np.arange(30) / 4}
    array = xarray.DataArray(picture((2, 20, 30)), coordinates, name="cells")
    array["x"].attrs["units"] = "um"
    array.to_dataset().to_zarr(tmp_path / "a.zarr", zarr_format=2)
    metadata = open_source(tmp_path / "a.zarr").metadata
    assert not metadata.is_georeferenced
    assert (metadata.band_names, metadata.micrometers("X")) == (["DAPI", "GFP"], 0.25)


def test_a_store_from_gdal(tmp_path):
    path = write_geotiff(tmp_path / "a.tif", data := picture((1, 30, 40), "u2"), nodata=7)
    rasterio.shutil.copy(path, tmp_path / "a.zarr", driver="Zarr")
    source = open_source(tmp_path / "a.zarr")
    assert_windows(source, data)
    assert rasterio.CRS.from_wkt(source.metadata.crs) == "EPSG:32618"
    assert (source.metadata.transform, source.metadata.nodata) == (list(TRANSFORM[:6]), 7)


@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.parametrize("is_geo", [False, True])
def test_our_own_store_without_its_private_folder(tmp_path, zarr_format, is_geo):
    data = picture((4, 30, 40))
    profile = {} if is_geo else {"crs": None, "transform": None}
    original = open_source(write_geotiff(tmp_path / "a.tif", data, alpha="yes", **profile))
    copy_to_store(original, tmp_path / "a.zarr", zarr_format=zarr_format)
    whole = open_source(tmp_path / "a.zarr").metadata
    shutil.rmtree(tmp_path / "a.zarr" / ".crfdask")
    source = open_source(zipped(tmp_path / "a.zarr"))
    assert_windows(source, data[:3])
    np.testing.assert_array_equal(read_all(source, "extra"), data[3:])
    assert source.metadata == whole


def test_a_terapixel_store_opens_and_is_fingerprinted_without_listing_it(tmp_path):
    array = zarr.create_array(
        tmp_path / "a.zarr", shape=(10**6, 10**6), chunks=(512, 512), dtype="u1"
    )
    before = open_source(tmp_path / "a.zarr").fingerprint()
    assert open_source(tmp_path / "a.zarr").fingerprint() == before
    array[1000:1010, 600:610] = 9
    source = open_source(tmp_path / "a.zarr")
    assert source.fingerprint() != before
    assert source.read((), slice(995, 1005), slice(605, 606)).pixels.sum() == 45
    assert open_image(tmp_path / "a.zarr").data.npartitions < 20_000


def test_a_changed_or_corrupt_chunk_is_noticed(tmp_path):
    array = zarr.create_array(tmp_path / "a.zarr", data=picture((64, 64)), chunks=(16, 16))
    before = open_source(tmp_path / "a.zarr").fingerprint()
    array[20:30, 40:45] = 0
    source = open_source(tmp_path / "a.zarr")
    assert source.fingerprint() != before
    (tmp_path / "a.zarr/c/3/3").write_bytes(b"not zstd")
    source.read((), slice(48), ALL)
    with pytest.raises(DamagedInput):
        source.read((), ALL, ALL)
