"""Tiled results against whole-image ones, and what the lazy API reads."""

import json

import dask.array as da
import numpy as np
import pytest
from distributed import Client
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

import crfdask
from crfdask.grid import Rectangle, with_halo
from crfdask.solver.image.region import Region
from crfdask.solver.image.tile import ImageKind, Tile
from crfdask.solver.operations import Deblur, Denoise, Inpaint
from crfdask.solver.operations.deblur.psf import checked_psf
from crfdask.solver.preparation import prepare
from crfdask.solver.recipe import Recipe
from crfdask.tiling.overlap import merge_thin, restore_window
from tests.solver.pictures import colour, grey, noisy, rms, scattered

CLEAN = grey(397, 353)
NOISY = noisy(CLEAN, 25)
HOLED = NOISY.copy()
HOLED[110:150, 100:190] = HOLED[300, 140] = np.nan


def recipe_for(image, *requests):
    return prepare(requests, ImageKind(1, image.dtype.name), [Tile(image[None])])


@pytest.mark.parametrize("preset", ["fast", "balanced"])
@pytest.mark.parametrize("chunks", [(131, 150), (37, 400), (396, 128)])
def test_tiles_equal_the_whole_bit_for_bit(preset, chunks):
    lazy = crfdask.denoise(da.from_array(HOLED, chunks), 25, preset=preset)
    assert lazy.npartitions > 1
    np.testing.assert_array_equal(lazy, crfdask.denoise(HOLED, 25, preset=preset, workers=1))


@pytest.mark.parametrize("sigma", [20, None])
@pytest.mark.parametrize("bands", [3, 5])
def test_bands_and_estimates_do_not_depend_on_the_tiles(bands, sigma):
    image = noisy(np.tile(colour(300, 280), 2)[..., :bands], 20).astype("float32")
    options = {"preset": "fast", "channel_axis": -1}
    lazy = crfdask.denoise(da.from_array(image, (150, 140, 2)), sigma, **options)
    np.testing.assert_array_equal(lazy, crfdask.denoise(image, sigma, **options))


def test_the_number_of_threads_has_no_effect():
    results = [crfdask.denoise(NOISY[:200], 25, preset="best", workers=n) for n in (1, 3)]
    np.testing.assert_array_equal(*results)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(0, 396), st.integers(0, 352), st.integers(1, 200), st.integers(1, 200))
def test_any_window_of_a_chain_equals_the_whole(top, left, height, width):
    requests = [Denoise(sigma=s, preset="fast") for s in (15, 10)]
    recipe = recipe_for(HOLED, *requests)
    rows, columns = slice(top, min(top + height, 397)), slice(left, min(left + width, 353))
    read = with_halo(rows, recipe.halo, 397), with_halo(columns, recipe.halo, 353)
    region = Region.of(Rectangle((), rows, columns), Rectangle((), *read), range(1), range(1))
    (tile,) = restore_window(recipe, [Tile(HOLED[read][None])], region)
    whole = crfdask.denoise(crfdask.denoise(HOLED, 15, preset="fast"), 10, preset="fast")
    np.testing.assert_array_equal(tile.pixels[0], whole[rows, columns])


@pytest.mark.parametrize("preset", ["best", "paper"])
def test_long_schedules_are_seamless_by_default_and_exact_on_request(preset):
    image = noisy(np.hstack([grey(48, 360), grey(48, 360)[:, ::-1], grey(48, 360)]), 30)
    assert recipe_for(image, Denoise(sigma=30, preset=preset)).halo <= 128
    whole = crfdask.denoise(image, 30, preset=preset)
    assert rms(crfdask.denoise(image, 30, preset=preset, tile=256), whole) < 0.05
    exact = crfdask.denoise(image, 30, preset=preset, tile=500, halo="exact")
    np.testing.assert_array_equal(exact, whole)
    assert rms(crfdask.denoise(image, 30, preset=preset, tile=256, halo=0), whole) > 0.3


@pytest.mark.parametrize(
    "missing",
    [scattered(CLEAN.shape, 0.3), np.add.outer(np.arange(397), np.arange(353) // 5) % 32 < 10],
    ids=["scattered", "stripes"],
)
def test_inpainting_has_no_seams(missing):
    lazy = crfdask.inpaint(da.from_array(CLEAN, 170), da.from_array(missing, 90))
    assert rms(lazy, crfdask.inpaint(CLEAN, missing)) < 0.1


@pytest.mark.parametrize(
    ("psf", "sigma"), [(np.ones((9, 9)), 0.5), ("motion:15,30", 2.5), ("motion:27,10", 1)]
)
def test_deblurring_has_no_seams(psf, sigma):
    weights = np.array(checked_psf(psf))
    clean = np.hstack([CLEAN[top : top + 48] for top in range(0, 350, 50)])
    image = noisy(ndimage.convolve(clean, weights / weights.sum()), sigma)
    lazy = crfdask.deblur(da.from_array(image, 1236), psf, sigma)
    assert lazy.npartitions == 2
    at_seam = np.s_[:, 1236 - 128 : 1236 + 128]
    assert rms(lazy[at_seam], crfdask.deblur(image, psf, sigma)[at_seam]) < 0.05


@pytest.mark.parametrize("dtype", ["uint8", "float64"])
def test_nothing_is_read_until_asked_and_an_estimate_reads_a_bounded_sample(dtype):
    reads = []

    def read(block_id):
        reads.append(block_id)
        return noisy(np.full((512, 512), 100), 9, block_id).astype(dtype)

    huge = da.map_blocks(read, chunks=((512,) * 40,) * 2, meta=np.empty((0, 0), dtype))
    lazy = crfdask.denoise(huge, 9, preset="fast")
    assert (reads, lazy.chunks, lazy.dtype) == ([], huge.chunks, huge.dtype)
    assert lazy[:99, :99].compute().std() < 3
    assert len(reads) <= 20
    reads.clear()
    assert crfdask.estimate_noise(huge).sigma == pytest.approx(9, rel=0.05)
    assert len(reads) <= 16


def test_the_lazy_api_on_a_real_cluster():
    lazy = crfdask.denoise(da.from_array(NOISY, 180), 25, preset="fast")
    with Client(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    ):
        result = lazy.compute()
    np.testing.assert_array_equal(result, crfdask.denoise(NOISY, 25, preset="fast"))


@settings(derandomize=True)
@given(st.lists(st.integers(1, 300), min_size=1, max_size=9), st.integers(0, 200))
def test_merged_chunks_cover_the_image_and_hold_the_halo(chunks, halo):
    merged = merge_thin(chunks, halo)
    assert sum(merged) == sum(chunks)
    assert len(merged) == 1 or min(merged) >= halo


def test_a_recipe_survives_json():
    image = np.where(scattered((64, 64), 0.8), np.nan, NOISY[:64, :64])
    recipe = recipe_for(
        image,
        Inpaint(sigma=0, missing_value=np.nan, preset="fast"),
        Deblur(psf="disk:1", preset="fast"),
        Denoise(sigma=2, preset="fast"),
    )
    stored = json.loads(json.dumps(recipe.to_dict(), allow_nan=False))
    results = [r.restore(Tile(image[None])).pixels for r in (recipe, Recipe.from_dict(stored))]
    np.testing.assert_array_equal(*results)
    with pytest.raises(ValueError, match="newer"):
        Recipe.from_dict(stored | {"format_version": 99})
