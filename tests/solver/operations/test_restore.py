import json

import dask.array as da
import numpy as np
import pytest
from skimage import data

import crfdask
from benchmarks import damage

CLEAN = data.camera()[60:252, 150:342].astype(float)
DAMAGED = damage.spotted(CLEAN, 0)[0] + np.random.default_rng(5).normal(0, 8, 192)


def test_with_only_noise_it_gives_what_denoise_gives():
    noisy = damage.striped(CLEAN, "none", 0)
    assert crfdask.diagnose(noisy).found == ("noise",)
    np.testing.assert_array_equal(crfdask.restore(noisy), crfdask.denoise(noisy))


def test_all_kinds_are_mended_together_and_lazily():
    result = crfdask.restore(DAMAGED)
    assert damage.raw_psnr(result, CLEAN) > damage.raw_psnr(crfdask.denoise(DAMAGED), CLEAN) + 6
    np.testing.assert_array_equal(crfdask.restore(da.from_array(DAMAGED, 100)).compute(), result)


def test_findings_go_to_json_and_back():
    found = crfdask.diagnose(DAMAGED)
    assert found.found == ("stripes", "spots", "noise")
    assert crfdask.Diagnosis.from_dict(json.loads(json.dumps(found.to_dict()))) == found


@pytest.mark.parametrize("shape", [(1, 1), (1, 70), (70, 2), (9, 9), (30, 400), (6, 26, 26)])
@pytest.mark.parametrize("value", [0, 7, np.nan, "noise"])
def test_small_and_blank_images_pass(shape, value):
    is_noise = value == "noise"
    image = np.random.default_rng(0).normal(size=shape) if is_noise else np.full(shape, value * 1.0)
    result = crfdask.restore(image, fix="screen,stripes,spots,dust,noise", preset="fast")
    assert np.isfinite(result).all() if is_noise else np.array_equal(result, image, equal_nan=True)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"fix": "haze"}, "stripes"),
        ({"fix": []}, "fix must name"),
        ({"sensitivity": 2}, "need dust"),
        ({"fix": "dust", "sensitivity": 0}, "above 0"),
        ({"infrared": np.zeros((3, 3))}, "shape"),
    ],
)
def test_bad_options_are_named(options, words):
    with pytest.raises(crfdask.InputError, match=words):
        crfdask.restore(DAMAGED, **options)
