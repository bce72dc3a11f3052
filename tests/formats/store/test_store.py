"""The output store, as zarr-python, ngff-zarr and ome-zarr-models see it."""

import json
import pickle
import zlib

import imagecodecs
import ngff_zarr
import numpy as np
import pytest
import tifffile
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from ome_zarr_models import open_ome_zarr
from PIL import Image

from crfdask import InputError, __version__
from crfdask.formats import DamagedInput, Window, location, open_source
from crfdask.formats.export.single_file import check_export, export
from crfdask.formats.store.chunks import chunk_and_unit
from crfdask.formats.store.pyramid import halve
from crfdask.formats.store.writer import Store
from tests.formats.helpers import ALL, RECORD, copy_to_store, fill_store, picture, read_all

pytestmark = pytest.mark.filterwarnings("ignore:Object at")


def array_source(tmp_path, data, axes=None):
    np.save(tmp_path / "a.npy", data)
    return open_source(tmp_path / "a.npy", axes=axes)


def contents(folder):
    return {str(p.relative_to(folder)): p.read_bytes() for p in folder.rglob("*") if p.is_file()}


@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.parametrize(
    ("axes", "shape", "stored", "order"),
    [
        ("YX", (700, 530), "yx", (0, 1)),
        ("YXS", (300, 280, 3), "cyx", (2, 0, 1)),
        ("ZCTYX", (2, 3, 2, 20, 270), "tczyx", (2, 1, 0, 3, 4)),
        ("QQYX", (2, 3, 20, 30), "tzyx", (0, 1, 2, 3)),
        ("TRYX", (3, 2, 20, 30), "tzyx", (0, 1, 2, 3)),
    ],
)
def test_valid_ome_zarr(tmp_path, zarr_format, axes, shape, stored, order):
    data = picture(shape, "u2")
    source = array_source(tmp_path, data, axes)
    filled = picture(source.shape[-2:]) > 250
    store = copy_to_store(source, tmp_path / "a.zarr", filled, zarr_format=zarr_format)
    group = zarr.open_group(store.url, mode="r")
    model = open_ome_zarr(group)
    assert (type(model).__name__, model.ome_zarr_version) == ("Image", f"0.{zarr_format + 2}")
    assert model.labels is not None
    assert (group["0"].shards is not None) == (zarr_format == 3)
    images = ngff_zarr.from_ngff_zarr(store.url).images
    assert "".join(images[0].dims) == stored
    np.testing.assert_array_equal(images[0].data, data.transpose(order))
    assert max(images[-1].data.shape[-2:]) <= 256
    assert [image.scale["x"] for image in images] == [2**level for level in range(store.levels)]
    assert (group["labels/filled/0"][:] == filled).all()
    stamped = group.attrs["crfdask"]
    assert (stamped["format_version"], stamped["version"], stamped["record"]) == (
        2,
        __version__,
        RECORD,
    )
    assert open_source(store.url).metadata.history == [RECORD]


def test_more_axes_than_ome_zarr_has(tmp_path):
    data = picture((2, 3, 2, 2, 10, 12))
    source = array_source(tmp_path, data, "TRZCYX")
    assert "stored as tczyx" in check_export(source, "a.zarr")[0]
    store = copy_to_store(source, tmp_path / "a.zarr")
    open_ome_zarr(group := zarr.open_group(store.url, mode="r"))
    np.testing.assert_array_equal(group["0"], data.swapaxes(2, 3).reshape(6, 2, 2, 10, 12))
    np.testing.assert_array_equal(read_all(open_source(store.url)), data)
    export(store.url, tmp_path / "b.tif")
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "b.tif"), data)


@settings(max_examples=25, derandomize=True, deadline=None, database=None)
@given(
    size=st.tuples(st.integers(1, 1300), st.integers(1, 600)),
    tile=st.sampled_from([None, 100, 128, 333, 640, 1031, 1536]),
    zarr_format=st.sampled_from([2, 3]),
    dtype=st.sampled_from(["u1", "i2", "f4", "u8"]),
)
def test_any_size_and_tile(tmp_path_factory, size, tile, zarr_format, dtype):
    folder, data = tmp_path_factory.mktemp("store"), picture(size, dtype)
    source = array_source(folder, data)
    store = Store.create(folder / "a.zarr", source, zarr_format=zarr_format, tile=tile, record={})
    checksums = fill_store(pickle.loads(pickle.dumps(store)), source, tile)
    written = {k: zlib.crc32(v) for k, v in contents(folder / "a.zarr").items() if k[0] != "."}
    assert checksums == written
    store.finish({})
    for level in range(store.levels):
        np.testing.assert_array_equal(zarr.open_array(folder / "a.zarr" / str(level)), data)
        data = halve(data)


@given(st.integers(1, 20_000), st.sampled_from([2, 3]))
@settings(derandomize=True, deadline=None, database=None)
def test_tiles_own_whole_chunks(tile, zarr_format):
    chunk, unit = chunk_and_unit(tile, zarr_format)
    assert tile % unit == unit % chunk == 0


def test_a_tile_that_splits_a_chunk_is_refused(tmp_path):
    source = array_source(tmp_path, picture((300, 300)))
    store = Store.create(tmp_path / "a.zarr", source, tile=128, record={})
    for rows in (slice(0, 100), slice(100, 256)):
        with pytest.raises(ValueError, match="whole chunks"):
            store.write_tile((), rows, ALL, source.read((), rows, ALL))


@pytest.mark.parametrize("dtype", ["u1", "i1", "i2", "u4", "i8", "u8", "f2", "f4"])
def test_halving_is_the_mean_of_the_valid_pixels(dtype):
    data, masked = picture((9, 11), dtype), picture((9, 11)) > 128
    data[:2, :2] = (np.finfo if data.dtype.kind == "f" else np.iinfo)(dtype).max
    for mask in (None, masked):
        result = halve(data, mask)
        assert result.dtype == data.dtype
        for row, column in np.ndindex(5, 6):
            cell = np.s_[2 * row : 2 * row + 2, 2 * column : 2 * column + 2]
            valid = (data[cell] if mask is None else data[cell][~mask[cell]]).ravel().tolist()
            expected = sum(valid) / len(valid) if valid else data[cell][0, 0].item()
            tolerance = {"rel": 2e-3} if data.dtype.kind == "f" else {"abs": 0.5, "rel": 1e-12}
            assert result[row, column].item() == pytest.approx(expected, **tolerance)


def test_halving_neither_spreads_nor_invents_nodata():
    assert halve(np.array([[-1, 1, 0, 0, 0, 8]] * 2, np.int16), nodata=0).tolist() == [[-1, 0, 8]]
    result = halve(np.array([[np.nan, 2, np.nan, np.nan]] * 2, np.float32))
    np.testing.assert_array_equal(result, [[2, np.nan]])


def test_transparent_pixels_do_not_colour_the_pyramid(tmp_path):
    opaque = picture((600, 40)) > 128
    data = np.where(opaque[..., None], [10, 20, 30, 255], [250, 250, 250, 0]).astype(np.uint8)
    Image.fromarray(data).save(tmp_path / "a.png")
    store = copy_to_store(tmp_path / "a.png", tmp_path / "a.zarr")
    for level in ("1", "2"):
        small = zarr.open_group(store.url, mode="r")[level][:]
        assert (small[:3, small[3] > 0].T == [10, 20, 30]).all()


def test_a_filled_pixel_is_no_longer_transparent(tmp_path):
    Image.fromarray(np.zeros((8, 8, 2), np.uint8)).save(tmp_path / "a.png")
    store = copy_to_store(tmp_path / "a.png", tmp_path / "a.zarr", filled=np.eye(8, dtype=bool))
    np.testing.assert_array_equal(read_all(open_source(store.url), "extra")[0], 255 * np.eye(8))


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_only_a_finished_store_opens(tmp_path, zarr_format):
    source, url = array_source(tmp_path, picture((300, 40))), tmp_path / "a.zarr"
    assert Store.state(url) == "absent"
    (url / ".crfdask").mkdir(parents=True)
    assert Store.state(url) == "empty"
    store = Store.create(url, source, zarr_format=zarr_format, record={"step": 1})
    fill_store(store, source)
    for _ in range(2):
        assert (Store.state(url), Store.open(url).finished) == ("unfinished", False)
        for path in (url, url / "0"):
            with pytest.raises(FileNotFoundError):
                zarr.open(path, mode="r")
        for use in (open_source, lambda path: export(path, tmp_path / "b.tif")):
            with pytest.raises(InputError, match="unfinished"):
                use(url)
        store.finish({"step": 2})
        assert (Store.state(url), Store.open(url).record) == ("finished", {"step": 2})
        store.unfinish()


def test_a_death_at_any_write_leaves_a_store_that_can_be_finished(tmp_path, monkeypatch):
    source = array_source(tmp_path, picture((300, 20)))
    copy_to_store(source, tmp_path / "clean.zarr")
    clean = contents(tmp_path / "clean.zarr")
    for fatal in range(len(clean) + 1):
        url, survived = tmp_path / f"{fatal}.zarr", iter(range(fatal))

        def replace(partial, path, survived=survived, rename=location.writing.Path.replace):
            next(survived)
            rename(partial, path)

        with monkeypatch.context() as patch, pytest.raises(StopIteration):
            patch.setattr(location.writing.Path, "replace", replace)
            # A killed process cannot tidy up.
            patch.setattr(location.writing.Path, "unlink", lambda *_, **__: None)
            copy_to_store(source, url)
        assert Store.state(url) == ("unfinished" if fatal else "empty")
        store = Store.open(url) if fatal else Store.create(url, source, record=RECORD)
        fill_store(store, source)
        store.finish(RECORD)
        assert contents(url) == clean


def test_what_others_wrote_is_foreign(tmp_path):
    source = array_source(tmp_path, picture((20, 20)))
    ours = zarr.open_group(copy_to_store(source, tmp_path / "a.zarr").url, mode="r")
    zarr.create_group(tmp_path / "copy.zarr", attributes=dict(ours.attrs))
    for path in (tmp_path / "copy.zarr", tmp_path / "a.npy", tmp_path):
        assert Store.state(path) == "foreign"
        with pytest.raises(InputError, match="already exists"):
            Store.create(path, source, record={})


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_one_flipped_bit_or_a_lost_chunk_is_noticed(tmp_path, zarr_format):
    store = copy_to_store(
        array_source(tmp_path, picture((90, 90))), tmp_path / "a.zarr", zarr_format=zarr_format
    )
    chunk = tmp_path / "a.zarr" / ("0/0/0" if zarr_format == 2 else "0/c/0/0")
    data = bytearray(chunk.read_bytes())
    data[1000] ^= 1
    chunk.write_bytes(data)
    with pytest.raises(RuntimeError, match=r"checksum|blosc"):
        zarr.open_group(store.url, mode="r")["0"][:]
    with pytest.raises(DamagedInput, match=r"checksum|blosc"):
        read_all(open_source(store.url))
    chunk.unlink()
    with pytest.raises(DamagedInput, match="missing"):
        export(store.url, tmp_path / "b.tif")
    assert not list(tmp_path.glob("*b.tif*"))


def test_a_newer_format_is_refused(tmp_path):
    copy_to_store(array_source(tmp_path, picture((9, 9))), tmp_path / "a.zarr")
    (tmp_path / "a.zarr/.crfdask/store.json").write_text(json.dumps({"format_version": 99}))
    with pytest.raises(InputError, match=r"format version 99.*Upgrade"):
        open_source(tmp_path / "a.zarr")


def test_a_terapixel_store_starts_as_one_small_file(tmp_path):
    zarr.create_array(tmp_path / "in.zarr", shape=(10**6, 10**6), chunks=(512, 512), dtype="u1")
    store = Store.create(tmp_path / "a.zarr", open_source(tmp_path / "in.zarr"), record={})
    assert [len(data) < 1000 for data in contents(tmp_path / "a.zarr").values()] == [True]
    blocks = store.pyramid_blocks(1)
    ends = [span.stop for span in blocks[-1][1:]]
    assert (store.levels, len(blocks), ends) == (13, 245**2, [500_000, 500_000])
    corner = slice(999_936, 10**6)
    assert list(store.write_tile((), corner, corner, Window(picture((1, 64, 64))))) == [
        "0/1953/1953"
    ]


def test_zarr_2_is_compressed_as_java_reads_it_and_shows_damage(tmp_path):
    np.save(tmp_path / "in.npy", pixels := picture((40, 50), "u2"))
    copy_to_store(tmp_path / "in.npy", tmp_path / "a.zarr")
    described = json.loads((tmp_path / "a.zarr/0/.zarray").read_text())
    assert described["compressor"]["id"] == "blosc"
    chunk = bytearray((tmp_path / "a.zarr/0/0/0").read_bytes())
    assert imagecodecs.blosc_decode(chunk) == pixels.tobytes()
    chunk[len(chunk) // 2] ^= 1
    (tmp_path / "a.zarr/0/0/0").write_bytes(chunk)
    with pytest.raises(RuntimeError):
        zarr.open_array(tmp_path / "a.zarr/0", mode="r")[...]
