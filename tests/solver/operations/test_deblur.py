"""Deblurring of arrays in memory."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image
from scipy import ndimage
from skimage.restoration import wiener

import crfdask
from crfdask.solver.operations.deblur.blur import Blur, Inverse, Steps
from crfdask.solver.operations.deblur.margin import margins_of
from crfdask.solver.operations.deblur.psf import checked_psf
from tests.solver.pictures import colour, grey, noisy, psnr, rms

SCENE = grey(168, 168)
INSIDE = np.s_[20:-20, 20:-20]
CLEAN = SCENE[INSIDE]
HOOK = np.array([[3, 2, 1, 1, 1, 0], [0, 0, 0, 0, 1, 0], [0, 0, 0, 0, 1, 0], [0, 0, 0, 0, 1, 2.0]])


def photographed(psf, sigma):
    """Blur a larger scene, so that light enters from beyond the edge."""
    return noisy(ndimage.convolve(SCENE, psf / psf.sum())[INSIDE], sigma)


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.integers(1, 9), st.integers(1, 9), st.integers(0, 99))
def test_the_operator_is_scipys_convolution_and_has_its_adjoint(rows, columns, seed):
    random = np.random.default_rng(seed)
    psf, (x, y) = random.random((rows, columns)), random.standard_normal((2, 21, 26))
    blur = Blur(psf, x.shape)
    expected = ndimage.convolve(x, psf / psf.sum(), mode="wrap")
    np.testing.assert_allclose(blur.apply(x), expected, atol=1e-5)
    adjoint = blur.filter(y, blur.response.conj())
    assert np.vdot(blur.apply(x), y) == pytest.approx(np.vdot(x, adjoint), abs=1e-4)


def test_strips_stand_in_for_a_large_plane_whose_frame_is_unknown():
    psf, sharp = np.ones((5, 5)), np.tile(CLEAN, (6, 6))[:600, :640].astype("f4")
    blur = Blur(psf, sharp.shape)
    data = np.pad(blur.apply(sharp)[2:-9, 2:-9], (2, 9), constant_values=np.nan)
    guess = ndimage.gaussian_filter(sharp, 3)
    solvers = [Inverse(blur, data.copy(), guess, lambda _: 1, reach) for reach in (48, 999)]
    assert [len(solver._rim._parts) for solver in solvers] == [2, 1]
    by_strips, whole = (solver.correct(guess, 0.01, Steps(4, 20)) for solver in solvers)
    assert np.abs(by_strips - whole).max() < 0.1 < 5 < np.abs(whole - guess).max()


@pytest.mark.parametrize("shape", [(200, 216), (225, 243)])
@pytest.mark.parametrize("axis", [0, 1])
def test_a_margin_is_solved_exactly(axis, shape):
    blur, unknown = Blur(HOOK, shape), np.zeros(shape, bool)
    np.moveaxis(unknown, axis, 0)[np.r_[-8:3]] = True
    (margin,) = margins_of(unknown)
    plane = np.random.default_rng(0).standard_normal(shape) * unknown
    spread = blur.power + 0.01
    filtered = blur.filter(plane, 1 / spread)[unknown]
    found = margin.solver(spread, shape[1], HOOK.shape[axis])(filtered[margin.pixels])
    np.testing.assert_allclose(found, plane[unknown][margin.pixels], atol=1e-3)


@pytest.mark.parametrize("has_gap", [False, True])
def test_the_edges_of_a_picture_do_not_depend_on_its_tiles(has_gap):
    psf = np.ones((9, 9)) / 81
    blurred = noisy(ndimage.convolve(np.hstack(np.split(grey(192, 256), 4)), psf), 0.5)
    if has_gap:
        blurred[20:24, 100:104] = np.nan
    whole, tiled = (crfdask.deblur(blurred, psf, 0.5, preset="fast", tile=n) for n in (None, 256))
    assert 0 < np.sqrt(np.nanmean((whole - tiled) ** 2)) < 0.03


@pytest.mark.parametrize("prior", ["gaussian", "gsm"])
@pytest.mark.parametrize("preset", ["fast", "balanced", "best", "paper"])
def test_each_preset_beats_the_best_wiener_filter(preset, prior):
    psf = np.ones((7, 7)) / 49
    periodic = noisy(ndimage.convolve(CLEAN, psf, mode="wrap"), 2)
    peer = max(
        psnr(wiener(periodic, psf, b, clip=False), CLEAN) for b in np.geomspace(1e-4, 0.1, 10)
    )
    restored = crfdask.deblur(photographed(psf, 2), psf, 2, preset=preset, prior=prior)
    assert psnr(restored, CLEAN) > peer + 1.5


def test_an_asymmetric_even_psf_neither_shifts_nor_mirrors():
    assert psnr(crfdask.deblur(photographed(HOOK, 1), 5 * HOOK, 1), CLEAN) > 37


def test_an_empty_border_round_the_psf_changes_nothing():
    image = photographed(HOOK, 1)
    plain, framed = (crfdask.deblur(image, p, 1, preset="fast") for p in (HOOK, np.pad(HOOK, 20)))
    assert rms(plain, framed) < 0.5


def test_no_ringing_at_the_edges_or_round_nodata():
    psf = np.ones((9, 9))
    image = photographed(psf, 1)
    image[50:80, 40:90] = np.nan
    restored = crfdask.deblur(image, psf, 1)
    np.testing.assert_array_equal(np.isnan(restored), np.isnan(image))
    hole = np.isnan(image)
    rim = ~np.pad(np.ones((112, 112), bool), 8)
    for band in (rim, ndimage.binary_dilation(hole, iterations=8) & ~hole):
        assert rms(restored[band], CLEAN[band]) < 0.8 * rms(image[band], CLEAN[band])


def test_the_noise_is_estimated():
    image = photographed(np.array(checked_psf("gaussian:1.6")), 3)
    told, estimated = (psnr(crfdask.deblur(image, "gaussian:1.6", s), CLEAN) for s in (3, None))
    assert estimated > told - 0.2


def test_shot_noise_is_not_amplified_in_the_bright_parts():
    image = np.random.default_rng(0).poisson(photographed(HOOK, 0) * 10) / 10
    model = crfdask.estimate_noise(image)
    modelled, averaged = (crfdask.deblur(image, HOOK, s) for s in (model, model.sigma))
    assert psnr(modelled, CLEAN) > psnr(averaged, CLEAN) + 0.3


def test_colour_in_integers_without_noise():
    clean = colour(80, 80)
    psf = np.array(checked_psf("disk:3"))
    image = ndimage.convolve(clean, psf[..., None] / psf.sum()).round().astype("uint8")
    restored = crfdask.deblur(image, "disk:3", 0, channel_axis=-1)
    assert restored.dtype == "uint8"
    assert psnr(restored, clean) > psnr(image, clean) + 7


def test_any_scale_deblurs_alike():
    image = photographed(HOOK, 2)
    heights = crfdask.deblur(image / 100 + 2300, HOOK, 0.02, preset="fast")
    expected = psnr(crfdask.deblur(image, HOOK, 2, preset="fast"), CLEAN)
    assert psnr((heights - 2300) * 100, CLEAN) == pytest.approx(expected, abs=0.05)


@pytest.mark.parametrize("value", [0.0, 50.0])
def test_a_flat_image_stays_flat(value):
    np.testing.assert_allclose(crfdask.deblur(np.full((9, 40), value), "disk:2"), value, atol=0.01)


def test_a_psf_from_a_picture(tmp_path):
    Image.fromarray((HOOK * 80).astype("uint8")).save(tmp_path / "psf.png")
    image = photographed(HOOK, 1)
    results = [crfdask.deblur(image, psf, 1, preset="fast") for psf in (tmp_path / "psf.png", HOOK)]
    assert rms(*results) < 0.05


def test_named_psfs_have_the_named_size():
    def moments(name):
        psf = np.array(checked_psf(name))
        places = np.indices(psf.shape).reshape(2, -1) - len(psf) // 2
        return np.cov(places, aweights=psf.ravel(), ddof=0)

    np.testing.assert_allclose(moments("gaussian:1.6"), np.eye(2) * 1.6**2, atol=0.01)
    assert np.sum(checked_psf("disk:3")) == pytest.approx(np.pi * 9, rel=0.01)
    np.testing.assert_array_equal(np.array(checked_psf("motion:9,0"))[4], np.ones(9))
    rows, columns = np.linalg.eigh(moments("motion:21,30"))[1][:, 1]
    assert np.degrees(np.arctan(-rows / columns)) == pytest.approx(30, abs=1)


@pytest.mark.parametrize(
    ("psf", "message"),
    [
        (np.zeros((3, 3)), "all zeros"),
        (np.full((3, 3), np.nan), "NaN"),
        (np.ones((3, 200)), "larger than the image"),
        (np.array([[1.0, -1]]), "positive"),
        (np.ones((3, 3, 3)), "2-D"),
        (None, "2-D"),
        ("gaussian:wide", "gaussian:SIGMA"),
        ("disk:-1", "disk:RADIUS"),
        ("motion:1e9,0", "wide"),
    ],
)
def test_bad_psfs(psf, message):
    with pytest.raises(ValueError, match=message):
        crfdask.deblur(CLEAN, psf, 1)
