"""Inpainting of arrays in memory."""

import numpy as np
import pytest
from rasterio.fill import fillnodata
from skimage.restoration import inpaint_biharmonic

import crfdask
from crfdask.solver.image.tile import FILLED, MISSING, ImageKind, Tile
from crfdask.solver.operations import Inpaint
from crfdask.solver.preparation import prepare
from tests.solver.pictures import colour, grey, noisy, psnr, rms, scattered

CLEAN = grey()
ROWS, COLUMNS = np.indices(CLEAN.shape)
DAMAGE = {
    "15 % kept": scattered(CLEAN.shape, 0.15),
    "stripes": (ROWS + COLUMNS // 5) % 32 < 10,
    "level stripes from the edge": ROWS % 30 < 6,
    "scratch": np.abs(ROWS - 0.7 * COLUMNS - 20) < 2,
    "dust": np.hypot(ROWS % 25 - 12, COLUMNS % 31 - 15) < 3.5,
    "dead columns": np.isin(COLUMNS, [0, 30, 31, 64, 97, 127]),
}


def restore_tile(pixels, nodata=None, **options):
    tile = Tile(pixels[None])
    kind = ImageKind(1, pixels.dtype.name, nodata)
    return prepare([Inpaint(sigma=0, **options)], kind, [tile]).restore(tile)


@pytest.mark.parametrize("prior", ["gaussian", "gsm"])
@pytest.mark.parametrize("preset", ["fast", "balanced", "best", "paper"])
def test_each_preset_beats_a_smooth_fill_and_keeps_what_was_observed(preset, prior):
    clean = grey(80, 80) / 7
    missing = scattered(clean.shape, 0.4)
    filled = crfdask.inpaint(np.where(missing, np.nan, clean), missing, preset=preset, prior=prior)
    np.testing.assert_array_equal(filled[~missing], clean[~missing])
    assert rms(filled, clean) < 0.9 * rms(inpaint_biharmonic(clean, missing), clean)


@pytest.mark.parametrize("damage", DAMAGE)
def test_real_damage_is_filled_better_than_by_gdal(damage):
    missing = DAMAGE[damage]
    filled = crfdask.inpaint(np.where(missing, np.nan, CLEAN), missing)
    peer = fillnodata(CLEAN.astype("float32"), (~missing).astype("uint8"))
    assert rms(filled, CLEAN) < 0.95 * rms(peer, CLEAN)


@pytest.mark.parametrize("sigma", [0, 5, None])
def test_what_lies_under_the_mask_has_no_effect(sigma):
    missing = DAMAGE["dust"]
    results = [
        crfdask.inpaint(
            np.where(missing, value, noisy(CLEAN, 5)), missing, sigma=sigma, preset="fast"
        )
        for value in (0, np.nan, 1e30)
    ]
    np.testing.assert_array_equal(results[0], results[1])
    np.testing.assert_array_equal(results[0], results[2])


@pytest.mark.parametrize("preset", ["balanced", "paper"])
def test_noise_and_gaps_go_in_one_solve(preset):
    missing, image = scattered(CLEAN.shape, 0.2), noisy(CLEAN, 30, seed=1)
    joint = crfdask.inpaint(image, missing, sigma=30, preset=preset)
    assert psnr(joint, CLEAN) > psnr(crfdask.inpaint(image, missing), CLEAN) + 1
    assert rms(joint[~missing], CLEAN[~missing]) < 18


def test_with_little_missing_it_denoises_about_as_well_as_denoise():
    image = noisy(CLEAN, 20)
    filled = crfdask.inpaint(image, scattered(CLEAN.shape, 0.995), sigma=20)
    assert psnr(filled, CLEAN) > psnr(crfdask.denoise(image, 20), CLEAN) - 0.6


@pytest.mark.parametrize(
    ("dtype", "gain", "offset"), [("float32", 1e-2, 2300), ("uint16", 200, 99)]
)
def test_any_scale_fills_alike(dtype, gain, offset):
    missing = scattered(CLEAN.shape, 0.5)
    filled = crfdask.inpaint((CLEAN * gain + offset).astype(dtype), missing, preset="fast")
    expected = psnr(crfdask.inpaint(CLEAN, missing, preset="fast"), CLEAN)
    assert filled.dtype == dtype
    assert psnr((filled.astype(float) - offset) / gain, CLEAN) == pytest.approx(expected, abs=0.1)


def test_bands_with_gaps_of_their_own_help_each_other():
    clean = colour(80, 80)
    missing = scattered(clean.shape, 0.4)
    joint = crfdask.inpaint(clean, missing, channel_axis=-1)
    apart = crfdask.inpaint(clean, missing, channel_axis=-1, independent_channels=True)
    np.testing.assert_array_equal(joint[~missing], clean[~missing])
    assert psnr(joint, clean) > psnr(apart, clean) + 1.5


def test_one_mask_serves_all_bands_and_planes():
    stack = np.array([colour(40, 50), colour(40, 50)[::-1]]).astype("uint8")
    missing = scattered((40, 50), 0.5)
    full = np.broadcast_to(missing[None, :, :, None], stack.shape)
    shared, spelled_out = (
        crfdask.inpaint(stack * ~full, m, channel_axis=-1) for m in (missing, full)
    )
    np.testing.assert_array_equal(shared, spelled_out)
    assert psnr(shared, stack) > 28


def test_a_collar_and_a_huge_hole_are_left_but_the_gaps_beside_them_are_filled():
    rows, columns = np.indices((300, 320))
    collar, hole = rows + columns // 3 < 100, (abs(rows - 200) < 45) & (abs(columns - 200) < 45)
    gaps = (columns % 40 < 3) & (columns > 9)
    scene = np.where(collar | hole | gaps, 0, np.maximum(grey(300, 320), 1)).astype("uint8")
    result = restore_tile(scene, nodata=0, missing_value="nodata", preset="fast")
    left = result.flagged(MISSING)[0]
    assert left[hole].all()
    assert left[collar].mean() > 0.995
    assert left[gaps & ~collar & ~hole].mean() < 0.01
    np.testing.assert_array_equal(result.pixels[0] == 0, left)
    np.testing.assert_array_equal(result.flagged(FILLED)[0], (scene == 0) & ~left)
    wider = restore_tile(scene, missing_value=0, max_gap=100, preset="fast")
    assert wider.pixels[0][hole].all()


def test_a_filled_pixel_never_takes_the_value_that_means_missing():
    image = np.where(COLUMNS < 64, 1, 250).astype("uint8") * ~scattered(CLEAN.shape, 0.3)
    assert restore_tile(image, missing_value=0).pixels.all()


def test_a_tile_with_nothing_missing_or_nothing_observed_skips_the_solver():
    request, kind = (
        Inpaint(sigma=0, missing_value=np.nan),
        ImageKind(1, "float64"),
    )
    gappy = Tile(np.where(DAMAGE["dust"], np.nan, CLEAN)[None])
    recipe = prepare([request], kind, [gappy])
    assert recipe.restore(gappy).solved
    for pixels in (CLEAN, CLEAN * np.nan):
        result = recipe.restore(Tile(pixels[None]))
        assert not result.solved
        np.testing.assert_array_equal(result.pixels[0], pixels)


def test_nans_that_are_not_called_missing_stay():
    image = np.where(DAMAGE["scratch"], np.nan, CLEAN)
    filled = crfdask.inpaint(image, DAMAGE["dust"], preset="fast")
    np.testing.assert_array_equal(np.isnan(filled), DAMAGE["scratch"] & ~DAMAGE["dust"])


@pytest.mark.parametrize("shape", [(1, 2), (5, 3), (2, 90)])
def test_tiny_flat_images(shape):
    missing = np.arange(np.prod(shape)).reshape(shape) % 2 == 0
    np.testing.assert_allclose(crfdask.inpaint(np.where(missing, 0, 7.5), missing), 7.5, rtol=1e-5)


@pytest.mark.parametrize(
    ("missing", "message"),
    [(np.ones((4, 4), bool), "shape"), (np.ones(CLEAN.shape, bool), "inverted"), (None, "missing")],
)
def test_bad_masks(missing, message):
    with pytest.raises(ValueError, match=message):
        crfdask.inpaint(CLEAN, missing)
