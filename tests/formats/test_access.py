"""What is absent, what is forbidden, and what stands beside a remote image."""

import dataclasses
import json
import shutil

import fsspec
import numpy as np
import pytest
import rasterio
import rioxarray  # noqa: F401
import xarray
import zarr
from PIL import Image

from crfdask import InputError
from crfdask.formats import location, open_source, throttling
from crfdask.jobs.parts import restore_file
from crfdask.jobs.spec.pipeline import _expand
from tests.formats.helpers import TRANSFORM, copy_to_store, picture, read_all
from tests.jobs.support import noisy_picture, pixels_of, quick_job
from tests.s3 import Front, throttled_s3

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")
QUERY = "?sig=hunter2%2B/"


@pytest.fixture
def front(web, monkeypatch):
    monkeypatch.setattr(throttling, "ATTEMPTS", 1)
    with Front(web.url) as front:
        yield front


@pytest.fixture(scope="module")
def s3():
    with throttled_s3() as front:
        yield front


def signed(front):
    front.rule, front.absent = lambda _, path: None if path.endswith(QUERY) else 403, 403


def answer(front, ending, status):
    front.rule = lambda _, path: status if path.endswith(ending) else None


def write_scene(path, zarr_format=2):
    """Write a georeferenced group whose first chunk is all fill value, and so is not stored."""
    data = picture((20, 30))
    data[:10] = 0
    x, y = TRANSFORM.c + 30 * (np.arange(30) + 0.5), TRANSFORM.f - 30 * (np.arange(20) + 0.5)
    scene = xarray.DataArray(data, {"y": y, "x": x}, name="é [1]").rio.write_crs(32618)
    scene.encoding["chunks"] = (10, 30)
    scene.to_dataset().to_zarr(path, zarr_format=zarr_format)
    (path / "é [1]" / ("0.0" if zarr_format == 2 else "c/0/0")).unlink(missing_ok=True)
    return data


def write_map(folder, name, world):
    Image.fromarray(picture((40, 40))).save(folder / name)
    (folder / world).write_text("2\r\n0.25\r\n0.5\r\n-2\r\n101\r\n199\r\n")
    wkt = rasterio.CRS.from_epsg(32633).to_wkt(version="WKT1_ESRI")
    (folder / name).with_suffix(".prj").write_text(wkt)


def assert_is_scene(url, data):
    source = open_source(url)
    np.testing.assert_array_equal(read_all(source)[0], data)
    assert source.metadata.transform == list(TRANSFORM[:6])
    assert rasterio.CRS.from_wkt(source.metadata.crs) == "EPSG:32618"
    assert "hunter2" not in json.dumps([source.describe(), source.fingerprint()])
    return source


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_a_foreign_store_behind_a_signature_until_it_expires(tmp_path, front, zarr_format):
    data = write_scene(tmp_path / "a.zarr", zarr_format)
    signed(front)
    assert_is_scene(f"{front.url}/a.zarr/%C3%A9%20%5B1%5D{QUERY}", data)
    source = assert_is_scene(f"{front.url}/a.zarr/{QUERY}", data)
    answer(front, "", 403)
    with pytest.raises(PermissionError) as caught:
        read_all(source)
    assert "hunter2" not in str(caught.value)
    with pytest.raises(InputError, match=r"403.*your access"):
        open_source(source.path)


def test_a_foreign_store_in_a_bucket_that_may_not_be_listed(tmp_path, s3, monkeypatch):
    data, system = write_scene(tmp_path / "a"), fsspec.filesystem("s3")
    for path in (path for path in (tmp_path / "a").rglob("*") if path.is_file()):
        system.pipe_file(f"{s3.bucket}/[x]{path.relative_to(tmp_path)}", path.read_bytes())
    monkeypatch.setattr(s3, "absent", 403)
    monkeypatch.setattr(s3, "rule", lambda _, path: 403 if "list-type" in path else None)
    url = f"{s3.bucket}/[x]a"
    assert _expand(url, tmp_path) == [url]
    assert_is_scene(url, data)


def test_a_key_with_brackets_is_tried_literally_first(tmp_path, s3):
    for key in ("a[1].tif", "a1.tif", "b1.tif", "c[1].zarr/zarr.json", "c1.zarr/zarr.json"):
        location.write_bytes(f"{s3.bucket}/{key}", b"x", "")
    for pattern, key in {"a[1].tif": "", "b[1].tif": "b1.tif", "c[1].zarr": ""}.items():
        assert _expand(f"{s3.bucket}/{pattern}", tmp_path) == [f"{s3.bucket}/{key or pattern}"]


def test_a_forbidden_chunk_is_not_taken_for_an_empty_one(tmp_path, front):
    zarr.create_array(tmp_path / "a.zarr", data=picture((20, 30)), chunks=(10, 30))
    answer(front, "c/1/0", 403)
    with pytest.raises(PermissionError):
        read_all(open_source(f"{front.url}/a.zarr"))


@pytest.mark.parametrize(
    ("name", "failing"),
    [
        ("a.zarr/é [1]", "a.zarr/.zgroup"),
        ("a.zarr/é [1]", "spatial_ref/.zattrs"),
        ("ours.zarr", "store.json"),
        ("ours.zarr", "parts.json"),
        *(("a.png", ending) for ending in (".pgw", ".prj", ".aux.xml", ".msk")),
    ],
)
def test_only_not_found_means_absent(tmp_path, front, name, failing):
    write_scene(tmp_path / "a.zarr")
    write_map(tmp_path, "a.png", "a.pgw")
    copy_to_store(tmp_path / "a.png", tmp_path / "ours.zarr")
    answer(front, failing, 503)
    with pytest.raises(InputError, match=r"503\)\. Try again"):
        open_source(f"{front.url}/{name}")


@pytest.mark.parametrize(
    ("name", "world", "query"),
    [
        ("a.png", "a.pgw", ""),
        ("a.tif", "a.tfw", QUERY),
        ("a.JPG", "a.JGW", ""),
        ("a.jp2", "a.j2w", ""),
    ],
)
def test_a_world_file_places_a_remote_image_as_it_does_a_local_one(
    tmp_path, front, name, world, query
):
    write_map(tmp_path, name, world)
    if query:
        signed(front)
    local, remote = open_source(tmp_path / name), open_source(f"{front.url}/{name}{query}")
    assert (
        remote.metadata.transform == local.metadata.transform == [2, 0.5, 99.75, 0.25, -2, 199.875]
    )
    assert remote.metadata.crs == local.metadata.crs
    assert rasterio.CRS.from_wkt(remote.metadata.crs) == "EPSG:32633"
    # Stored runs have only this world file in their fingerprint, and must still resume.
    assert remote.reader.files[1:] == [f"{front.url}/a.pgw"] * (name == "a.png")


@pytest.mark.parametrize(
    ("name", "world", "orientation", "is_remote"),
    [
        ("a.jpg", "a.jgw", 3, True),
        ("a.jpg", "a.jgw", 6, True),
        ("a.tif", "a.tfw", 2, True),
        ("a.JPG", "a.JGW", 3, False),
    ],
)
def test_a_run_that_began_without_the_world_file_goes_on_upright(
    tmp_path, web, name, world, orientation, is_remote
):
    write_map(tmp_path, name, world)
    (exif := Image.Exif())[274] = orientation
    Image.fromarray(noisy_picture(48, 80)).save(tmp_path / name, exif=exif)
    out = tmp_path / "out.zarr"
    job = quick_job(f"{web.url}/{name}" if is_remote else tmp_path / name, out)
    restore_file(dataclasses.replace(job, in_part=True))
    begun = pixels_of(out)
    upright = read_all(open_source(shutil.copy(tmp_path / name, tmp_path / "alone")))
    assert np.corrcoef(begun.ravel(), upright.ravel())[0, 1] > 0.8
    (out / ".zgroup").unlink()
    (out / ".zmetadata").unlink(missing_ok=True)
    (out / ".crfdask/marks/0/0/0").unlink()
    assert restore_file(job)["tiles_computed"] == 1
    np.testing.assert_array_equal(pixels_of(out), begun)
    restore_file(dataclasses.replace(job, overwrite=True))
    assert open_source(out).metadata.is_georeferenced


def test_a_signature_for_one_file_opens_it(tmp_path, front):
    write_map(tmp_path, "a.png", "a.pgw")
    for status in (400, 403):
        front.rule = lambda _, path, status=status: None if path == f"/a.png{QUERY}" else status
        assert read_all(open_source(f"{front.url}/a.png{QUERY}")).shape == (1, 40, 40)
