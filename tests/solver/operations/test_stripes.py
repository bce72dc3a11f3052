import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from skimage import data

import crfdask
from benchmarks import damage, sound
from benchmarks.damage import raw_psnr

CLEAN = data.astronaut().mean(axis=2)[30:286, 100:356]


@pytest.mark.parametrize("turned", [False, True])
@pytest.mark.parametrize(
    ("case", "least", "words"),
    [
        ("offset", 32.5, "offsets"),
        ("gain", 32.5, "gains"),
        ("banding", 33.3, "every 16"),
        ("drift", 30.5, "offsets"),
    ],
)
def test_each_kind_is_found_in_either_direction(case, least, words, turned):
    turn = np.transpose if turned else np.asarray
    image = turn(damage.striped(CLEAN, case, 0))
    said = str(crfdask.diagnose(image, fix="stripes"))
    assert words in said
    assert ("horizontal" in said) == (turned != (case == "banding")) != ("vertical" in said)
    result = crfdask.restore(image, fix="stripes")
    assert raw_psnr(turn(result), CLEAN) > least
    assert result.mean() == pytest.approx(image.mean(), abs=0.1)


def test_a_band_without_stripes_keeps_its_values():
    image = np.array([damage.striped(CLEAN, case, 1) for case in ("none", "offset")])
    result = crfdask.restore(image, fix="stripes", channel_axis=0)
    assert (result[0] == image[0]).all()
    assert raw_psnr(result[1], CLEAN) > 32.5


def test_what_nodata_holds_has_no_effect():
    image, hidden = damage.striped(CLEAN, "gain", 2), np.tri(256, k=-120, dtype=bool)
    results = [
        crfdask.restore(np.ma.array(np.where(hidden, value, image), mask=hidden), fix="stripes")
        for value in (0, 9999)
    ]
    assert (results[0] == results[1]).all()
    assert (results[1].data[hidden] == 9999).all()
    assert raw_psnr(results[0][~hidden], CLEAN[~hidden]) > 32


def test_stripes_that_differ_from_plane_to_plane_are_removed():
    stack = np.array([damage.striped(CLEAN, "offset", seed) for seed in range(8)])
    assert raw_psnr(crfdask.restore(stack, fix="stripes"), CLEAN) > raw_psnr(stack, CLEAN) + 4


@settings(max_examples=6, deadline=None, derandomize=True)
@given(st.sampled_from(damage.STRIPES[2:]), st.integers(150, 300), st.integers(0, 99))
def test_tiles_leave_no_seams(case, tile, seed):
    clean = data.astronaut().mean(axis=2)
    image = damage.striped(clean, case, seed) + damage.spotted(clean, seed)[0] - clean
    whole = crfdask.restore(image, fix="stripes,spots")
    assert (whole != image).mean() > 0.9
    np.testing.assert_array_equal(crfdask.restore(image, fix="stripes,spots", tile=tile), whole)


def test_fences_cloth_print_and_stars_are_left_alone():
    for name, picture in sound.look_alikes().items():
        axis = -1 if picture.ndim == 3 else None
        result = crfdask.restore(picture, fix=["stripes", "spots"], channel_axis=axis)
        assert raw_psnr(result, picture) >= 45, name
