"""Whatever raster GDAL opens is read, and an unknown file is not called damaged."""

import json
import os
from pathlib import Path

import pytest
import rasterio
import rasterio.shutil
import tifffile
import zarr

from tests.formats.helpers import TRANSFORM, write_geotiff
from tests.ordinary import denoise, is_restored, noisy

pytestmark = [
    pytest.mark.usefixtures("in_a_folder"),
    pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning"),
]
RASTERS = {"a.img": "ENVI", "a.dat": "ENVI", "a": "ENVI", "a.bil": "EHdr", "a.gpkg": "GPKG"}
RASTERS |= {"a.asc": "AAIGrid", "a.nc": "netCDF", "b.img": "HFA", "a.sdat": "SAGA", "a.ers": "ERS"}


def write_raster(name, driver, index=0, **options):
    write_geotiff("draft.tif", noisy(index)[None].astype("f4"), nodata=-9999)
    rasterio.shutil.copy("draft.tif", name, driver=driver, **options)


@pytest.mark.parametrize("name", RASTERS)
def test_a_raster_is_restored_in_its_place(name):
    write_raster(name, RASTERS[name])
    denoise(name, "out.tif")
    with rasterio.open("out.tif") as file:
        assert (file.crs.to_epsg(), file.transform) == (32618, TRANSFORM)
        assert is_restored(file.read(1))


def test_the_tables_of_a_container_are_series():
    for index, table in enumerate(["SPRING", "AUTUMN"]):
        write_raster("a.gpkg", "GPKG", index, raster_table=table, append_subdataset=bool(index))
    assert "the 1 left out" in denoise("a.gpkg", "first.tif")
    denoise("a.gpkg", "{series}.tif", "--series", "all")
    assert is_restored(tifffile.imread("AUTUMN.tif"), 1)


def test_a_raw_raster_that_was_cut_is_damaged():
    write_raster("a.img", "ENVI")
    os.truncate("a.img", 30_000)
    assert "truncated" in denoise("a.img", "out.tif", status=2)


@pytest.mark.parametrize("name", ["a.img", "a.bmp", "a.czi", "a.zarr"])
def test_an_unknown_file_is_not_called_damaged(name):
    if name == "a.zarr":
        zarr.create_array(name, data=noisy(), zarr_format=2)
        described = json.loads(Path(name, ".zarray").read_text())
        Path(name, ".zarray").write_text(json.dumps(described | {"compressor": {"id": "novel"}}))
    else:
        Path(name).write_bytes(b"ZISRAWFILE" + noisy().tobytes())
    message = denoise(name, "out.tif", status=2)
    assert "damaged" not in message.replace(str(Path.cwd()), "") and "onvert it" in message


def test_a_description_of_a_server_is_not_opened():
    Path("a.xml").write_text('<GDAL_WMS><Service name="TMS"></Service></GDAL_WMS>')
    message = denoise("a.xml", "out.tif", status=2)
    assert "not an image" in message and "GDAL says" not in message
