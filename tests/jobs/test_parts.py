"""Every page of a file comes back, and its other images do on request."""

import errno
import tempfile
from pathlib import Path

import numpy as np
import pytest
import rasterio
import tifffile
import zarr
from hypothesis import example, given, settings
from hypothesis import strategies as st
from PIL import Image, ImageOps, ImageSequence

import crfdask
from crfdask.formats.store.writer import Store
from tests.formats.helpers import TRANSFORM, write_geotiff
from tests.jobs.support import files_of, invoke, summary_of
from tests.ordinary import QUICK, clean, denoise, is_restored, noisy

pytestmark = [
    pytest.mark.usefixtures("in_a_folder"),
    pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning"),
]

PAGE = st.fixed_dictionaries(
    {
        "shape": st.sampled_from([(64, 96), (32, 48), (40, 56)]),
        "kind": st.sampled_from(["grey", "grey", "rgb", "deep", "bilevel"]),
        "compression": st.sampled_from([None, "zlib", "lzw"]),
        "dpi": st.sampled_from([300, 300, 600]),
        "upside_down": st.booleans(),
    }
)
PLAIN = {"shape": (64, 96), "kind": "grey", "compression": None, "dpi": 300, "upside_down": False}


def names_in(folder):
    return sorted(path.name for path in Path(folder).iterdir())


def pixels_of(index, shape, kind, **_):
    grey = noisy(index, shape)
    return {"rgb": np.dstack([grey] * 3), "deep": grey.astype("u2"), "bilevel": grey > 99}.get(
        kind, grey
    )


def write_pages(path, pages, shaped=False):
    for index, page in enumerate(pages):
        pixels = pixels_of(index, **page)
        tifffile.imwrite(
            path,
            pixels[::-1, ::-1] if page["upside_down"] else pixels,
            append=True,
            photometric="rgb" if page["kind"] == "rgb" else "minisblack",
            compression=None if page["kind"] == "bilevel" else page["compression"],
            resolution=(page["dpi"],) * 2,
            extratags=[(274, "H", 1, 3)] * page["upside_down"],
            metadata={} if shaped else None,
        )


def assert_pages(path, pages):
    with Image.open(path) as file:
        assert file.n_frames == len(pages)
        for index, (page, frame) in enumerate(
            zip(pages, ImageSequence.Iterator(file), strict=True)
        ):
            found, given = np.asarray(ImageOps.exif_transpose(frame)), pixels_of(index, **page)
            assert (found.shape, found.dtype) == (given.shape, given.dtype)
            assert frame.info["dpi"] == (page["dpi"],) * 2
            if page["kind"] == "bilevel":
                np.testing.assert_array_equal(found, given)
            else:
                assert (
                    np.abs(np.atleast_3d(found)[..., 0] - clean(index, page["shape"])).mean() < 7.5
                )


@settings(derandomize=True, deadline=None, max_examples=20)
@given(st.lists(PAGE, min_size=1, max_size=3), st.booleans())
@example([PLAIN] * 5, True)
@example([PLAIN | {"compression": "zlib"}, PLAIN] * 2, False)
@example([PLAIN | {"shape": (32, 48)}], False)
@example([PLAIN | {"dpi": 600, "upside_down": True}], False)
def test_any_mix_of_pages_comes_back_whole(pages, shaped):
    with tempfile.TemporaryDirectory(dir=".") as folder:
        write_pages(f"{folder}/in.tif", [PLAIN, *pages], shaped)
        denoise(f"{folder}/in.tif", f"{folder}/out.tif")
        assert_pages(f"{folder}/out.tif", [PLAIN, *pages])
        assert names_in(folder) == ["in.tif", "out.tif"]


MIXED = [PLAIN | {"kind": "bilevel"}, PLAIN | {"kind": "rgb"}, PLAIN | {"shape": (32, 48)}]


def test_pages_that_are_alike_are_a_stack():
    write_pages("in.tif", [PLAIN, PLAIN | {"compression": "lzw"}] * 3, shaped=True)
    assert crfdask.open_image("in.tif").data.shape == (6, 64, 96)
    denoise("in.tif", "out.zarr")
    assert all(is_restored(page, n) for n, page in enumerate(zarr.open_array("out.zarr/0")[...]))
    denoise("in.tif", "one.png", "--series", "4")
    assert is_restored(np.asarray(Image.open("one.png")), 4)


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_a_document_goes_through_a_store(zarr_format):
    write_pages("in.tif", MIXED)
    plan = summary_of("denoise", "in.tif", "out.zarr", *QUICK, "--dry-run")
    assert (plan["tiles_total"], names_in(".")) == (3, ["in.tif"])
    options = ["--zarr-format", zarr_format]
    denoise("in.tif", "out.zarr", *options, "--report", "report.html")
    assert is_restored(zarr.open_group("out.zarr", mode="r")["2/0"][...], 2)
    status = summary_of("status", "out.zarr", "--verify")
    assert (status["state"], status["images_done"], status["faults"]) == ("finished", 3, 0)
    summary_of("export", "out.zarr", "out.tif")
    assert_pages("out.tif", MIXED)
    assert "already finished" in denoise("in.tif", "out.zarr", *options)
    assert "another job" in denoise("in.tif", "out.zarr", *options, "--series", "page 2", status=2)
    denoise("out.zarr", "again.tif", "--strength", "0.1")
    assert_pages("again.tif", MIXED)
    denoise("in.tif", "out.zarr", "--series", "page 3", "--overwrite")
    assert is_restored(zarr.open_array("out.zarr/0")[...], 2)


def test_a_damaged_page_is_repaired():
    write_pages("in.tif", MIXED)
    denoise("in.tif", "out.zarr")
    before = files_of("out.zarr")
    Path("out.zarr/2/0/0/0").write_bytes(b"torn")
    assert "2/0/0/0 is damaged" in invoke("status", "out.zarr", "--verify").stdout
    assert invoke("export", "out.zarr", "out.tif").exit_code == 2
    assert summary_of("denoise", "in.tif", "out.zarr", *QUICK)["tiles_computed"] == 1
    assert files_of("out.zarr") == before


def test_a_stopped_document_continues_at_its_page(monkeypatch):
    write_pages("in.tif", MIXED)
    write = Store.write_tile

    def fill_up(store, *arguments):
        if store.url.endswith("2"):
            raise OSError(errno.ENOSPC, "No space left on device")
        return write(store, *arguments)

    with monkeypatch.context() as patch:
        patch.setattr(Store, "write_tile", fill_up)
        denoise("in.tif", "out.tif", status=1)
    status = summary_of("status", "out.tif")
    assert (status["state"], status["images_done"]) == ("stopped", 2)
    summary = summary_of(
        "denoise", "in.tif", "out.tif", *QUICK, "--overwrite", "--report", "r.html"
    )
    assert (summary["tiles_resumed"], summary["tiles_computed"]) == (2, 1)
    assert_pages("out.tif", MIXED)
    assert "already finished" in denoise("in.tif", "out.tif")


def test_a_png_is_refused_with_a_remedy_that_works():
    write_pages("in.tif", MIXED[1:])
    assert "{series}" in denoise("in.tif", "out.png", status=2)
    assert names_in(".") == ["in.tif"]
    denoise("in.tif", "out-{series}.png")
    assert is_restored(np.asarray(Image.open("out-page-2.png")), 1)
    with pytest.warns(UserWarning, match="2 pages"):
        crfdask.open_image("in.tif")


def test_positions_are_counted_and_restored_on_request():
    with tifffile.TiffWriter("in.ome.tif") as file:
        for index, name in enumerate(["A1", "A2", "B1"]):
            stack = np.stack([noisy(index), noisy(index + 3)])
            file.write(stack, metadata={"axes": "ZYX", "Name": name})
    assert "the 2 left out too with --series all" in denoise("in.ome.tif", "first.zarr")
    denoise("in.ome.tif", "all.ome.tif", "--series", "all")
    with tifffile.TiffFile("all.ome.tif") as file:
        assert [(one.name, one.axes) for one in file.series] == [
            (n, "ZYX") for n in ("A1", "A2", "B1")
        ]
        assert all(is_restored(one.asarray()[1], n + 3) for n, one in enumerate(file.series))


def test_georeferenced_pages_keep_their_places():
    for index, shape in enumerate([(96, 128), (40, 56)]):
        place = {"transform": TRANSFORM @ TRANSFORM.translation(index, 0)}
        write_geotiff("in.tif", noisy(index, shape)[None], **place, APPEND_SUBDATASET=bool(index))
    denoise("in.tif", "out.tif")
    with (
        rasterio.open("GTIFF_DIR:2:in.tif") as given,
        rasterio.open("GTIFF_DIR:2:out.tif") as found,
    ):
        assert (found.crs, found.transform) == (given.crs, given.transform)
        assert is_restored(found.read(1), 1)


@pytest.mark.parametrize("tile", [None, (16, 16)])
def test_a_level_that_does_not_say_so_is_no_page(tile):
    with tifffile.TiffWriter("in.tif") as file:
        for picture in (noisy(), noisy().reshape(48, 2, 64, 2).mean(axis=(1, 3)).astype("u1")):
            file.write(picture, tile=tile, metadata=None)
    denoise("in.tif", "out.png")
    assert is_restored(np.asarray(Image.open("out.png")))
