"""An unknown blur, from files to files."""

import numpy as np
import pytest
import tifffile

import crfdask
from benchmarks import blurs
from tests.jobs.support import invoke, pixels_of, summary_of, write_tiff
from tests.reports.helpers import Page
from tests.solver.operations.test_blind import blurred
from tests.solver.pictures import grey, noisy, psnr

CLEAN = grey(128, 256)
IMAGE = blurred("motion:9,60", CLEAN).clip(0, 255).round().astype(np.uint8)


@pytest.fixture
def source(tmp_path):
    return write_tiff(tmp_path / "in.tif", IMAGE)


def test_a_saved_psf_gives_the_same_result_from_a_pipeline(tmp_path, source):
    saved, output = tmp_path / "psf.npy", tmp_path / "out.tif"
    done = summary_of("deblur", source, output, "--preset", "fast", "--save-psf", saved)
    assert done["measured"][0] == f"blur: {crfdask.estimate_psf(IMAGE)}"
    result = tifffile.imread(output)
    assert psnr(result, CLEAN) > psnr(IMAGE, CLEAN) + 4
    for name, psf in (
        ("saved", str(saved)),
        ("auto", "auto"),
        ("given", crfdask.estimate_psf(IMAGE)),
    ):
        step = {"operation": "deblur", "psf": psf, "preset": "fast"}
        crfdask.run(
            {"input": str(source), "output": str(tmp_path / f"{name}.tif"), "steps": [step]}
        )
        np.testing.assert_array_equal(tifffile.imread(tmp_path / f"{name}.tif"), result)


def test_a_resumed_run_takes_the_stored_psf(tmp_path, source, monkeypatch):
    store = tmp_path / "out.zarr"
    arguments = "restore", source, store, "--fix", "blur,noise", "--tile", 128, "--preset", "fast"
    summary_of(*arguments)
    before = pixels_of(store)
    next(p for p in (store / "0").rglob("*") if p.name.isdigit() and p.is_file()).unlink()
    assert invoke("status", store, "--verify").exit_code == 1
    monkeypatch.delattr("crfdask.solver.operations.deblur.blind.choice._estimate")
    assert summary_of(*arguments)["tiles_computed"]
    np.testing.assert_array_equal(pixels_of(store), before)


def test_inspect_tells_how_sharp_it_is_and_saves_only_a_blur(tmp_path, source):
    saved = tmp_path / "psf.npy"
    sharp = write_tiff(tmp_path / "sharp.tif", noisy(CLEAN, 3).astype("f4"))
    said = invoke("inspect", sharp, "--save-psf", saved).output
    assert "Sharp. Its softness is 0." in said and "No PSF was saved" in said and not saved.exists()
    said = invoke("inspect", source, "--save-psf", saved).output
    assert f"Blurred: {crfdask.estimate_psf(IMAGE)}" in said
    np.testing.assert_array_equal(np.load(saved), crfdask.estimate_psf(IMAGE))


@pytest.mark.parametrize(("name", "words"), [("psf.tif", "ends in .npy"), ("old.npy", "exists")])
def test_a_bad_place_for_the_psf_stops_the_run_at_once(tmp_path, source, name, words):
    (tmp_path / "old.npy").touch()
    result = invoke("deblur", source, tmp_path / "out.tif", "--save-psf", tmp_path / name)
    assert result.exit_code == 2 and words in result.output
    assert not (tmp_path / "out.tif").exists()


def test_a_focus_that_varies_is_not_saved_as_one_psf(tmp_path):
    source = write_tiff(tmp_path / "in.tif", blurs.blurred(grey(256, 256), "tilted", 0)[0])
    options = "--preset", "fast", "--save-psf", tmp_path / "psf.npy"
    result = invoke("deblur", source, tmp_path / "out.tif", *options)
    assert "No PSF was saved" in result.output and not (tmp_path / "psf.npy").exists()
    assert (tifffile.imread(tmp_path / "out.tif") != tifffile.imread(source)).any()


def test_the_preview_draws_the_blur_and_shows_it_undone(tmp_path):
    source = write_tiff(tmp_path / "in.tif", IMAGE[:, :128])
    assert not invoke("preview", source, tmp_path / "page.html", "--fix", "blur,noise").exit_code
    page = Page(tmp_path / "page.html")
    (drawn,) = page.pictures("The blur")
    assert np.corrcoef(*np.nonzero(drawn > 128))[0, 1] < -0.8  # It rises to the right.
    assert all("--fix blur,noise" in line for line in page.texts("code"))
    shown = page.pictures("After", "preset=balanced strength=1")[0]
    np.testing.assert_array_equal(shown, crfdask.deblur(IMAGE[:, :128])[page.crop_spans()[0]])
