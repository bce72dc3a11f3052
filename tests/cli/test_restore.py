"""`restore` from files to files."""

import json

import numpy as np
import pytest
import tifffile
from PIL import Image
from skimage import data

import crfdask
from benchmarks import damage
from tests.jobs.support import corrupt_tile, invoke, pixels_of, summary_of, write_tiff
from tests.reports.helpers import Page


@pytest.fixture
def image():
    clean = data.camera()[:300, 100:420] * 0.8 + 20
    stripes = np.random.default_rng(5).normal(0, 8, 320)
    return (damage.spotted(clean, 0)[0] + stripes).clip(0, 255).astype(np.uint8)


def test_tiles_on_a_cluster_give_what_the_function_gives(tmp_path, image):
    source = write_tiff(tmp_path / "in.tif", image)
    done = summary_of("restore", source, tmp_path / "out.tif", "--tile", 128, "--workers", 2)
    assert [line.split(":")[0] for line in done["measured"]] == ["stripes", "spots", "denoise"]
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "out.tif"), crfdask.restore(image))
    assert (
        np.count_nonzero(tifffile.imread(tmp_path / "out.filled.tif"))
        == done["pixels_filled"]
        > 200
    )


def test_a_resumed_run_gives_the_same_bits(tmp_path, image):
    source, store = write_tiff(tmp_path / "in.tif", image), tmp_path / "out.zarr"
    arguments = "restore", source, store, "--tile", 128, "--preset", "fast"
    summary_of(*arguments)
    before = pixels_of(store)
    next(
        path for path in (store / "0").rglob("*") if path.name.isdigit() and path.is_file()
    ).unlink()
    assert invoke("status", store, "--verify").exit_code == 1
    assert summary_of(*arguments)["tiles_computed"]
    np.testing.assert_array_equal(pixels_of(store), before)


def test_a_damaged_file_still_gives_its_other_tiles(tmp_path, image):
    source = write_tiff(tmp_path / "in.tif", np.tile(image, (2, 2)))
    corrupt_tile(source, 0)
    result = invoke("restore", source, tmp_path / "out.zarr", "--tile", 256, "--json")
    assert result.exit_code == 1
    assert json.loads(result.stdout)["tiles_computed"] >= 4


def test_each_kind_is_a_step(tmp_path, image):
    steps = [{"operation": name} for name in ("stripes", "spots", "denoise")]
    source = write_tiff(tmp_path / "in.tif", image)
    crfdask.run({"input": source, "output": tmp_path / "out.tif", "steps": steps})
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "out.tif"), crfdask.restore(image))


def test_a_sound_file_is_copied_when_there_is_nothing_to_fix(tmp_path):
    source, page = write_tiff(tmp_path / "in.tif", data.brick()), tmp_path / "page.html"
    summary_of("restore", source, tmp_path / "out.png", "--fix", "Stripes", "--report", page)
    np.testing.assert_array_equal(Image.open(tmp_path / "out.png"), data.brick())
    assert Page(page).rows()["Stripes"] == "none found"


def test_infrared_dust_is_fixed_by_default_and_its_mask_suits_inpaint(tmp_path):
    clean = data.coffee()[:200, 100:360]
    picture, infrared = damage.scanned(clean, 1, 0)
    scan, source = np.dstack([picture, infrared]).clip(0, 255).astype(np.uint8), tmp_path / "in.tif"
    tifffile.imwrite(source, scan, photometric="rgb", extrasamples=["unspecified"])
    options = "--alpha", "infrared", "--preset", "fast"
    assert "infrared" in str(
        summary_of("restore", source, tmp_path / "a.tif", *options)["measured"]
    )
    summary_of("inpaint", source, tmp_path / "b.tif", "--mask", tmp_path / "a.filled.tif", *options)
    for name in ("a.tif", "b.tif"):
        result = tifffile.imread(tmp_path / name)
        assert (result[..., 3] == scan[..., 3]).all()
        assert damage.raw_psnr(result[..., :3], clean) > damage.raw_psnr(picture, clean) + 4


def test_inspect_preview_and_report_show_the_findings(tmp_path, image):
    source = write_tiff(tmp_path / "in.tif", image)
    found = summary_of("inspect", source)["findings"]
    assert crfdask.Diagnosis.from_dict(found).found == ("stripes", "spots", "noise")
    assert "vertical, with offsets" in invoke("inspect", source).stdout
    assert invoke("preview", source, tmp_path / "preview.html").exit_code == 0
    summary_of("restore", source, tmp_path / "out.zarr", "--report", tmp_path / "report.html")
    result = crfdask.restore(image)
    for name, when in (("preview.html", "preset=balanced strength=1"), ("report.html", "")):
        page = Page(tmp_path / name)
        assert "vertical" in page.rows()["Stripes"]
        assert "Stripe profile, by column" in page.texts("h3")
        assert page.pictures("What was found")[0][..., 3].any()
        np.testing.assert_array_equal(page.pictures("After", when)[0], result[page.crop_spans()[0]])
    assert Page(tmp_path / "preview.html").texts("code")[0].startswith("crfdask restore ")
