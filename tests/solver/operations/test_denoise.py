"""Denoising of arrays in memory."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from skimage.restoration import denoise_nl_means

import crfdask
from crfdask import Stage
from tests.solver.pictures import colour, grey, noisy, psnr, rms

PRESETS = ["fast", "balanced", "best", "paper"]
CLEAN = grey()
NOISY = noisy(CLEAN, 20)


@pytest.mark.parametrize("preset", PRESETS)
def test_each_preset_beats_non_local_means_and_the_priors_differ(preset):
    peer = denoise_nl_means(NOISY, patch_size=5, patch_distance=10, h=12, sigma=20)
    gaussian, gsm = (
        crfdask.denoise(NOISY, 20, preset=preset, prior=p) for p in ("gaussian", "gsm")
    )
    assert min(psnr(gaussian, CLEAN), psnr(gsm, CLEAN)) > psnr(peer, CLEAN) + 0.4
    assert rms(gaussian, gsm) > 0.1


def test_slower_presets_are_better():
    scores = [psnr(crfdask.denoise(NOISY, 20, preset=preset), CLEAN) for preset in PRESETS[:3]]
    assert scores == sorted(scores)


def test_colour_gains_over_band_by_band_on_any_axis():
    clean = colour()
    image = noisy(clean, 25)
    joint = crfdask.denoise(image, 25, channel_axis=-1)
    apart = crfdask.denoise(image, 25, channel_axis=-1, independent_channels=True)
    assert psnr(joint, clean) > psnr(apart, clean) + 1
    np.testing.assert_array_equal(apart[..., 1], crfdask.denoise(image[..., 1], 25))
    first = crfdask.denoise(np.moveaxis(image, -1, 0), 25, channel_axis=0)
    np.testing.assert_array_equal(np.moveaxis(first, 0, -1), joint)


def test_a_stack_is_restored_plane_by_plane():
    stack = np.array(
        [[noisy(grey(40, 50), 10, seed + 3 * t) for seed in range(3)] for t in range(2)]
    )
    restored = crfdask.denoise(stack, 10)
    for index in np.ndindex(2, 3):
        np.testing.assert_array_equal(restored[index], crfdask.denoise(stack[index], 10))


@pytest.mark.parametrize(
    ("dtype", "gain", "offset"),
    [
        ("float32", 1 / 255, 0),
        ("float32", 0.01, 2300),
        ("float64", 1e-3, 1e9),
        ("float64", 1e-30, 0),
        ("float64", 1e60, -1e62),
        ("float16", 1, 0),
        ("uint16", 12, 1000),
        (">u2", 12, 1000),
        ("int16", 50, -9000),
        ("int32", 100, -2e9),
        ("uint32", 100, 4e9),
        ("int64", 1e4, -4e18),
        ("uint64", 1e5, 1.8e19),
    ],
)
def test_any_dtype_and_scale_restore_alike(dtype, gain, offset):
    image = (NOISY * gain + offset).astype(dtype)
    untouched = image.copy()
    restored = crfdask.denoise(image, 20 * gain)
    assert restored.dtype == image.dtype
    np.testing.assert_array_equal(image, untouched)
    back = (restored.astype(float) - offset) / gain
    assert psnr(back, CLEAN) == pytest.approx(psnr(crfdask.denoise(NOISY, 20), CLEAN), abs=0.03)


@pytest.mark.parametrize("dtype", ["uint8", "int8"])
def test_integers_are_rounded_and_clipped(dtype):
    limits = np.iinfo(dtype)
    image = np.clip(noisy(CLEAN * 2 - 100, 20) + limits.min, limits.min, limits.max).astype(dtype)
    exact = crfdask.denoise(image.astype("float32"), 20)
    assert exact.min() < limits.min - 0.5 or exact.max() > limits.max + 0.5
    result = crfdask.denoise(image, 20)
    stays_saturated = (image == limits.max) & (result == limits.max)
    assert np.abs(result - np.clip(exact, limits.min, limits.max))[~stays_saturated].max() < 0.501


@pytest.mark.parametrize("preset", PRESETS)
@pytest.mark.parametrize("value", [0.0, 2300.7])
@pytest.mark.parametrize("sigma", [None, 0, 5])
def test_a_flat_image_is_unchanged(preset, value, sigma):
    flat = np.full((40, 30), value, np.float32)
    np.testing.assert_array_equal(crfdask.denoise(flat, sigma, preset=preset), flat)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(1, 30), st.integers(1, 30), st.sampled_from(PRESETS))
def test_tiny_images_lose_noise_too(height, width, preset):
    image = noisy(np.zeros((height, width)), 1)
    restored = crfdask.denoise(image, 1, preset=preset)
    assert restored.shape == image.shape
    assert restored.std() <= image.std() * (0.85 if image.size > 30 else 1.001)


def test_values_that_are_not_finite_stay_and_do_not_spread():
    image = NOISY.astype("float32")
    image[20:60, 30:70] = image[90, 90] = np.nan
    image[5, 100], image[100, 5], image[110, 110] = np.inf, -np.inf, -3.4e38
    bad = ~(np.abs(image) < 1e30)
    restored = crfdask.denoise(image, 20)
    np.testing.assert_array_equal(restored[bad], image[bad])
    assert rms(restored[~bad], CLEAN[~bad]) < 1.05 * rms(
        crfdask.denoise(NOISY, 20)[~bad], CLEAN[~bad]
    )


def test_a_bright_star_does_not_harm_the_faint_sky_round_it():
    clean = CLEAN / 8 + 100
    clean[60:63, 60:63] = 60000
    error = crfdask.denoise(noisy(clean, 2), 2) - clean
    assert rms(error[45:80, 45:80], 0) < 1.6
    assert np.abs(error).max() < 10


def test_masked_pixels_have_no_effect():
    mask = np.zeros(NOISY.shape, bool)
    mask[30:50, 40:90] = True
    low, high = (
        crfdask.denoise(np.ma.array(np.where(mask, v, NOISY), mask=mask), 20) for v in (0, 999)
    )
    np.testing.assert_array_equal(low.mask, mask)
    np.testing.assert_array_equal(low.compressed(), high.compressed())


def test_a_data_array_keeps_its_labels_and_its_nodata():
    pixels = np.clip(noisy(colour(48, 56), 30), 0, 255).astype("uint8")
    image = xr.DataArray(
        pixels, {"x": np.arange(56) * 30.0}, ("y", "x", "band"), "scene", {"_FillValue": 0}
    )
    restored = crfdask.denoise(image, 30, channel_axis="band")
    xr.testing.assert_identical(restored == 0, image == 0)
    assert restored.attrs == image.attrs
    assert rms(restored, pixels) > 10


def test_a_schedule_of_ones_own():
    first = Stage(group=16, variance=5, gain=1.5)
    second = Stage(group=16, variance=1, rematch=False)
    assert psnr(crfdask.denoise(NOISY, 20, preset=[first, second]), CLEAN) > psnr(NOISY, CLEAN) + 6


@pytest.mark.parametrize(
    ("image", "options", "named"),
    [
        (np.zeros((20, 20, 3)), {}, "channel_axis=-1"),
        (np.zeros((40, 40, 6)), {}, "channel_axis=-1"),
        (np.zeros(9), {}, "image"),
        (np.zeros((0, 9)), {}, "image"),
        (np.zeros((9, 9), bool), {}, "1-bit"),
        (np.zeros((9, 9), complex), {}, "amplitude"),
        ("scan.tif", {}, "open_image"),
        (CLEAN, {"channel_axis": 0}, "channel_axis"),
        (CLEAN, {"sigma": -1}, "sigma"),
        (CLEAN, {"sigma": np.nan}, "sigma"),
        (CLEAN, {"sigma": "3"}, "sigma"),
        (CLEAN, {"sigma": [1, 2]}, "sigma"),
        (CLEAN, {"preset": "quick"}, "preset"),
        (CLEAN, {"preset": []}, "preset"),
        (CLEAN, {"preset": [Stage(group=8, variance=1, rematch=False)]}, "rematch"),
        (CLEAN, {"prior": "laplace"}, "prior"),
        (CLEAN, {"halo": -1}, "halo"),
        (CLEAN, {"tile": 0}, "tile"),
        (CLEAN, {"workers": 0}, "workers"),
        (CLEAN, {"strength": -1}, "strength"),
    ],
)
def test_bad_arguments_are_named(image, options, named):
    with pytest.raises(ValueError, match=named):
        crfdask.denoise(image, **options)


@pytest.mark.parametrize("field", [{"window": 20}, {"keep": 9}, {"patch": 2.5}, {"gain": np.nan}])
def test_bad_stages_are_named(field):
    with pytest.raises(ValueError, match=next(iter(field))):
        Stage(group=8, variance=1, **field)
