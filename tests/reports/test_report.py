import json

import numpy as np
import pytest
import tifffile
import zarr

import crfdask as library
from crfdask.formats import open_source
from crfdask.jobs.job_input import JobInput
from crfdask.reports import finished
from crfdask.reports.draw import overview
from crfdask.reports.report import write_report
from tests.reports.helpers import Page, crfdask, noisy, save_geotiff, save_png

FAST = ("--preset", "fast")


def report(operation, image, output, *options):
    page = image.with_name("report.html")
    crfdask(operation, image, image.with_name(output), *FAST, "--report", page, *options)
    return Page(page)


@pytest.mark.parametrize("output", ["out.zarr", "out.tif", "out.ome.tif", "out.png"])
def test_the_pictures_are_the_input_and_the_output(tmp_path, output):
    pixels = np.dstack([noisy(50, 70, seed=seed) for seed in range(3)])
    page = report("denoise", save_png(tmp_path / "a.png", pixels), output, "--sigma", 10)
    restored = library.denoise(pixels, 10, preset="fast", channel_axis=-1)
    np.testing.assert_array_equal(page.pictures("Before")[0], pixels)
    np.testing.assert_array_equal(page.pictures("After")[0], restored)
    np.testing.assert_array_equal(page.pictures("The whole image")[0], restored)
    rows = page.rows()
    assert rows["Preset"].startswith("fast")
    assert rows["Noise"] == "White noise, sigma 10."
    assert rows["Tiles"] == "1 in all, 1 computed in this run"
    assert "tiles" in rows["Of which"]


def test_a_few_filled_pixels_are_found_and_marked(tmp_path):
    pixels, mask = noisy(40, 900), np.zeros((40, 900), np.uint8)
    pixels[10:13, 800:820] = mask[10:13, 800:820] = 255
    mask_file = save_png(tmp_path / "mask.png", mask)
    page = report("inpaint", save_png(tmp_path / "a.png", pixels), "out.zarr", "--mask", mask_file)
    span, difference = page.crop_spans()[0], page.pictures("Before minus after")[0]
    assert mask[span].any()
    np.testing.assert_array_equal(np.ptp(difference, axis=-1) > 0, mask[span] > 0)
    np.testing.assert_array_equal(page.pictures("Before")[0], pixels[span])
    assert page.rows()["Filled"].startswith("60 pixels")


def test_each_step_of_a_pipeline_has_its_settings(tmp_path):
    pixels = noisy(48, 48)
    pixels[20:22] = 0
    save_png(tmp_path / "a.png", pixels)
    steps = [
        {"operation": "inpaint", "missing": 0, "preset": "fast"},
        {"operation": "denoise", "preset": "fast"},
    ]
    job = {"input": str(tmp_path / "a.png"), "output": str(tmp_path / "out.zarr"), "steps": steps}
    page = Page(write_report(library.run(job), tmp_path / "report.html"))
    assert {"Settings: inpaint", "Settings: denoise"} <= set(page.texts("h2"))
    np.testing.assert_array_equal(page.pictures("Before")[0][..., 1] == 0, pixels == 0)
    assert page.pictures("After")[0].min() > 0


def test_warnings_are_shown_and_nodata_survives_a_format_without_it(tmp_path):
    pixels = noisy(60, 60)
    pixels[:15] = 0
    image = save_geotiff(tmp_path / "a.tif", pixels[None], nodata=0)
    page = report("deblur", image, "out.png", "--psf", "disk:1", "--sigma", 10)
    assert any("PNG cannot hold" in warning for warning in page.texts("li"))
    np.testing.assert_array_equal(page.pictures("After")[0][..., 1] == 0, pixels == 0)
    assert page.rows()["Blur"] == "A kernel of 3×3 pixels"


@pytest.mark.parametrize("is_georeferenced", [False, True])
def test_a_plane_is_found_again_in_a_tiff(tmp_path, is_georeferenced):
    stack = np.random.default_rng(0).normal(100, 2, (3, 2, 40, 40)).astype(np.float32)
    stack[1] += [noisy(40, 40), noisy(40, 40).T]
    image = tmp_path / "stack.tif"
    tifffile.imwrite(image, stack, imagej=True, metadata={"axes": "TCYX"})
    if is_georeferenced:
        xarray = pytest.importorskip("xarray")
        pytest.importorskip("rioxarray")
        image, coordinates = tmp_path / "cube.zarr", {"y": -np.arange(40.0), "x": np.arange(40.0)}
        cube = xarray.DataArray(stack, coordinates, ("time", "band", "y", "x"), "image")
        cube.rio.write_crs(32618).to_dataset().to_zarr(image, zarr_format=2)
    page = report("denoise", image, "out.tif", "--sigma", 2, "--independent-channels")
    assert (open_source(tmp_path / "out.tif").shape == (6, 40, 40)) == is_georeferenced
    assert "plane 1, rows" in page.source
    before, after = (page.pictures(name)[0].astype(float) for name in ("Before", "After"))
    assert np.corrcoef(after[..., 1].ravel(), stack[1, 0].ravel())[0, 1] > 0.95
    assert 0 < np.abs(before - after).mean() < 4


def test_a_report_replaces_only_its_own_kind(tmp_path):
    image, page = save_png(tmp_path / "a.png", noisy(40, 40)), tmp_path / "report.html"
    run = ("denoise", image, tmp_path / "out.zarr", *FAST, "--report", page)
    page.write_text("mine")
    assert "--overwrite" in crfdask(*run, status=2).stderr
    assert page.read_text() == "mine"
    assert not (tmp_path / "out.zarr").exists()
    crfdask(*run, "--overwrite")
    first = page.read_text()
    # A run with nothing to do keeps the report that has the real timings.
    summary = json.loads(crfdask(*run, "--json").stdout)
    assert page.read_text() == first
    crfdask("denoise", image, tmp_path / "other.zarr", "--report", page, status=2)
    later = write_report({"jobs": [summary]}, tmp_path / "later.html")
    assert Page(later).rows()["Tiles"] == "1 in all, 1 written by an earlier run"
    with pytest.raises(library.InputError, match="not a finished output"):
        write_report(summary | {"output": str(image)}, tmp_path / "none.html")


def test_too_large_an_output_gets_a_coarse_overview(tmp_path, monkeypatch):
    monkeypatch.setattr(finished, "OVERVIEW_VALUES", 1000)
    pixels = np.repeat([[60, 200]], 128, axis=0).repeat(64, axis=1).astype(np.uint8)
    page = report("denoise", save_png(tmp_path / "a.png", pixels), "out.tif")
    assert "coarsely sampled" in page.source
    np.testing.assert_array_equal(page.pictures("The whole image")[0], [[60, 60, 200, 200]] * 4)


def test_an_overview_is_the_mean_of_cells_read_in_bounded_windows(
    tmp_path, monkeypatch, windows_read
):
    monkeypatch.setattr(overview, "_WINDOW_VALUES", 50_000)
    pixels = np.random.default_rng(0).random((300, 1920)).astype(np.float32)
    pixels[::3, ::2], pixels[:3, :3] = np.nan, np.nan
    zarr.create_array(tmp_path / "a.zarr", data=pixels, chunks=(100, 100))
    (small,) = overview.shrink(JobInput(open_source(tmp_path / "a.zarr")), (), [0])
    expected = np.ma.masked_invalid(pixels).reshape(100, 3, 640, 3).mean(axis=(1, 3))
    np.testing.assert_allclose(small, expected.filled(np.nan), rtol=1e-5)
    assert max(windows_read) <= 50_000


def test_probing_a_terapixel_plane_keeps_to_its_budget(terapixel, windows_read):
    small = overview.probe(JobInput(open_source(terapixel)), (), [0], budget=100 * 512**2)
    assert small.shape == (1, 10, 10)
    assert len(windows_read) == 100
