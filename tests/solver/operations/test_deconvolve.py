import tracemalloc

import numpy as np
import pytest
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

import crfdask
from benchmarks import blurs, damage
from benchmarks.damage import gain
from crfdask.arrays import UserArray
from crfdask.solver.image.region import Region
from crfdask.solver.image.tile import Tile
from crfdask.solver.operations import Deblur
from crfdask.solver.recipe import Recipe
from crfdask.tiling.arrays import array_reader
from crfdask.tiling.sampling import survey
from tests.shared_data import DATA, needs_data

PSF = blurs.widefield_psf((15, 31, 31))


def recipe_for(image, psf, **options):
    array = UserArray(image, None)
    request = Deblur(psf=psf, **options)
    return survey([request], array.kind, array.pixels.shape, array_reader(array.layers))


@pytest.mark.parametrize("peak", [50, 2000])
def test_a_stack_beats_richardson_lucy_and_keeps_its_light(peak):
    counts, light = blurs.widefield(11, peak, PSF, (20, 48, 48))
    result = crfdask.deblur(counts, PSF)
    best = max(gain(x, counts, light) for x in blurs.richardson_lucy(counts, PSF, 80))
    assert gain(result, counts, light) > best + 1.5
    assert result.min() >= 0
    assert result.sum() == pytest.approx(light.sum(), rel=0.05)


@settings(max_examples=4, deadline=None, derandomize=True)
@given(st.integers(0, 99), st.sampled_from([40, 300, 3000]))
def test_photons_in_one_plane_stay_positive_and_keep_their_sum(seed, peak):
    light = damage.puncta(peak, seed, 0.8)[1]
    counts = np.random.default_rng(seed).poisson(ndimage.gaussian_filter(light, 1.5)).astype("f4")
    result = crfdask.deblur(counts, "gaussian:1.5", preset="fast")
    assert result.min() >= 0
    assert result.sum() == pytest.approx(counts.sum(), rel=0.02)
    assert gain(result, counts, light) > 3


def test_the_black_of_a_bright_photograph_stays_light():
    light = np.kron(np.random.default_rng(0).random((16, 16)) < 0.8, np.full((8, 8), 2000.0))
    counts = np.random.default_rng(1).poisson(ndimage.gaussian_filter(light, 1.5)).astype(float)
    noise = crfdask.NoiseModel([45], curves=[[(0, 0.05), (500, 0.5), (2000, 1)]])
    assert crfdask.deblur(counts, "gaussian:1.5", noise, preset="fast").min() == 0


def test_a_camera_offset_leaves_no_dark_halo():
    light = damage.puncta(3000, 0, 0.8)[1]
    counts = np.random.default_rng(0).poisson(ndimage.gaussian_filter(light, 1.5)) + 1000.0
    assert crfdask.deblur(counts, "gaussian:1.8", preset="fast").min() > 995


def test_values_that_are_no_light_may_be_negative():
    field = ndimage.gaussian_filter(np.random.default_rng(0).normal(0, 900, (16, 48, 48)), 1.5)
    blurred = ndimage.gaussian_filter(field, 1)
    result = crfdask.deblur(blurred, "gaussian:1,1,1", 0.2, preset="fast")
    assert result.min() < blurred.min() < 0
    assert gain(result, blurred, field) > 3


def test_only_a_wrong_psf_has_a_misfit_and_a_given_sigma_is_obeyed():
    counts, _ = blurs.widefield(3, 20_000, PSF, (20, 48, 48))
    wrong = blurs.widefield_psf((15, 31, 31), na=0.8)
    said = [
        " ".join(recipe_for(counts, psf, **options).describe())
        for psf, options in ((PSF, {}), (wrong, {}), (wrong, {"sigma": 30}))
    ]
    assert ["PSF misses" in words for words in said] == [False, True, False]


def test_light_that_the_type_cannot_hold_is_announced():
    counts, _ = blurs.widefield(3, 230, PSF, (20, 48, 48))
    assert "clipped at 255" in " ".join(
        recipe_for(counts.clip(0, 255).astype("u1"), PSF).describe()
    )
    assert "clipped" not in " ".join(recipe_for(counts.astype("u2"), PSF).describe())


@pytest.mark.parametrize("dtype", ["u2", "f4"])
def test_saturation_is_found_where_no_depth_is_declared(dtype):
    counts, light = blurs.widefield(3, 2000, PSF, (20, 48, 48))
    clipped = counts.clip(0, 1023).astype(dtype)
    result = crfdask.deblur(clipped, PSF, preset="fast")
    assert gain(result.clip(0, 1023).astype(float), clipped, light.clip(0, 1023)) > 8.3
    assert "clipped" not in " ".join(recipe_for(clipped, PSF).describe())


def test_what_nodata_holds_has_no_effect():
    counts, _ = blurs.widefield(4, 500, PSF, (12, 40, 40))
    hidden = np.broadcast_to(np.tri(40, k=-25, dtype=bool), counts.shape)
    first, second = (
        crfdask.deblur(np.ma.array(np.where(hidden, v, counts), mask=hidden), PSF, preset="fast")
        for v in (0, 9999)
    )
    assert (first == second).all()
    assert (second.data[hidden] == 9999).all()


@pytest.mark.parametrize("is_even", [False, True])
def test_a_psf_that_mirrors_itself_is_stored_in_part(is_even):
    psf = PSF if is_even else blurs.widefield_psf((15, 31, 31), spherical=1)
    stored = recipe_for(blurs.widefield(1, 500, PSF, (16, 32, 32))[0], psf, sigma=9).to_dict()
    (restorer,) = Recipe.from_dict(stored).steps[0].restorers
    np.testing.assert_allclose(restorer.psf, psf)
    assert (np.size(restorer.weights) < psf.size / 6) == is_even


def test_tiles_of_a_stack_leave_no_seams():
    counts, light = blurs.widefield(5, 500, PSF, (16, 40, 256))
    whole, tiled = (crfdask.deblur(counts, PSF, tile=n, preset="fast") for n in (256, 128))
    assert 0 < np.std(whole - tiled) < 0.1 * np.std(whole - light)


def test_a_stored_recipe_gives_the_same_bits_within_the_memory_that_it_names():
    counts, _ = blurs.widefield(6, 500, PSF, (32, 96, 96))
    recipe = recipe_for(counts, PSF, preset="fast")
    box = [Tile(plane[None]) for plane in counts]
    region = Region((0, 0), (slice(0, 96), slice(0, 96)), 0, range(32))
    first = recipe.restore_box(box, region)
    tracemalloc.start()
    try:
        second = Recipe.from_dict(recipe.to_dict()).restore_box(box, region)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert all((a.pixels == b.pixels).all() for a, b in zip(first, second, strict=True))
    assert 0.5 < peak / counts.size / recipe.bytes_per_pixel < 1


@needs_data
def test_a_real_bead_is_hollow_and_never_negative():
    bead, psf = (tifffile.imread(DATA / "blur" / f"{name}.tif") for name in ("bead", "bead_psf"))
    result = crfdask.deblur(bead, psf, preset="fast")
    assert result.min() >= 0.9 * bead.min()
    centre = np.round(ndimage.center_of_mass(result > result.max() / 4)).astype(int)
    assert result[*centre] < 0.6 * result.max()
