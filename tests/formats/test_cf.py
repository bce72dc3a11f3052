"""CF's grid mappings and consolidated metadata, in other programs' stores and in ours."""

import shutil

import numpy as np
import pyproj
import pytest
import rasterio
import rioxarray  # noqa: F401
import xarray
import zarr

from crfdask import InputError
from crfdask.formats import open_source
from tests.formats.helpers import copy_to_store, picture, read_all, write_geotiff

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata", "ignore:Object at")
UTM = pyproj.CRS(32618).to_cf()
PARAMETERS = {key: value for key, value in UTM.items() if key != "crs_wkt"}
X, Y = 500_015 + 30.0 * np.arange(30), 4_199_985 - 30.0 * np.arange(20)


def write_scene(path, stated="crs", mapping=UTM, unit="m", size=1, zarr_format=2):
    variables = {"a": (("y", "x"), picture((20, 30)), {"grid_mapping": stated})}
    variables |= {"crs": ((), 0, mapping), "wgs84": ((), 0, pyproj.CRS(4326).to_cf())}
    grid = {name: (name, at / size, {"units": unit}) for name, at in (("x", X), ("y", Y))}
    xarray.Dataset(variables, grid).to_zarr(path, zarr_format=zarr_format)
    return path


@pytest.mark.parametrize(
    "options",
    [
        {"stated": "crs: x y"},
        {"stated": "wgs84: lat lon crs: x y"},
        {"mapping": PARAMETERS},
        {"mapping": PARAMETERS | {"false_easting": 500}, "unit": "km", "size": 1000},
    ],
)
def test_each_form_of_grid_mapping_places_the_image(tmp_path, options):
    source = open_source(write_scene(tmp_path / "a.zarr", **options))
    assert source.metadata.transform == pytest.approx([30, 0, 500_000, 0, -30, 4_200_000])
    assert not source.unread
    copy_to_store(source, tmp_path / "b.zarr")
    with rasterio.open(tmp_path / "b.zarr") as result:
        to_utm = pyproj.Transformer.from_crs(result.crs, 32618)
        assert to_utm.transform(*result.xy(3, 7)) == pytest.approx((X[7], Y[3]), abs=1e-3)


def test_a_satellites_packed_scan_angles_become_metres(tmp_path):
    height = 35_786_023.0
    mapping = {"grid_mapping_name": "geostationary", "sweep_angle_axis": "x"}
    mapping |= {"perspective_point_height": height, "longitude_of_projection_origin": -75.0}
    root = zarr.open_group(write_scene(tmp_path / "a.zarr", mapping=mapping, unit="rad"))
    for name in "xy":
        root[name][:] = np.arange(root[name].size)
        root[name].attrs.update(scale_factor=1e-4, add_offset=0.01)
    metadata = open_source(tmp_path / "a.zarr").metadata
    assert "Geostationary" in metadata.crs
    assert metadata.transform[:3] == pytest.approx([1e-4 * height, 0, 0.00995 * height])


@pytest.mark.parametrize(
    "options",
    [
        {"stated": "gone"},
        {"stated": "wgs84: lat lon"},
        {"mapping": {"grid_mapping_name": "healpix"}},
        {"mapping": {"grid_mapping_name": "lambert_conformal_conic"}},
        {"mapping": PARAMETERS, "unit": "furlong"},
    ],
)
def test_a_grid_mapping_that_gives_no_crs_is_named(tmp_path, options):
    source = open_source(write_scene(tmp_path / "a.zarr", **options))
    assert source.metadata.crs is None
    assert "the CRS of the grid mapping" in source.unread[0]


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_stale_consolidated_metadata_is_only_a_table_of_contents(tmp_path, zarr_format):
    path = write_scene(tmp_path / "a.zarr", zarr_format=zarr_format)
    zarr.open_array(path / "a").append(picture((5, 30)))
    zarr.open_array(path / "y").append(Y[-5:] - 150)
    zarr.open_array(path / "crs").attrs["crs_wkt"] = pyproj.CRS(32619).to_wkt()
    assert zarr.open_consolidated(path)["a"].shape == (20, 30)
    for source in (open_source(path), open_source(path / "a")):
        np.testing.assert_array_equal(read_all(source)[0], zarr.open_array(path / "a"))
        assert "zone 19N" in source.metadata.crs
    shutil.rmtree(path / "a")
    with pytest.raises(InputError, match="lists the array 'a', which is not there"):
        open_source(path)


@pytest.mark.parametrize(
    ("code", "name", "units"),
    [
        (32618, "transverse_mercator", ("m", "m")),
        (4326, "latitude_longitude", ("degrees_east", "degrees_north")),
        (2263, "lambert_conformal_conic", ("0.3048006096",) * 2),
    ],
)
def test_our_store_states_its_crs_in_the_words_of_cf(tmp_path, code, name, units):
    path = write_geotiff(tmp_path / "a.tif", picture((1, 20, 30)), crs=f"EPSG:{code}")
    copy_to_store(path, tmp_path / "a.zarr")
    image = xarray.open_zarr(tmp_path / "a.zarr", decode_coords="all")["image"]
    assert image.x.units.startswith(units[0]) and image.y.units.startswith(units[1])
    assert (image.spatial_ref.grid_mapping_name, image.rio.crs) == (name, f"EPSG:{code}")


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_our_consolidated_metadata_holds_every_level(tmp_path, zarr_format):
    path, store = (
        write_geotiff(tmp_path / "a.tif", data := picture((1, 600, 40))),
        tmp_path / "a.zarr",
    )
    copy_to_store(path, store, zarr_format=zarr_format, filled=data == 7)

    def members(consolidated):
        root = zarr.open_group(store, mode="r", use_consolidated=consolidated)
        found = root.members(max_depth=None)
        return {
            name: (getattr(node, "shape", None), dict(node.attrs))
            for name, node in found
            if "masks" not in name
        }

    assert members(True) == members(False)
    assert members(True)["overviews/2/image"][0] == (150, 10)
    half = xarray.open_zarr(store, group="overviews/1", consolidated=True, decode_coords="all")
    assert (half["image"].shape, half["image"].rio.crs) == ((300, 20), "EPSG:32618")
    np.testing.assert_allclose(half["image"], data.reshape(300, 2, 20, 2).mean((1, 3)), atol=0.5)
    if zarr_format == 2:
        with rasterio.open(store) as file:
            assert (file.shape, file.overviews(1)) == ((600, 40), [2, 4])
    shutil.rmtree(store / ".crfdask")
    assert open_source(store).series_names == ("image",)
