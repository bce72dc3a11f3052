"""The noise model as data: saved, edited, shared between bands, and laid out for the solver."""

import json

import numpy as np
import pytest
from scipy import fft, ndimage

from crfdask import InputError, NoiseModel
from crfdask.solver.noise import relative_power, relative_variance, resolve_noise
from crfdask.solver.noise.whitening import box_mean, design_whitening, filtered

SHOT = [[0, 0.5], [100, 2]]


def blurred_noise(widths, side=512):
    white = np.random.default_rng(0).standard_normal((side, side))
    noise = ndimage.gaussian_filter(white, widths)
    noise /= noise.std()
    blocks = fft.dctn(noise.reshape(-1, 8, side // 8, 8), axes=(1, 3), norm="ortho")
    return noise, np.mean(blocks**2, axis=(0, 2))


def test_a_saved_model_comes_back_equal():
    model = NoiseModel([1, 2, 3], [SHOT] * 3, [blurred_noise(1, 64)[1]] * 3, opponent=True)
    assert NoiseModel.from_dict(json.loads(json.dumps(model.to_dict()))) == model


def test_a_file_needs_only_its_sigmas():
    model = NoiseModel.from_dict({"format_version": 1, "band_sigmas": [3, 4]})
    assert model.sigma == pytest.approx(12.5**0.5)
    assert model.describe() == "white noise, sigma 3.536 (3 to 4 by band)"


@pytest.mark.parametrize(
    ("edit", "named"),
    [
        ({"format_version": 2}, "newer"),
        ({"format_version": "1"}, "format_version"),
        ({"band_sigmas": []}, "band_sigmas"),
        ({"band_sigmas": 3}, "band_sigmas"),
        ({"band_sigmas": [-1]}, "band_sigmas"),
        ({"band_sigmas": ["3"]}, "band_sigmas"),
        ({"band_sigmas": [float("nan")]}, "band_sigmas"),
        ({"curves": None}, "curves"),
        ({"curves": [SHOT, SHOT]}, "curves"),
        ({"curves": [SHOT[::-1]]}, "rising"),
        ({"curves": [[[0, 1], [2]]]}, "pairs"),
        ({"spectra": [[[1] * 8] * 7]}, "spectra"),
        ({"spectra": [[[0] * 8] * 8]}, "spectra"),
        ({"opponent": True}, "three bands"),
        ({"opponent": "no"}, "true or false"),
        ({"sigma": 3}, "'sigma'"),
    ],
)
def test_a_bad_edit_is_named(edit, named):
    with pytest.raises(InputError, match=named):
        NoiseModel.from_dict({"format_version": 1, "band_sigmas": [3], **edit})


@pytest.mark.parametrize("values", [[], {}, None, {"tiles_total": 4}])
def test_other_json_is_not_a_model(values):
    with pytest.raises(InputError, match="not a noise model"):
        NoiseModel.from_dict(values)


def test_one_band_serves_all_but_two_do_not_serve_three():
    model = NoiseModel([2], [SHOT])
    assert resolve_noise(model, 3).band(2) == model
    with pytest.raises(InputError, match="2 bands, but the image has 3"):
        resolve_noise([1, 2], 3)


def test_the_variance_follows_the_curve_and_goes_on_rising():
    clean = np.array([[[np.nan, -50, 0, 50, 100, 200]]])
    variance = relative_variance(NoiseModel([2], [SHOT]), (clean - 7) / 2, [7], [2])
    np.testing.assert_allclose(variance.ravel(), [0.25, 0.25, 0.25, 2.125, 4, 7.75], rtol=1e-5)


def test_plots_and_words_are_in_the_units_of_the_image():
    model = NoiseModel([2], [[[1e-7, 0.5], [100, 2]]], [blurred_noise(0.7)[1]])
    np.testing.assert_allclose(model.by_intensity()[1], [1, 4])
    frequencies, amplitude = model.by_frequency()
    assert (frequencies[0], frequencies[-1]) == (0, 0.5)
    assert amplitude[0] > 1 > amplitude[-1]
    assert model.describe().startswith("correlated noise, sigma 2,")
    assert model.describe().endswith("from 1 at 0 to 4 at 100")


def test_the_power_on_an_fft_grid_matches_the_periodogram():
    noise, spectrum = blurred_noise((0.6, 0.4))
    (power,) = relative_power(NoiseModel([1], (), [spectrum]), noise.shape)
    ratio = np.abs(fft.rfft2(noise, norm="ortho")) ** 2 / power
    by_region = ratio[:, :256].reshape(8, 64, 4, 64).mean(axis=(1, 3))
    np.testing.assert_allclose(by_region, 1, rtol=0.25)


@pytest.mark.parametrize("widths", [0.6, 1, (0, 1)])
def test_whitening_removes_correlation_and_is_undone(widths):
    noise, spectrum = blurred_noise(widths)
    whitening = design_whitening(spectrum)
    white = filtered(noise, whitening.forward)

    def correlation(plane):
        return np.corrcoef(plane[:, 1:].ravel(), plane[:, :-1].ravel())[0, 1]

    assert abs(correlation(white)) < correlation(noise) - 0.25
    assert np.std(filtered(white, whitening.backward) - noise) < 0.02


def test_the_filter_kernel_agrees_with_scipy():
    plane = np.random.default_rng(0).random((17, 41), np.float32)
    np.testing.assert_allclose(box_mean(plane, 16), ndimage.uniform_filter(plane, 33), rtol=1e-5)


def test_a_plane_smaller_than_the_filter_keeps_its_level():
    np.testing.assert_allclose(box_mean(np.full((3, 5), 7, np.float32), 16), 7, rtol=1e-5)
