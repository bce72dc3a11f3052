"""A raw colour mosaic is restored as its four sites."""

import numpy as np
import pytest
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st
from skimage import data

import crfdask
from benchmarks import damage, sound
from benchmarks.damage import raw_psnr
from tests.jobs.support import invoke, summary_of

NOISY, CLEAN = damage.mosaicked(data.astronaut()[:320, 64:384], 0)
HOT = np.random.default_rng(1).random(NOISY.shape) < 0.003


@pytest.mark.parametrize(("top", "left"), list(np.ndindex(2, 2)))
def test_every_order_of_the_colours_is_recognised(top, left):
    image, clean = NOISY[top:, left:], CLEAN[top:, left:]
    assert "raw colour mosaic" in str(crfdask.diagnose(image))
    assert crfdask.estimate_noise(image).sigma == pytest.approx(5, rel=0.08)
    assert raw_psnr(crfdask.restore(image), clean) > raw_psnr(image, clean) + 3.5


def test_hot_pixels_take_after_their_own_colour():
    result = crfdask.restore(NOISY + 150 * HOT, fix="spots")
    assert np.median(np.abs(result - CLEAN)[HOT]) < 5
    assert (result != NOISY)[~HOT].mean() < 1e-3


def test_photon_noise_is_followed():
    counts = np.random.default_rng(0).poisson(CLEAN * 4).astype(np.uint16)
    knots, sigmas = crfdask.estimate_noise(counts).by_intensity()
    np.testing.assert_allclose(np.interp([100, 600], knots, sigmas**2), [100, 600], rtol=0.25)


@settings(max_examples=3, deadline=None, derandomize=True)
@given(st.integers(290, 400), st.integers(0, 3))
def test_tiles_of_any_parity_equal_the_whole(tile, trim):
    image = np.tile(NOISY + 150 * HOT, (3, 1))[trim:, : 96 - trim]
    whole = crfdask.restore(image, preset="fast")
    np.testing.assert_array_equal(crfdask.restore(image, preset="fast", tile=tile), whole)


def test_nothing_else_is_taken_for_a_mosaic():
    grey = data.camera()[:256, :256] + np.random.default_rng(0).normal(0, 3, (256, 256))
    odd = 20 * (np.arange(256) % 2)
    pictures = {"odd columns": grey + odd, "odd rows": grey + odd[:, None], **sound.look_alikes()}
    for name, picture in pictures.items():
        if picture.ndim == 2:
            assert "mosaic" not in str(crfdask.diagnose(picture, fix="stripes")), name


@pytest.mark.usefixtures("in_a_folder")
def test_a_file_runs_with_its_report_and_its_preview():
    image = (NOISY + 150 * HOT + 30).round().astype(np.uint16)[:255, :251]
    tifffile.imwrite("raw.tif", image)
    summary = summary_of("restore", "raw.tif", "out.tif", "--report", "report.html")
    assert summary["pixels_filled"] > 100
    np.testing.assert_array_equal(tifffile.imread("out.tif"), crfdask.restore(image))
    assert invoke("preview", "raw.tif", "page.html").exit_code == 0
    assert "mosaic" in invoke("inspect", "raw.tif").stdout
