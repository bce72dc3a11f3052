"""What the estimate finds, in noise whose model is known."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from scipy import ndimage

import crfdask
from benchmarks.noise_bed import camera, correlated, picture, speckle, white


def estimate(bands):
    return crfdask.estimate_noise(bands, channel_axis=0)


def sigma_at(model, intensities, band=0):
    knots, sigmas = model.by_intensity(band)
    return np.sqrt(np.interp(intensities, knots, sigmas**2))


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.mark.parametrize("name", ["camera", "brick", "astronaut", "coffee"])
@pytest.mark.parametrize("sigma", [5, 25, 75])
def test_white_noise_is_found_white(name, sigma, rng):
    model = estimate(white(sigma)(picture(name), rng))
    assert model.sigma == pytest.approx(sigma, rel=0.07)
    assert not model.spectra


@pytest.mark.parametrize("name", ["gravel", "grass", "immunohistochemistry"])
def test_texture_is_not_taken_for_correlated_noise(name, rng):
    model = estimate(white(20)(picture(name), rng))
    assert model.sigma == pytest.approx(20, rel=0.12)
    assert not model.spectra


def test_shot_noise_grows_with_the_root_and_speckle_in_proportion(rng):
    clean, levels = picture("camera"), np.array([30, 100, 200])
    shot = estimate(rng.poisson(clean / 4) * 4)
    np.testing.assert_allclose(sigma_at(shot, levels), 2 * np.sqrt(levels), rtol=0.1)
    np.testing.assert_allclose(
        sigma_at(estimate(speckle(25)(clean, rng)), levels), levels / 5, 0.12
    )


def test_a_few_bright_cells_on_a_dark_field_get_their_own_level(rng):
    spots = ndimage.gaussian_filter(rng.standard_normal((512, 512)), 12)
    clean = 0.5 + 200 * ndimage.gaussian_filter((spots > np.quantile(spots, 0.96)) * 1.0, 2)
    model = crfdask.estimate_noise(rng.poisson(clean).astype(np.uint16))
    np.testing.assert_allclose(sigma_at(model, [0.5, 200]), np.sqrt([0.5, 200]), rtol=0.15)


def test_the_direction_of_correlation_is_found(rng):
    model = estimate(correlated(15, 0, 1)(picture("camera"), rng))
    (spectrum,) = np.array(model.spectra)
    assert model.sigma == pytest.approx(15, rel=0.1)
    assert spectrum[6, 0] > 20 * spectrum[0, 6]


def test_only_a_camera_shares_noise_between_colours(rng):
    clean = picture("astronaut")
    assert estimate(camera(150)(clean, rng)).opponent
    assert not estimate(correlated(10, 0.7, 0.7)(clean, rng)).opponent


@pytest.mark.parametrize("sigmas", [(8, 12, 20), (6, 20, 60), (10, 30, 5e3, 0.0, 1e-3)])
def test_each_band_has_its_own_sigma(sigmas, rng):
    scales = np.array([1, 1, 500, 0, 1e-4] if len(sigmas) > 3 else [1, 1, 1])[:, None, None]
    clean = picture("coffee")[np.arange(len(sigmas)) % 3] * scales
    noisy = clean + np.reshape(sigmas, scales.shape) * rng.standard_normal(clean.shape)
    np.testing.assert_allclose(estimate(noisy).band_sigmas, sigmas, rtol=0.08)


@pytest.mark.parametrize("background", ["nan", "constant", "clipped", "shaded", "glass"])
def test_what_holds_no_noise_is_ignored(background, rng):
    noisy = white(10)(picture("camera", 512)[..., ::-1] * 0.7, rng)[0]
    rows, columns = np.indices((512, 330))
    noisy[:, :330] = {
        "nan": np.nan,
        "constant": 100,
        "clipped": np.minimum(rng.normal(265, 10, rows.shape), 255),
        "shaded": 20 + rows / 4 + columns / 9,
        "glass": np.rint(rng.normal(243, 0.4, rows.shape)),
    }[background]
    model = crfdask.estimate_noise(noisy)
    np.testing.assert_allclose([model.sigma, *sigma_at(model, [20, 120])], 10, rtol=0.1)


@pytest.mark.parametrize("name", ["shepp_logan_phantom", "horse", "checkerboard"])
def test_a_drawing_has_no_noise(name):
    assert estimate(picture(name)).sigma == 0


@pytest.mark.parametrize("kept", [0.15, 0.5, 0.9])
@pytest.mark.parametrize("sigma", [10, 30])
def test_scattered_gaps_leave_a_usable_estimate(kept, sigma, rng):
    noisy = white(sigma)(picture("astronaut")[:1], rng)
    noisy[rng.random(noisy.shape) > kept] = np.nan
    assert estimate(noisy).sigma == pytest.approx(sigma, rel=0.12)


@pytest.mark.parametrize("sigma", [0.3, 2.5])
def test_noise_on_top_of_blur(sigma, rng):
    model = estimate(white(sigma)(ndimage.uniform_filter(picture("camera"), (0, 9, 9)), rng))
    assert model.sigma == pytest.approx(sigma, rel=0.1)


@pytest.mark.parametrize("shape", [(1, 3000), (3000, 3), (12, 12), (30, 30), (9, 400)])
def test_thin_and_tiny_images(shape, rng):
    assert crfdask.estimate_noise(rng.normal(50, 5, shape)).sigma == pytest.approx(5, rel=0.25)


@pytest.mark.parametrize("value", [0.0, 7.0, np.nan])
@pytest.mark.parametrize("shape", [(1, 1, 1), (1, 64, 64), (3, 64, 64)])
def test_nothing_to_measure_gives_zero(value, shape):
    model = estimate(np.full(shape, value))
    assert model.sigma == 0
    assert model.describe() == "no measurable noise"


@settings(max_examples=150, derandomize=True, deadline=None)
@given(
    arrays.arrays(
        st.sampled_from([np.uint8, np.int64, np.float32, np.float64]),
        st.tuples(st.integers(1, 4), st.integers(1, 60), st.integers(1, 60)),
    ),
    st.sampled_from([0, 0.02, 1]),
)
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_any_array_gives_a_valid_model(bands, share):
    rng = np.random.default_rng(0)
    noisy = np.where(rng.random(bands.shape) < share, rng.poisson(3, bands.shape), bands)
    model = estimate(noisy.astype(bands.dtype) if bands.dtype != np.int64 else noisy)
    assert np.isfinite(model.sigma)
    assert "nan" not in model.describe()
