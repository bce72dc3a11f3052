"""Georeferenced files in and out, as GDAL, rioxarray and rio-cogeo see them."""

import numpy as np
import pytest
import rasterio
import rasterio.shutil
import rioxarray  # noqa: F401
import tifffile
import xarray
from PIL import Image
from rasterio.control import GroundControlPoint
from rasterio.enums import ColorInterp
from rasterio.rpc import RPC
from rio_cogeo import cog_validate

from crfdask import InputError
from crfdask.formats import open_source
from crfdask.formats.export.single_file import check_export, export
from tests.formats.helpers import (
    TRANSFORM,
    assert_windows,
    copy_to_store,
    exported,
    geography,
    picture,
    read_all,
    srgb_profile,
    write_geotiff,
)

RPCS = RPC(
    **{f"{name}_off": 10.5 for name in ("height", "lat", "long", "line", "samp")},
    **{f"{name}_scale": 2.25 for name in ("height", "lat", "long", "line", "samp")},
    **{
        f"{a}_{b}_coeff": np.linspace(1, 20, 20).tolist()
        for a in ("line", "samp")
        for b in ("num", "den")
    },
    err_bias=0.5,
    err_rand=1.5,
)


def assert_same_cog(original, tmp_path):
    warnings = exported(original, tmp_path / "out.tif")
    assert geography(tmp_path / "out.tif") == geography(original)
    assert cog_validate(tmp_path / "out.tif", strict=True, quiet=True)[0]
    assert warnings == []
    assert sorted(path.name for path in tmp_path.glob("*out*")) == ["out.tif", "out.tif.store.zarr"]


@pytest.mark.parametrize(
    ("dtype", "bands", "nodata", "options"),
    [
        ("uint8", 3, 0, {"compress": "lzw", "interleave": "band"}),
        ("uint8", 5, None, {"photometric": "rgb", "compress": "zstd"}),
        ("int8", 1, -128, {}),
        ("int16", 20, -9999, {"tiled": True, "compress": "deflate", "predictor": 2}),
        ("uint32", 1, 2**32 - 1, {"bigtiff": "yes"}),
        ("int64", 1, None, {}),
        ("float32", 2, float("nan"), {"compress": "lerc"}),
        ("float32", 1, -3.4e38, {"compress": "deflate", "predictor": 3}),
        ("float64", 1, -1.7976931348623157e308, {"driver": "COG"}),
    ],
)
def test_geotiff_through_zarr_to_cog(tmp_path, dtype, bands, nodata, options):
    data = picture((bands, 600 if bands == 1 else 60, 530), dtype)
    if nodata is not None:
        data[:, :20, :30] = nodata
    path = write_geotiff(tmp_path / "a.tif", data, nodata=nodata, **options)
    assert_windows(open_source(path), data, count=2)
    assert_same_cog(path, tmp_path)
    with rasterio.open(tmp_path / "out.tif.store.zarr") as store, rasterio.open(path) as original:
        assert (store.crs, store.transform) == (original.crs, TRANSFORM)
        np.testing.assert_equal(store.nodata, original.nodata)
        np.testing.assert_array_equal(store.read(), data)


@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.parametrize(("dtype", "nodata"), [("u2", None), ("i2", -9999), ("f4", -1.5)])
def test_rioxarray_reads_the_store(tmp_path, zarr_format, dtype, nodata):
    data = picture((2, 40, 50), dtype)
    data[:, :5] = nodata or 0
    path = write_geotiff(tmp_path / "a.tif", data, nodata=nodata)
    copy_to_store(path, tmp_path / "a.zarr", zarr_format=zarr_format, filled=data == data[0, 9, 9])
    options = {"consolidated": True, "decode_coords": "all"}
    image = xarray.open_zarr(tmp_path / "a.zarr", **options)["image"]
    assert (image.rio.crs, image.rio.transform()) == ("EPSG:32618", TRANSFORM)
    assert image.rio.encoded_nodata == nodata
    np.testing.assert_array_equal(image, np.where(data == nodata, np.nan, data))
    masks = xarray.open_zarr(tmp_path / "a.zarr" / "masks", **options)
    np.testing.assert_array_equal(masks["filled"], data == data[0, 9, 9])
    assert masks["filled"].rio.transform() == TRANSFORM


def test_band_metadata_profile_and_tags_survive(tmp_path):
    path = write_geotiff(tmp_path / "a.tif", picture((4, 30, 40), "u2"))
    with rasterio.open(path, "r+") as file:
        file.scales, file.offsets = (1e-4, 2e-4, 1, 1), (0, 5, 0, 0)
        file.units, file.descriptions = ("K", "K", "m", "m"), ("blue", "grün & <b>", "red", "nir")
        file.colorinterp = [ColorInterp[name] for name in ("blue", "green", "red", "undefined")]
        file.update_tags(AREA_OR_POINT="Point", SENSOR="OLI", TIFFTAG_COPYRIGHT="someone")
        file.update_tags(2, WAVELENGTH="560", STATISTICS_MEAN="7")
    assert_same_cog(path, tmp_path)
    with rasterio.open(tmp_path / "out.tif") as result:
        assert {"SENSOR": "OLI", "TIFFTAG_COPYRIGHT": "someone"}.items() <= result.tags().items()
        assert result.tags(2) == {"WAVELENGTH": "560"}


def test_a_scanned_map_keeps_its_profile_and_resolution(tmp_path):
    data, profile = picture((30, 40, 3)), srgb_profile()
    tifffile.imwrite(tmp_path / "a.tif", data, iccprofile=profile, resolution=(400, 400))
    (tmp_path / "a.tfw").write_text("2\n0\n0\n-2\n101\n199\n")
    exported(tmp_path / "a.tif", tmp_path / "b.tif")
    with tifffile.TiffFile(tmp_path / "b.tif") as result:
        assert (result.pages[0].iccprofile, result.pages[0].resolution) == (profile, (400, 400))
    assert geography(tmp_path / "b.tif")["transform"] == rasterio.Affine(2, 0, 100, 0, -2, 200)


@pytest.mark.parametrize("kind", ["gcps", "rpcs", "rotated"])
def test_other_georeferencing_survives_a_store(tmp_path, kind):
    points = [
        GroundControlPoint(r, c, 10 + c / 99, 50 - r / 99, 3.5) for r in (0, 30) for c in (0, 40)
    ]
    profile = {
        "gcps": {"gcps": points, "crs": "EPSG:4326", "transform": None},
        "rpcs": {"rpcs": RPCS, "crs": None, "transform": None},
        "rotated": {"transform": TRANSFORM * rasterio.Affine.rotation(20)},
    }[kind]
    path = write_geotiff(tmp_path / "a.tif", picture((1, 30, 40)), **profile)
    assert "rotated transform, GCPs or RPCs" in check_export(open_source(path), "b.zarr")[0]
    assert_same_cog(path, tmp_path)
    again = open_source(tmp_path / "out.tif.store.zarr")
    exported(again, tmp_path / "again.tif")
    assert geography(tmp_path / "again.tif") == geography(path)
    if kind == "gcps":
        image = xarray.open_zarr(tmp_path / "out.tif.store.zarr", decode_coords="all")["image"]
        assert [point.x for point in image.rio.get_gcps()] == [point.x for point in points]


@pytest.mark.parametrize("kind", ["alpha", "grey alpha", "internal", "sidecar"])
def test_masks_and_alpha(tmp_path, kind):
    data = picture((2 if kind == "grey alpha" else 4 if kind == "alpha" else 3, 600, 70))
    valid = picture((600, 70)) > 60
    if "alpha" in kind:
        data[-1] *= valid
        path = write_geotiff(tmp_path / "a.tif", data, alpha="yes")
    else:
        path = write_geotiff(tmp_path / "a.tif", data)
        with (
            rasterio.Env(GDAL_TIFF_INTERNAL_MASK=kind == "internal"),
            rasterio.open(path, "r+") as file,
        ):
            file.write_mask(valid)
    source = open_source(path)
    assert_windows(source, data[: -1 if "alpha" in kind else None], count=2)
    np.testing.assert_array_equal(read_all(source, "masked"), ~valid[None])
    assert_same_cog(path, tmp_path)
    with rasterio.open(tmp_path / "out.tif.store.zarr") as store:
        np.testing.assert_array_equal(store.read(), data)


def test_tiles_that_a_sparse_file_leaves_out_are_nodata(tmp_path):
    data = np.full((1, 64, 64), -7, np.int16)
    data[:, 20:30, 20:30] = 5
    options = {"tiled": True, "blockxsize": 16, "blockysize": 16, "sparse_ok": True}
    path = write_geotiff(tmp_path / "a.tif", data, nodata=-7, **options)
    with tifffile.TiffFile(path) as file:
        assert 0 in file.pages[0].databytecounts
    assert_windows(open_source(path), data)


@pytest.mark.parametrize(
    ("driver", "suffix"),
    [("PNG", "png"), ("JPEG", "jpg"), ("JP2OpenJPEG", "jp2"), ("VRT", "vrt"), ("HFA", "img")],
)
def test_other_georeferenced_formats(tmp_path, driver, suffix):
    original = write_geotiff(tmp_path / "a.tif", picture((3, 40, 50)), nodata=0)
    rasterio.shutil.copy(original, path := tmp_path / f"scène [1].{suffix}", driver=driver)
    exported(path, tmp_path / "b.tif")
    before, after = geography(path), geography(tmp_path / "b.tif")
    assert (after["crs"], after["transform"]) == ("EPSG:32618", TRANSFORM)
    assert after["nodata"] == before["nodata"]
    assert after["pixels"] == before["pixels"] or driver == "JPEG"


def vrt(tmp_path, bands):
    """Write a VRT of (type, nodata, extra XML) bands, each from a file of its own."""
    body, data = "", []
    for number, (dtype, nodata, extra) in enumerate(bands, 1):
        data.append(picture((1, 30, 40), dtype.lower().replace("byte", "u1"), number) % 5)
        write_geotiff(tmp_path / f"{number}.tif", data[-1])
        body += (
            f'<VRTRasterBand dataType="{dtype}" band="{number}"><NoDataValue>{nodata}</NoDataValue>'
            f'{extra}<SimpleSource><SourceFilename relativeToVRT="1">{number}.tif</SourceFilename>'
            "</SimpleSource></VRTRasterBand>"
        )
    head = '<VRTDataset rasterXSize="40" rasterYSize="30"><SRS>EPSG:4326</SRS>'
    (tmp_path / "a.vrt").write_text(f"{head}{body}</VRTDataset>")
    return tmp_path / "a.vrt", np.concatenate(data)


def test_vrt_bands_may_differ_in_type_and_nodata(tmp_path):
    path, data = vrt(tmp_path, [("Byte", 1, ""), ("Int16", 2, "")])
    source = open_source(path)
    assert_windows(source, data)
    masked = data == np.array([1, 2])[:, None, None]
    np.testing.assert_array_equal(read_all(source, "masked"), masked)
    assert "one mask for all bands" in exported(source, tmp_path / "b.tif")[0]
    np.testing.assert_array_equal(
        read_all(open_source(tmp_path / "b.tif.store.zarr"), "masked"), masked
    )
    before = source.fingerprint()
    write_geotiff(tmp_path / "2.tif", data[1:], compress="lzw")
    assert open_source(path).fingerprint() != before
    (tmp_path / "2.tif").unlink()
    with pytest.raises(InputError, match=r"2\.tif, which is missing"):
        open_source(path)


def test_named_categories_are_classes(tmp_path):
    path, _ = vrt(
        tmp_path, [("Byte", 0, "<CategoryNames><Category>water</Category></CategoryNames>")]
    )
    with pytest.raises(InputError, match="classes"):
        open_source(path).check_restorable()


def test_a_grey_palette_is_not_a_class_map(tmp_path):
    path = write_geotiff(tmp_path / "a.tif", data := picture((1, 30, 40)))
    with rasterio.open(path, "r+") as file:
        file.write_colormap(1, {value: (value,) * 3 for value in range(256)})
    open_source(path).check_restorable()
    assert_windows(open_source(path), data)


def test_formats_that_lose_the_georeferencing_say_so(tmp_path):
    path = write_geotiff(tmp_path / "a.tif", data := picture((3, 30, 40)), nodata=0)
    assert "cannot hold the CRS, transform, nodata" in exported(path, tmp_path / "b.png")[0]
    assert "cannot hold the CRS, transform" in exported(path, tmp_path / "b.ome.tif")[0]
    with Image.open(tmp_path / "b.png") as result:
        np.testing.assert_array_equal(result, np.moveaxis(data, 0, -1))


def test_filled_pixels_go_to_a_georeferenced_mask(tmp_path):
    path = write_geotiff(tmp_path / "a.tif", data := picture((3, 30, 40)), nodata=0)
    store = copy_to_store(path, tmp_path / "a.zarr", filled=(filled := data[0] > 200))
    export(store.url, tmp_path / "b.tif")
    with rasterio.open(tmp_path / "b.filled.tif") as mask, rasterio.open(store.url) as image:
        assert (mask.crs, mask.transform, mask.nodata) == (image.crs, TRANSFORM, None)
        np.testing.assert_array_equal(mask.read(), 255 * filled[None])
        assert image.count == 3


def test_cog_overviews_ignore_nodata(tmp_path):
    data = np.where(picture((1, 1100, 64)) > 128, 1000, -9999).astype(np.int16)
    exported(write_geotiff(tmp_path / "a.tif", data, nodata=-9999), tmp_path / "b.tif")
    with rasterio.open(tmp_path / "b.tif", overview_level=0) as overview:
        assert set(np.unique(overview.read())) == {1000, -9999}


@pytest.mark.parametrize(
    "crs",
    [
        "EPSG:4326",
        "EPSG:3035",
        "EPSG:8857",
        "EPSG:4979",
        "EPSG:7415",
        "ESRI:54009",
        "+proj=laea +R=3396190",
    ],
)
def test_any_crs_survives(tmp_path, crs):
    transform = rasterio.Affine(1 / 3600, 0, 5.1, 0, 1 / 7200, 52.3)
    path = write_geotiff(tmp_path / "a.tif", picture((1, 30, 40)), crs=crs, transform=transform)
    assert_same_cog(path, tmp_path)
    with rasterio.open(tmp_path / "out.tif.store.zarr") as store, rasterio.open(path) as original:
        assert store.crs == original.crs
        assert store.transform.almost_equals(transform, 1e-12)


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_a_store_has_overviews_that_lie_where_the_image_does(tmp_path, zarr_format):
    data = np.abs(picture((2, 600, 520), "i2"))
    data[:, :9] = -9999
    path = write_geotiff(tmp_path / "a.tif", data, nodata=-9999)
    copy_to_store(path, tmp_path / "made.zarr", zarr_format=zarr_format, filled=data == 7)
    store = (tmp_path / "made.zarr").rename(tmp_path / "moved.zarr")
    expected = np.ma.masked_equal(data, -9999).reshape(2, 300, 2, 260, 2).mean((2, 4))
    half, quarter = (
        xarray.open_zarr(store / "overviews" / level, decode_coords="all")["image"]
        for level in "12"
    )
    np.testing.assert_allclose(half, expected.filled(np.nan), atol=0.5)
    assert (quarter.rio.crs, quarter.shape) == ("EPSG:32618", (2, 150, 130))
    assert quarter.rio.transform() == TRANSFORM * rasterio.Affine.scale(4)
    assert open_source(store).reduced(100).shape == (2, 150, 130)
    if zarr_format == 2:
        with rasterio.open(store) as file:
            assert file.overviews(2) == [2, 4]
            for level in (half, quarter):
                shown = file.read(out_shape=level.shape, masked=True)
                np.testing.assert_array_equal(shown.astype(float).filled(np.nan), level)
