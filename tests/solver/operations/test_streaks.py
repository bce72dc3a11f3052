import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage
from skimage import data

import crfdask
from benchmarks import damage, sound
from benchmarks.damage import raw_psnr
from benchmarks.streaks import REAL, first_band
from tests.shared_data import DATA, needs_data

WHOLE = data.astronaut().mean(axis=2)
CLEAN = WHOLE[30:286, 100:356]


def slanted(clean, degrees, seed=0):
    rows, columns = np.indices(clean.shape)
    across = columns * np.cos(np.radians(degrees)) + rows * np.sin(np.radians(degrees))
    offsets = np.random.default_rng(seed).normal(0, 10, 2048)
    return damage.striped(clean, "none", seed) + ndimage.map_coordinates(offsets, [across + 1024])


@settings(max_examples=6, deadline=None, derandomize=True)
@given(st.integers(-85, 85).filter(lambda degrees: abs(degrees) > 2), st.integers(0, 99))
def test_streaks_at_any_angle_are_found_named_and_removed(degrees, seed):
    image = slanted(CLEAN, degrees, seed)
    said = str(crfdask.diagnose(image, fix="stripes"))
    assert float(said.split(" at ")[1].split("°")[0]) == pytest.approx(degrees, abs=0.3)
    assert raw_psnr(crfdask.restore(image, fix="stripes"), CLEAN) > raw_psnr(image, CLEAN) + 3.5


@pytest.mark.parametrize(
    ("case", "option", "gain"),
    [("odd-even", "auto", 11), ("curtains", "vertical", 2), ("shadows", "horizontal", 2)],
)
def test_each_kind_of_streak_is_removed(case, option, gain):
    image = damage.streaked(CLEAN, case, 7)
    result = crfdask.restore(image, fix="stripes", stripes=option)
    assert raw_psnr(result, CLEAN) > raw_psnr(image, CLEAN) + gain
    assert result.mean() == pytest.approx(image.mean(), rel=0.01)


def test_a_doubt_suggests_the_direction_and_the_direction_is_obeyed():
    image = damage.striped(CLEAN, "none", 0)
    image[:, :150] = damage.streaked(CLEAN, "curtains", 0)[:, :150]
    (doubt,) = crfdask.diagnose(image, fix="stripes").doubts
    assert "--stripes vertical" in doubt
    assert (crfdask.restore(image, fix="stripes") == image).all()
    result = crfdask.restore(image, fix="stripes", stripes="vertical")
    assert raw_psnr(result, CLEAN) > raw_psnr(image, CLEAN) + 1
    across = crfdask.restore(image, fix="stripes", stripes="horizontal")
    assert raw_psnr(across, CLEAN) < raw_psnr(image, CLEAN) + 0.1


def test_tiles_of_streaks_leave_no_seams():
    image = slanted(np.vstack([WHOLE[:, :256], WHOLE[:, 256:]]), 8)
    whole, tiled = (crfdask.restore(image, fix="stripes", tile=n) for n in (1024, 256))
    assert 0 < np.std(whole - tiled) < 0.03 * np.std(whole - image)


def test_what_nodata_holds_has_no_effect_on_streaks():
    image, hidden = slanted(CLEAN, 20), np.tri(256, k=-120, dtype=bool)
    first, second = (
        crfdask.restore(np.ma.array(np.where(hidden, value, image), mask=hidden), fix="stripes")
        for value in (0, 9999)
    )
    assert (first == second).all()
    assert (second.data[hidden] == 9999).all()
    assert raw_psnr(first[~hidden], CLEAN[~hidden]) > raw_psnr(image, CLEAN) + 3.5


@pytest.mark.parametrize("shape", [(1, 1), (3, 300), (17, 40), (64, 64)])
@pytest.mark.parametrize("scale", [0, 1e-12, 1e12])
def test_a_direction_suits_any_picture(shape, scale):
    image = scale * np.random.default_rng(0).normal(size=shape)
    result = crfdask.restore(image, fix="stripes", stripes=30)
    assert np.std(result - image) <= 0.5 * scale


def test_pixels_that_a_stripe_clipped_are_filled_and_a_saturated_area_stays():
    clean = CLEAN.clip(30, 240)
    clean[100:130, 100:130] = 400
    offsets = np.random.default_rng(0).normal(0, 20, 256)
    image = (damage.striped(clean, "none", 0) + offsets).round().clip(0, 255).astype(np.uint8)
    result, lost = crfdask.restore(image, fix="stripes"), (image == 255) & (clean < 225)
    assert lost.sum() > 200
    assert np.abs(result - clean)[lost].mean() < 0.4 * np.abs(image - clean)[lost].mean()
    assert (result[105:125, 105:125] == 255).all()


def test_a_column_that_is_too_bright_here_and_too_dark_there_is_mended():
    clean = ndimage.gaussian_filter(CLEAN, 2)
    image = clean + np.random.default_rng(0).normal(0, 1, clean.shape)
    image[:, 77] = 2 * image[:, 77] - np.median(image[:, 77])
    assert np.abs(crfdask.restore(image, fix="spots") - clean)[:, 77].mean() < 1.5


def test_the_lines_of_sound_pictures_are_no_streaks():
    pictures = sound.look_alikes() | {"spectrum": damage.lookalike("spectrum", 0)[0]}
    for name, picture in pictures.items():
        turned = ndimage.rotate(picture, 17, reshape=False, mode="reflect")[:256, :256]
        axis = -1 if picture.ndim == 3 else None
        assert not crfdask.diagnose(turned, fix="stripes", channel_axis=axis).found, name


@needs_data
@pytest.mark.parametrize("name", REAL)
def test_real_stripes_are_halved_and_little_else_is_changed(name):
    (degrees, option), image = REAL[name], first_band(DATA / "damaged" / name)
    result = crfdask.restore(image, fix="stripes,spots", stripes=option)
    left, changed = damage.stripe_scores(image, result, degrees)
    assert -3 <= left <= damage.stripe_scores(image, image, degrees)[0] / 2
    assert changed <= 0.1
