"""Blank areas: they spare the solver, show no edge, and hide nothing."""

import dataclasses

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage
from skimage import data

import crfdask
from crfdask.grid import Rectangle, with_halo
from crfdask.solver.crf.canvas import Canvas
from crfdask.solver.image.region import Region
from crfdask.solver.image.tile import ImageKind, Tile
from crfdask.solver.operations import Deblur, Denoise
from crfdask.solver.preparation import prepare
from tests.shared_data import DATA, needs_data
from tests.solver.pictures import noisy, rms

SIDE, TISSUE = 620, np.s_[..., 90:250, 380:560]


def slide():
    """Return unevenly lit glass with one piece of tissue, as (band, y, x)."""
    clean = np.tile(np.linspace(222, 226, SIDE), (3, SIDE, 1))
    clean[TISSUE] = np.moveaxis(data.immunohistochemistry()[:160, :180], -1, 0)
    return clean


CLEAN = slide()
NOISY = noisy(CLEAN, 8).round().clip(1, 255).astype(np.uint8)


def recipe_for(pixels, request, nodata=None):
    kind = ImageKind(len(pixels), pixels.dtype.name, nodata, is_rgb=len(pixels) == 3)
    return prepare([request], kind, [Tile(pixels)])


def both_ways(pixels, request):
    solving = dataclasses.replace(request, smooth_blanks="none")
    return recipe_for(pixels, request), recipe_for(pixels, solving)


@pytest.fixture
def restored(monkeypatch):
    """Return a function that gives a recipe's result, and the number of groups that it solved."""
    counts, references = [], Canvas.references

    def counted(*arguments):
        rounds = references(*arguments)
        counts.extend(len(strip.corners) for strips in rounds for strip in strips)
        return rounds

    def restore(recipe, pixels):
        counts.clear()
        return recipe.restore(Tile(pixels)).pixels, sum(counts)

    monkeypatch.setattr(Canvas, "references", counted)
    return restore


@pytest.mark.parametrize("sigma", [8, None])
def test_glass_spares_the_solver_and_comes_out_as_clean(restored, sigma):
    recipes = both_ways(NOISY, Denoise(sigma=sigma))
    (spared, few), (solved, every) = (restored(r, NOISY) for r in recipes)
    assert few < 0.2 * every
    assert rms(spared[TISSUE], CLEAN[TISSUE]) < 1.01 * rms(solved[TISSUE], CLEAN[TISSUE])
    # No ring of glass round the tissue is worse or of another shade, so there is no edge to see.
    is_glass = np.ones((SIDE, SIDE), bool)
    is_glass[TISSUE] = False
    rings = ndimage.distance_transform_edt(is_glass) // 8
    for ring in range(1, 12):
        ours, theirs = ((result - CLEAN)[:, rings == ring] for result in (spared, solved))
        assert abs(ours.mean()) < 0.15
        assert ours.std() < 1.1 * theirs.std()


def test_deblurring_spares_glass_too(restored):
    blurred = noisy(ndimage.gaussian_filter(CLEAN[:1], (0, 1.5, 1.5)), 2).round().astype(np.uint8)
    recipes = both_ways(blurred, Deblur(sigma=2, psf="gaussian:1.5", preset="fast"))
    (spared, few), (solved, every) = (restored(r, blurred) for r in recipes)
    assert few < every
    assert restored(recipes[0], blurred[:, 300:, :300])[1] == 0
    assert rms(spared, CLEAN[:1]) < 1.01 * rms(solved, CLEAN[:1])


@needs_data
def test_real_glass_with_its_specks_and_jpeg_blocks_is_spared_and_hardly_changed(restored):
    image = crfdask.open_image(DATA / "formats/slide/CMU-1-Small-Region.svs").data
    pixels = np.ascontiguousarray(np.moveaxis(image[1300:1900, :1000].compute(), -1, 0))
    recipes, glass = both_ways(pixels, Denoise(preset="fast", insists=True)), pixels[..., :460]
    (spared, few), (_, every) = (restored(r, glass) for r in recipes)
    assert few < 0.1 * every
    assert rms(spared, glass.astype(float)) < max(
        recipes[0].steps[0].restorers[0].noise.band_sigmas
    )


@pytest.mark.parametrize(
    "faint",
    [
        lambda y, x: 0.5 * np.sin(x / 1.5),
        lambda y, x: 0.6 * np.sin(x / 3) * np.sin(y / 3),
        lambda y, x: 2.5 * (x == 100),
        lambda y, x: 3.5 * np.exp(-((x % 60 - 31.5) ** 2 + (y % 60 - 28) ** 2) / 4),
    ],
    ids=["fine grating", "coarse texture", "line", "points"],
)
def test_what_lies_under_the_noise_is_not_taken_for_blank(faint):
    clean = faint(*np.indices((240, 240)))[None].astype(float)
    pixels = noisy(clean, 1)
    recipes = both_ways(pixels, Denoise(sigma=1, smooth_blanks="all"))
    kept = [
        np.vdot(one.restore(Tile(pixels)).pixels, clean) / np.vdot(clean, clean) for one in recipes
    ]
    assert kept[0] > kept[1] - 0.05


@pytest.mark.parametrize(("level", "dtype"), [(60, "uint8"), (220, "uint16"), (220, "float32")])
def test_only_glass_is_smoothed_unless_all_is_asked_for(restored, level, dtype):
    pixels = noisy(np.full((1, 160, 160), level), 5).round().astype(dtype)
    usual, every, asked = (
        restored(recipe_for(pixels, Denoise(sigma=5, preset="fast", smooth_blanks=blanks)), pixels)
        for blanks in ("glass", "none", "all")
    )
    np.testing.assert_array_equal(usual[0], every[0])
    assert asked[1] == 0 < usual[1]


def test_a_dim_blank_area_keeps_its_mean():
    counts = np.random.default_rng(0).poisson(2.3, (300, 300)).astype(np.uint16)
    assert crfdask.denoise(counts, smooth_blanks="all").mean() == pytest.approx(
        counts.mean(), rel=0.005
    )


HOLED = NOISY.copy()
HOLED[:, 400:470, :130] = HOLED[1, 333, 444] = 0
RECIPE = recipe_for(HOLED, Denoise(preset="fast"), nodata=0)


@pytest.fixture(scope="module")
def whole():
    return RECIPE.restore(Tile(HOLED)).pixels


def test_nodata_in_glass_stays_and_does_not_leak(whole):
    np.testing.assert_array_equal(whole == 0, HOLED == 0)
    assert np.abs(whole - CLEAN)[:, 380:490, :150][HOLED[:, 380:490, :150] > 0].max() < 8


@settings(max_examples=25, deadline=None, derandomize=True)
@given(*[st.integers(0, SIDE - 1)] * 2, *[st.integers(1, 150)] * 2)
def test_any_window_equals_the_whole_bit_for_bit(whole, top, left, height, width):
    core = slice(top, min(top + height, SIDE)), slice(left, min(left + width, SIDE))
    read = [with_halo(span, RECIPE.halo, SIDE) for span in core]
    region = Region.of(Rectangle((), *core), Rectangle((), *read), range(1), range(1))
    found = RECIPE.restore(Tile(HOLED[:, *read]), region).pixels
    np.testing.assert_array_equal(found, whole[:, *core])
