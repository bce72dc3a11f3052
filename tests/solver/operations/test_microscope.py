"""PSFs from a microscope's optics, from beads, and for each channel."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage, special

import crfdask
from benchmarks import blurs
from crfdask.solver.operations.deblur.beads import average_beads
from crfdask.solver.operations.deblur.diffraction import Lens, microscope_psf
from tests.solver.pictures import grey, noisy, rms

ROOM = (99, 999, 999)
LENS = Lens(na=0.3, index=1, wavelength=500, pixel=0.08)
OPTICS = "na=1.4,index=1.515,pixel=0.1"


def width(line):
    """At half the height."""
    side = line[line.argmax() :] / line.max()
    last = np.argmax(side < 0.5)
    return 2 * np.interp(0.5, side[[last, last - 1]], [last, last - 1])


def test_a_narrow_aperture_gives_airys_pattern():
    (psf,) = microscope_psf(LENS, ROOM)
    v = 2 * np.pi * 0.3 / 0.5 * 0.08 * np.arange(1, 32)
    np.testing.assert_allclose(psf[31, 32:] / psf.max(), (2 * special.j1(v) / v) ** 2, atol=0.02)
    assert psf[31, 31:50].argmin() == round(0.61 * 0.5 / 0.3 / 0.08)


@pytest.mark.parametrize(("na", "index"), [(0.5, 1), (1.2, 1.33), (1.4, 1.515)])
def test_the_focus_is_as_deep_as_theory_says(na, index):
    expected = 0.88 * 0.5 / (index - np.sqrt(index**2 - na**2))
    psf = microscope_psf(Lens(na, index, 500, 0.03, expected / 10), ROOM)
    assert psf.shape == (31, 63, 63)
    assert width(psf[:, 31, 31]) == pytest.approx(10, rel=0.07)


def test_each_plane_gets_the_same_light_even_with_coarse_pixels():
    sums = microscope_psf(Lens(0.75, 1, 512, 0.65, 1.5), (4, 99, 99)).sum(axis=(1, 2))
    np.testing.assert_allclose(sums, 1 / 7, rtol=0.04)


def test_a_pinhole_narrows_the_focus_and_cuts_off_the_haze():
    lens = replace(LENS, step=2, excitation=500)
    wide, shut, usual = (microscope_psf(replace(lens, pinhole=p), ROOM) for p in (0, 0.05, 1))
    np.testing.assert_allclose(
        shut[15, 31] / shut.max(), (wide[15, 31] / wide.max()) ** 2, atol=0.02
    )
    assert width(shut[15, 31]) < width(usual[15, 31]) < width(wide[15, 31])
    assert usual[5].sum() < 0.05 * usual[15].sum()


def test_the_psf_is_no_larger_than_the_optics_need_or_the_image_allows():
    lens = Lens(1.4, 1.515, 520, 0.1, 0.25)
    assert microscope_psf(lens, (5, 20, 99)).shape == (9, 19, 19)
    assert microscope_psf(replace(lens, excitation=488, pinhole=1), ROOM).shape == (17, 21, 21)


def test_a_stack_is_sharpened_by_its_optics():
    counts, light = blurs.widefield(0, 2000, shape=(20, 48, 48))
    sharp = crfdask.deblur(counts, f"widefield:{OPTICS},wavelength=520,step=0.25", preset="fast")
    assert sharp.min() >= 0
    assert rms(sharp, light) < 0.7 * rms(counts, light)


def test_each_channel_has_its_own_psf_or_none():
    image = noisy(np.stack([ndimage.gaussian_filter(grey(48, 48), s) for s in (1, 1, 2)]), 1)
    options = {"sigma": 1, "preset": "fast"}
    alone = [crfdask.deblur(image[2], "gaussian:2", **options)]
    alone.append(crfdask.deblur(image[1], f"widefield:{OPTICS},wavelength=450", **options))
    listed, typed = (
        crfdask.deblur(image, psf, channel_axis=0, **options)
        for psf in (["none", "disk:1", "gaussian:2"], f"widefield:{OPTICS},wavelength=none/450/650")
    )
    np.testing.assert_array_equal([listed[0], typed[0]], image[[0, 0]])
    np.testing.assert_array_equal([listed[2], typed[1]], alone)


@pytest.mark.parametrize(
    ("psf", "message"),
    [
        ("widefield:na=1.4", r"index \(.*; wavelength \(.*; pixel \(.*na=1.4,index=…"),
        (f"confocal:{OPTICS},wavelength=520", r"state: excitation \(.*; pinhole \(.*Airy"),
        (f"widefield:{OPTICS},wavelength=0.52", "in nm"),
        (f"widefield:{OPTICS},wavelength=450/520", "2 values of wavelength"),
        (f"widefield:{OPTICS},pinhole=1", "cannot take 'pinhole=1'"),
        ("widefield:na=1,4", "decimal point"),
        ("widefield:na=1.4,index=1,wavelength=520,pixel=0.1", "less than the immersion"),
        ("widefield:na=1.4,index=1.5,wavelength=520,pixel=6.5", "over the magnification"),
        (["disk:1", "disk:2"], "2 PSFs, and the image has 1"),
        ("none", "nothing to do"),
        ("beads", "beads:FILE"),
    ],
)
def test_what_is_wrong_or_missing_is_named(psf, message):
    with pytest.raises(crfdask.InputError, match=message):
        crfdask.deblur(grey(32, 32), psf)


def spot(shape, centre, sigmas):
    axes = zip(np.indices(shape, sparse=True), centre, sigmas, strict=True)
    return np.exp(-sum((at - middle) ** 2 / (2 * sigma**2) for at, middle, sigma in axes))


@pytest.mark.parametrize("planes", [1, 21])
def test_beads_are_averaged_without_clumps_hot_pixels_or_clipped_ones(planes):
    random, shape, sigmas = np.random.default_rng(0), (planes, 200, 200), (2, 1.2, 1.8)
    places = [(planes // 2, y, x) for y in (35, 100, 165) for x in (35, 100, 165)]
    places += random.uniform(-0.5, 0.5, (9, 3)) * [planes > 1, 1, 1]
    light = sum(spot(shape, place, sigmas) for place in [*places, places[0] + [0, 2, 2]])
    light = (light + 9 * spot(shape, places[1], sigmas)).clip(0, 2.5)
    counts = random.poisson(100 + 2000 * light)
    counts[planes // 2, 60, 60] = 9000
    psf = average_beads(counts)
    truth = spot(psf.shape, np.array(psf.shape) // 2, sigmas)
    assert np.abs(psf - truth / truth.sum()).sum() < 0.08


def test_a_widefield_bead_keeps_its_cone_and_a_wide_noisy_one_is_one_point():
    random, truth = np.random.default_rng(0), blurs.widefield_psf()
    cone = average_beads(random.poisson(100 + np.pad(truth, 4) * 2e4 / truth.max()))
    assert cone.shape == truth.shape
    assert np.abs(cone - truth).sum() < 0.2
    wide = average_beads(random.poisson(100 + 300 * spot((1, 99, 99), (0, 50, 50), (1, 9, 9))))
    assert wide.max() == pytest.approx(1 / (2 * np.pi * 81), rel=0.2)


def test_noise_is_no_bead():
    with pytest.raises(crfdask.InputError, match="no bright"):
        average_beads(np.random.default_rng(0).poisson(100, (1, 99, 99)))
