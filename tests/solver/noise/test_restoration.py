"""Denoising under an estimated model: its quality, and what it must leave alone."""

import tracemalloc

import dask.array as da
import numpy as np
import pytest
import tifffile

import crfdask
from benchmarks.noise_bed import NOISES, camera, correlated, picture, speckle, true_model, white
from benchmarks.protocol import COLOUR, SET12, psnr, read
from benchmarks.real_noise import pairs, restore
from crfdask.solver.image.region import Region
from crfdask.solver.image.tile import ImageKind, Tile
from crfdask.solver.operations import Denoise
from tests.shared_data import DATA, needs_data


def denoise(bands, sigma=None, **options):
    return crfdask.denoise(bands, sigma, channel_axis=0, workers=1, **options)


def noisy(name, degrade, side=256):
    return degrade(picture(name, side), np.random.default_rng(0))


def photons(clean, rng):
    return rng.poisson(clean / 40).astype(np.uint16)


def mixed(clean, rng):
    return np.concatenate([photons(clean, rng), correlated(1, 1, 1)(clean / 40, rng).round()])


CASES = {
    "photons": ("camera", photons),
    "speckle": ("camera", speckle(8)),
    "correlated": ("camera", correlated(12, 0.8, 0.8)),
    "camera": ("astronaut", lambda clean, rng: camera(400)(clean, rng).astype(np.uint8)),
    "mixed": ("camera", lambda clean, rng: mixed(clean, rng).astype(np.int16)),
}


@pytest.mark.parametrize("kind", NOISES)
def test_the_estimate_is_near_the_true_model(kind):
    degrade, names = NOISES[kind]
    name = "coins" if "coins" in names else "astronaut"
    clean, image = picture(name), noisy(name, degrade, 384)
    results = [psnr(denoise(image, model), clean) for model in (None, true_model(clean, degrade))]
    # The estimate leans high on a camera's JPEG, because real ones need that.
    assert results[0] > results[1] - (0.7 if kind.startswith("Camera,") else 0.3)


@pytest.mark.parametrize("case", ["speckle", "correlated", "camera"])
def test_the_model_beats_any_single_sigma(case):
    name, degrade = CASES[case]
    clean, image = picture(name, 256), noisy(name, degrade)
    sigmas = np.std(image - clean) * np.array([0.8, 1, 1.3, 1.7, 2.2])
    best = max(psnr(denoise(image, sigma), clean) for sigma in sigmas)
    assert psnr(denoise(image), clean) > best + 0.3


@pytest.mark.parametrize("name", ["camera", "gravel", "chelsea"])
@pytest.mark.parametrize("sigma", [15, 60])
def test_white_noise_loses_little_to_the_true_sigma(name, sigma):
    clean, image = picture(name, 256), noisy(name, white(sigma))
    assert psnr(denoise(image), clean) > psnr(denoise(image, sigma), clean) - 0.15


@pytest.mark.parametrize("dtype", [np.uint8, np.float32])
@pytest.mark.parametrize("mean", [0.1, 0.5, 2.3, 8])
@pytest.mark.parametrize("flat", [True, False])
def test_the_mean_is_kept_at_a_few_photons(flat, mean, dtype):
    clean = np.ones((1, 256, 256)) if flat else picture("cell", 256) ** 2
    clean *= mean / clean.mean()
    image = np.random.default_rng(0).poisson(clean).astype(dtype)
    result = denoise(image)
    assert result.mean(dtype=float) == pytest.approx(image.mean(dtype=float), rel=0.005)
    if mean >= 0.5 or dtype == np.float32:  # Whole numbers cannot come much nearer to 0.1.
        assert np.mean((result - clean) ** 2) < 0.6 * np.mean((image - clean) ** 2)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("preset", ["fast", "balanced"])
def test_tiles_equal_the_whole(case, preset):
    image = np.tile(noisy(*CASES[case], 150), (1, 3, 1))[:, :, :61]
    if preset == "fast":
        image = image.swapaxes(1, 2)
    image = np.ma.masked_array(image, np.zeros(image.shape, bool))
    image.mask[:, 20:50, 30:55] = image.mask[0, 57, ::9] = True
    model = crfdask.estimate_noise(noisy(*CASES[case]), channel_axis=0)
    whole = denoise(image, model, preset=preset)
    np.testing.assert_array_equal(denoise(image, model, preset=preset, tile=203).data, whole.data)
    np.testing.assert_array_equal(whole.data[image.mask], image.data[image.mask])
    assert (whole != image).mean() > 0.3


@pytest.mark.parametrize("case", ["camera", "mixed"])
def test_a_dask_array_gives_the_same(case):
    image = np.tile(noisy(*CASES[case], 200), (1, 2, 1))
    model = crfdask.estimate_noise(image, channel_axis=0)
    lazy = da.from_array(image, (1, 191, 200))
    assert crfdask.estimate_noise(lazy, channel_axis=0) == model
    np.testing.assert_array_equal(denoise(lazy, model).compute(), denoise(image, model))


@pytest.mark.parametrize("case", ["photons", "correlated", "camera"])
@pytest.mark.parametrize(("gain", "offset"), [(1e-30, 0), (1 / 255, 2300), (1e200, -1e202)])
def test_the_scale_does_not_matter(case, gain, offset):
    image = noisy(*CASES[case], 160).astype(float)
    expected = denoise(image)
    result = (denoise(gain * image + offset) - offset) / gain
    assert np.std(result - expected) < 0.01 * np.std(expected - image)


@pytest.mark.parametrize("case", ["speckle", "correlated", "camera"])
def test_nans_neither_spread_nor_darken_their_neighbours(case):
    name, degrade = CASES[case]
    clean, image = picture(name, 256), noisy(name, degrade).astype(float)
    intact = denoise(image)
    image[:, 100:130, 60:200] = image[:, 30, 40] = np.nan
    result = denoise(image)
    np.testing.assert_array_equal(np.isnan(result), np.isnan(image))
    rim = np.s_[:, [97, 98, 99, 130, 131, 132], 60:200]
    # Chance alone moves the mean of so few correlated pixels by a tenth of a sigma.
    assert abs(np.mean(result[rim] - intact[rim])) < 0.2 * np.std(image[rim] - clean[rim])
    assert psnr(result[rim], clean[rim]) > psnr(image[rim], clean[rim]) + 2


def test_strength_scales_the_effect():
    image = noisy(*CASES["camera"], 128).astype(float)
    changes = [np.std(denoise(image, strength=strength) - image) for strength in (0, 0.5, 1, 2)]
    assert 0 == changes[0] < changes[1] < changes[2] < changes[3]


def test_grey_stored_as_colour_is_restored_like_grey():
    clean, grey = picture("camera", 256), noisy("camera", white(15))
    result = denoise(np.concatenate([grey] * 3 + [np.full_like(grey, 255)]))
    np.testing.assert_allclose(result[0], result[2], atol=0.01)
    assert (result[3] == 255).all()
    assert psnr(result[:1], clean) == pytest.approx(psnr(denoise(grey), clean), abs=0.15)


def joint_gain(clean, sigmas):
    """Return the gain in dB over band by band, with each band's error in units of its noise."""
    sigmas = np.reshape(sigmas, (-1, 1, 1))
    image = clean + sigmas * np.random.default_rng(0).standard_normal(clean.shape)
    errors = [
        np.mean(((denoise(image, preset="fast", independent_channels=apart) - clean) / sigmas) ** 2)
        for apart in (True, False)
    ]
    return 10 * np.log10(errors[0] / errors[1])


def test_a_hundred_bands_of_unequal_range_gain_from_each_other():
    rng = np.random.default_rng(1)
    ranges = 10 ** rng.uniform(-2, 3, 100)
    weights = rng.dirichlet(np.ones(3), 100) * ranges[:, None]
    clean = np.tensordot(weights, picture("astronaut", 64), 1)
    assert joint_gain(clean, ranges * rng.uniform(10, 30, 100)) > 5


def test_three_bands_need_not_be_alike():
    clean = picture("astronaut", 160)
    assert joint_gain(clean, [8, 20, 45]) > 1
    assert joint_gain(clean * np.reshape([1, -1, 40], (3, 1, 1)), [20, 20, 800]) > 1
    unrelated = np.concatenate([picture(name, 160) for name in ("camera", "brick", "cell")])
    assert joint_gain(unrelated, 20) > -1


@pytest.mark.parametrize("case", CASES)
def test_the_declared_memory_is_true(case):
    image = np.tile(noisy(*CASES[case]), (1, 3, 3))
    kind, tile = ImageKind(len(image), image.dtype.name, is_rgb=len(image) == 3), Tile(image)
    operation = Denoise(preset="fast").examine(kind, [tile], None).restorer
    small = tile.crop(slice(0, 40), slice(0, 40))
    operation.restore(small, None, Region.whole(small.pixels.shape), 1)  # Loads the kernels.
    tracemalloc.start()
    operation.restore(tile, None, Region.whole(image.shape), 1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    canvas = (768 + 64) ** 2
    assert 0.6 < peak / (operation.bytes_per_pixel(kind) * canvas) < 1.05


@needs_data
def test_landsat_bands_gain_from_each_other():
    clean = np.moveaxis(tifffile.imread(DATA / "formats/geo/landsat7_6band.tif"), -1, 0)
    assert joint_gain(clean.astype(float), 15) > 1


@needs_data
def test_real_noise_needs_no_options():
    scores = [psnr(restore(image), clean) for _, image, clean in pairs(DATA)]
    best_single_sigma = np.array([41.34, 35.28, 31.37, 32.78, 33.94, 33.15])
    assert np.mean(scores) >= 34.65
    assert (scores >= best_single_sigma - 0.7).all()


@needs_data
@pytest.mark.parametrize("name", [*SET12, *COLOUR])
def test_a_clean_picture_comes_back(name):
    clean = read(DATA / ("colour" if name in COLOUR else "classic") / f"{name}.png")
    assert psnr(restore(clean), clean) >= 36
