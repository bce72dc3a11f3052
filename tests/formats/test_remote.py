"""S3 and HTTP, against moto and a range server on loopback."""

import json
import shutil
import urllib.request
import uuid

import fsspec
import numpy as np
import pytest
import rasterio
import rasterio.shutil
import tifffile
import zarr
from moto.server import ThreadedMotoServer
from PIL import Image

from crfdask import InputError
from crfdask.formats import open_source, throttling
from crfdask.formats.export.single_file import export, read_record
from crfdask.formats.read.staging import stage
from crfdask.formats.store.writer import Store
from tests.formats.helpers import (
    ALL,
    RECORD,
    TRANSFORM,
    assert_windows,
    copy_to_store,
    fill_store,
    picture,
    read_all,
    write_geotiff,
)
from tests.s3 import forget_s3_connections


@pytest.fixture(scope="module")
def endpoint():
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    url = f"http://127.0.0.1:{server.get_host_and_port()[1]}"
    with pytest.MonkeyPatch.context() as patch:
        for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"):
            patch.setenv(name, "testing")
        patch.setenv("AWS_ENDPOINT_URL", url)
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        forget_s3_connections()
        yield url
        forget_s3_connections()
    server.stop()


@pytest.fixture
def bucket(endpoint):
    name = uuid.uuid4().hex
    urllib.request.urlopen(urllib.request.Request(f"{endpoint}/{name}", method="PUT")).close()
    return f"s3://{name}"


def write_samples(folder):
    """Write one image in each kind of file, and return it with their names."""
    data = picture((3, 70, 90))
    last = np.moveaxis(data, 0, -1)
    write_geotiff(folder / "geo é [1].tif", data, nodata=0, compress="deflate")
    rasterio.shutil.copy(folder / "geo é [1].tif", folder / "geo.vrt", driver="VRT")
    lossless = {"reversible": "yes", "quality": 100}
    rasterio.shutil.copy(folder / "geo.vrt", folder / "geo.jp2", driver="JP2OpenJPEG", **lossless)
    tifffile.imwrite(folder / "raw.tif", last)
    Image.fromarray(last).save(folder / "a.png")
    np.save(folder / "a.npy", last)
    zarr.create_array(folder / "a.zarr", data=last, chunks=(32, 32, 3), shards=(64, 64, 3))
    shutil.make_archive(folder / "a.zarr", "zip", folder / "a.zarr")
    copy_to_store(folder / "a.png", folder / "ours.zarr")
    shutil.copytree(folder / "ours.zarr", folder / "ome", ignore=shutil.ignore_patterns(".crfdask"))
    return data, [path.name for path in sorted(folder.iterdir()) if path.suffix != ".xml"]


@pytest.mark.parametrize("protocol", ["http", "s3"])
def test_every_format_from_a_url(tmp_path, request, protocol):
    data, names = write_samples(tmp_path)
    if protocol == "s3":
        root, system = request.getfixturevalue("bucket"), fsspec.filesystem("s3")
        for path in (path for path in tmp_path.rglob("*") if path.is_file()):
            system.pipe_file(f"{root}/{path.relative_to(tmp_path)}", path.read_bytes())
    else:
        root = request.getfixturevalue("web").url
    for name in names:
        source = open_source(f"{root}/{name}")
        assert_windows(source, data, count=1)
        assert source.fingerprint() == open_source(f"{root}/{name}").fingerprint()
        assert source.metadata.transform == (list(TRANSFORM[:6]) if "geo" in name else None)
    with pytest.raises(InputError, match="does not exist"):
        open_source(f"{root}/absent.tif")


@pytest.mark.parametrize("options", [{"tile": (128, 128), "compression": "zlib"}, {}])
def test_a_window_fetches_a_small_part_of_a_tiff(tmp_path, web, options):
    tifffile.imwrite(tmp_path / "a.tif", data := picture((2500, 2500)), **options)
    window = open_source(f"{web.url}/a.tif").read((), slice(1000, 1100), slice(700, 900))
    np.testing.assert_array_equal(window.pixels[0], data[1000:1100, 700:900])
    assert web.sent < data.nbytes / 6


@pytest.mark.parametrize("name", ["geo é [1].tif", "geo.jp2", "a.png", "a.zarr", "ours.zarr"])
def test_a_passing_failure_is_not_damage_and_shows_no_credentials(tmp_path, web, name, monkeypatch):
    monkeypatch.setattr(throttling, "ATTEMPTS", 2)
    data, _ = write_samples(tmp_path)
    query = "" if name.endswith("zarr") else "?token=hunter2"
    url = f"{web.url.replace('//', '//user:hunter2@')}/{urllib.parse.quote(name)}{query}"
    source = open_source(url)
    assert "hunter2" not in json.dumps([source.describe(), source.fingerprint()])
    web.status = 503
    with pytest.raises(OSError, match="503") as caught:
        source.read((), ALL, ALL)
    assert "hunter2" not in str(caught.value)
    with pytest.raises(InputError, match="503") as caught:
        open_source(url)
    assert "hunter2" not in str(caught.value)
    web.status = None
    np.testing.assert_array_equal(read_all(source), data)


def test_a_server_without_ranges_is_named(tmp_path, web):
    tifffile.imwrite(tmp_path / "a.tif", picture((50, 50)))
    web.ranges = False
    with pytest.raises(InputError, match="range requests"):
        open_source(f"{web.url}/a.tif")


@pytest.mark.filterwarnings("ignore:Object at")
@pytest.mark.parametrize("zarr_format", [2, 3])
def test_a_store_and_an_export_on_s3(tmp_path, bucket, everything_is_huge, zarr_format):
    Image.fromarray(data := picture((300, 200))).save(tmp_path / "a.png")
    source, url = open_source(tmp_path / "a.png"), f"{bucket}/out [1]/a.zarr"
    assert Store.state(url) == "absent"
    Store.create(url, source, zarr_format=zarr_format, tile=128, record={})
    assert (Store.state(url), Store.state(f"{bucket}/out [1]")) == ("unfinished", "foreign")
    store = Store.open(url)
    fill_store(store, stage(source, f"{url}/.crfdask/stage"))
    store.finish(RECORD)
    assert Store.state(url) == "finished"
    np.testing.assert_array_equal(zarr.open_group(url, mode="r")["0"], data)
    export(url, f"{bucket}/b.tif")
    assert read_record(f"{bucket}/b.tif") == RECORD
    with fsspec.open(f"{bucket}/b.tif") as file:
        np.testing.assert_array_equal(tifffile.imread(file), data)
    store.unfinish()
    assert Store.state(url) == "unfinished"
