import numpy as np
import pytest
from PIL import Image, ImageDraw
from skimage import data

import crfdask
from benchmarks import damage
from benchmarks.damage import raw_psnr
from crfdask.solver.operations.spots import detect, predict

CLEAN = data.astronaut().mean(axis=2)[30:286, 100:356]
NOISY = damage.striped(CLEAN, "none", 0)


def mended(image):
    return crfdask.restore(image, fix="spots")


def test_hot_and_dead_pixels_go_and_the_others_keep_their_values():
    image, bad = damage.spotted(CLEAN, 0)
    result = mended(image)
    assert (result != image)[bad].mean() > 0.85
    assert (result != image)[~bad].mean() < 5e-4
    assert raw_psnr(result, CLEAN) > raw_psnr(NOISY, CLEAN) - 0.4


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_quick_tests_rule_out_no_spot(monkeypatch, dtype):
    plane = (damage.spotted(CLEAN, 0)[0] + damage.tracked(CLEAN, 0) - NOISY).round().astype(dtype)
    plane[100:102, 100:102] += 500
    plane[np.random.default_rng(0).random(plane.shape) < 0.01] = np.nan

    def found():
        search = detect.SpotSearch(plane, 2)
        return [*search.spots(2), *search.spots(8), search.glows(12)]

    quickly = found()
    monkeypatch.setattr(detect.SpotSearch, "_passes", lambda _, at, *__: np.ones(len(at[0]), bool))
    for quick, slow in zip(quickly, found(), strict=True):
        assert len(slow) > 20
        np.testing.assert_array_equal(quick, slow)


def test_a_prediction_changes_only_with_the_pixels_that_it_is_said_to_depend_on():
    before, (rows, columns) = NOISY[:40, :40], np.indices((40, 40)).reshape(2, -1)
    is_changed = np.zeros(before.shape, bool)
    is_changed[[1, 25], [2, 25]] = True
    first, second = (
        predict.predict(x, rows, columns, 5) for x in (before, before + 90 * is_changed)
    )
    differs = np.not_equal(first, second).any(axis=0)
    np.testing.assert_array_equal(differs, predict.depends_on(is_changed, rows, columns))


@pytest.mark.parametrize("turn", [np.asarray, np.transpose])
@pytest.mark.parametrize("value", [0, 255])
def test_dead_lines_are_filled(turn, value):
    image = NOISY.clip(1, 254).astype(np.uint8)
    image[:, [40, 131, 132]] = value
    assert "40, 131, 132" in str(crfdask.diagnose(turn(image)))
    assert raw_psnr(turn(mended(turn(image))), CLEAN) > 33


@pytest.mark.parametrize("width", [1.0, 1.3])
def test_stars_stay_among_hot_pixels_and_cosmic_rays(width):
    stars, _, places = damage.puncta(200, 0, width)
    image, hit = stars.copy(), np.zeros(stars.shape, bool)
    hit[32:250:64, 32:250:32] = True
    for step in range(4):
        hit[64 + step : 250 : 64, 31 + step : 250 : 64] = True
    image[hit] += 400
    result = mended(image)
    assert result[hit].max() < 30
    assert (result[*places.T] == stars[*places.T]).all()


def test_a_pixel_too_faint_for_one_plane_is_found_in_a_stack():
    stack = np.random.default_rng(0).normal(100, 5, (15, 96, 96))
    stack[:, 20, 30] += 22
    assert (mended(stack[0]) == stack[0]).all()
    assert np.argwhere((mended(stack) != stack).any(axis=0)).tolist() == [[20, 30]]


def thin_print():
    page = Image.new("L", (256, 256), 200)
    pen = ImageDraw.Draw(page)
    pen.fontmode = "1"
    pen.multiline_text((4, 4), "Focal plane 1 of 5, Channel 7\n" * 16, 0)
    return np.asarray(page)


def dither():
    return np.asarray(Image.fromarray(data.camera()).convert("1").convert("L"))


def ships():
    sea = np.full((256, 256), 50.0)
    sea[20::40, 20::40] = 500
    return damage.speckled(sea, 4, 0)


@pytest.mark.parametrize("make", [thin_print, dither, ships])
def test_sharp_things_that_belong_to_the_picture_stay(make):
    assert crfdask.diagnose(make(), fix="spots").found == ()
