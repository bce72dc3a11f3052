"""Noise that is more than a level: JPEG's, radar's, a microscope's, and noise that varies."""

import dataclasses
import io
import json

import numpy as np
import pytest
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image
from scipy import ndimage

import crfdask
from benchmarks import damage
from benchmarks.noise_bed import NOISES, picture
from benchmarks.protocol import add_noise, psnr
from benchmarks.real_noise import camera_pairs, restore
from crfdask import InputError, NoiseModel
from tests.shared_data import DATA, needs_data

CLEAN = picture("camera", 256)[0]
FORMS = {
    "intensity": (np.asarray, np.asarray),
    "amplitude": (np.sqrt, np.square),
    "decibels": (lambda x: 10 * np.log10(x), lambda x: 10 ** (x / 10)),
}


def as_jpeg(name, quality, side=256):
    file, bands = io.BytesIO(), np.moveaxis(picture(name, side), 0, -1).astype(np.uint8)
    Image.fromarray(bands.squeeze()).save(file, "JPEG", quality=quality)
    return np.asarray(Image.open(file))


def uneven(clean=CLEAN):
    return clean + damage.uneven_levels(clean.shape)["mosaic"] * add_noise(0 * clean, 1)


def estimate(image):
    return crfdask.estimate_noise(image, channel_axis=-1 if image.ndim == 3 else None)


@pytest.mark.parametrize("name", ["chelsea", "camera"])
@pytest.mark.parametrize("quality", [50, 75, 85])
def test_a_jpeg_is_recognised_even_if_cropped_and_a_sound_one_barely_changes(name, quality):
    image = as_jpeg(name, quality)
    assert estimate(image).hidden
    assert estimate(image[3:, 5:]).hidden
    assert psnr(restore(image), image) >= 36


@pytest.mark.parametrize("name", ["chelsea", "camera", "gravel", "moon"])
def test_other_pictures_are_not_taken_for_jpegs(name):
    bands = np.moveaxis(picture(name, 256), 0, -1).squeeze()
    for image in (bands, add_noise(bands, 6).clip(0, 255), bands // 8 * 8):
        assert not estimate(image.astype(np.uint8)).hidden


@needs_data
def test_camera_jpegs_gain_more_than_under_one_sigma():
    scores = [
        [psnr(result, clean) for result in (noisy, restore(noisy, 16), restore(noisy))]
        for _, noisy, clean in camera_pairs(DATA)[::7]
    ]
    before, constant, automatic = np.transpose(scores)
    assert (automatic > before + 0.5).all()
    assert automatic.mean() > constant.mean()


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(("looks", "grain"), [(1, 0), (4, 0), (1, 0.7)])
def test_speckle_is_recognised_and_the_mean_backscatter_is_kept(form, looks, grain):
    there, back = FORMS[form]
    scene = np.hstack([CLEAN[:, :128], np.full((256, 160), 60)])
    intensity = damage.speckled(scene, looks, 0, grain)
    noise = estimate(there(intensity))
    assert (noise.speckle, noise.looks) == (form, pytest.approx(looks, rel=0.12))
    result = back(crfdask.denoise(there(intensity), noise, preset="fast"))
    assert result.min() > 0
    assert abs(10 * np.log10(result[:, 140:].mean() / intensity[:, 140:].mean())) < 0.1
    assert psnr(np.sqrt(result), scene) > psnr(np.sqrt(intensity), scene) + 8


@pytest.mark.parametrize("kind", [kind for kind in NOISES if not kind.startswith("Speckle")])
def test_other_noise_is_neither_speckle_nor_uneven(kind):
    degrade, names = NOISES[kind]
    for name in names[:3]:
        image = degrade(picture(name, 256), np.random.default_rng(0))
        noise = crfdask.estimate_noise(image, channel_axis=0)
        assert (noise.speckle, noise.level_range, noise.zero_is_gap) == ("", (), False)


@pytest.mark.parametrize("photons", [0.1, 2, 5, 40])
@pytest.mark.parametrize("gain", [1, 7.3])
def test_an_even_field_of_photons_is_neither_speckle_nor_gaps(photons, gain):
    noise = estimate(gain * np.random.default_rng(0).poisson(photons, (256, 256)))
    assert (noise.speckle, noise.zero_is_gap) == ("", False)


def test_whole_amplitudes_stay_positive_and_their_collar_stays_zero():
    image = np.sqrt(damage.speckled(CLEAN / 4 + 3, 1, 0)).round().astype(np.uint16)
    image[:, :40] = 0
    assert (image[:, 40:] == 0).any()
    result = crfdask.denoise(image, looks=1, preset="fast")
    assert not result[:, :40].any()
    assert (result[:, 42:] > 0).mean() > 0.9999


def test_looks_can_be_said_where_they_cannot_be_measured():
    image = damage.speckled(np.full((30, 30), 50), 4, 0)
    assert crfdask.denoise(image, looks=4, speckle="Intensity").std() < 0.2 * image.std()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"looks": 0}, "at least 0.5"),
        ({"looks": "4"}, "looks"),
        ({"looks": 4, "sigma": 3}, "leave out sigma"),
        ({"speckle": "power"}, "amplitude"),
        ({"joint_channels": True, "independent_channels": True}, "not both"),
    ],
)
def test_bad_options_are_named(options, words):
    with pytest.raises(InputError, match=words):
        crfdask.denoise(CLEAN, **options)


@needs_data
def test_a_real_radar_scene_is_recognised():
    amplitude = np.abs(tifffile.imread(DATA / "formats/geo/sentinel1_complex.tif"))
    assert estimate(amplitude).describe().startswith("speckle of 1 look, as amplitude")
    assert estimate(amplitude**2).speckle == "intensity"


@pytest.mark.parametrize("peak", [10, 30])
def test_dim_points_keep_their_flux(peak):
    image, light, places = damage.puncta(peak, 7)
    result = crfdask.denoise(image)
    assert damage.flux(result, places) == pytest.approx(damage.flux(light, places), rel=0.08)
    assert result[light < 5.01].std() < 0.1 * image[light < 5.01].std()


def test_stains_in_an_array_are_kept_apart_unless_asked():
    counts, *cells = damage.markers(0)
    apart = crfdask.denoise(counts, channel_axis=0)
    np.testing.assert_array_equal(
        apart, crfdask.denoise(counts, channel_axis=0, independent_channels=True)
    )
    joint = crfdask.denoise(counts, channel_axis=0, joint_channels=True)
    assert damage.leak(apart[2], *cells) < damage.leak(joint[2], *cells) - 0.04


@pytest.mark.parametrize("step", [{"operation": "denoise", "sigma": 9}, {"operation": "denoise"}])
def test_no_channel_of_a_microscope_file_depends_on_another(tmp_path, step):
    channels = add_noise(picture("astronaut", 96), 9).astype(np.float32)
    results = []
    for name, first in (("a", channels[0]), ("b", channels[0].T)):
        path, out = tmp_path / f"{name}.ome.tif", tmp_path / f"{name}-out.ome.tif"
        tifffile.imwrite(
            path,
            np.array([first, *channels[1:]]),
            photometric="minisblack",
            metadata={"axes": "CYX"},
        )
        crfdask.run({"input": str(path), "output": str(out), "steps": [step]})
        results.append(tifffile.imread(out))
    np.testing.assert_array_equal(results[0][1:], results[1][1:])
    assert results[0][1].std() < channels[1].std()


@pytest.mark.parametrize("name", ["astronaut", "chelsea", "coffee"])
def test_colours_are_not_taken_for_stains(name):
    image = np.random.default_rng(0).poisson(picture(name, 160) / 4 + 1).astype(np.float32)
    results = [
        crfdask.denoise(image, channel_axis=0, preset="fast", joint_channels=joint)
        for joint in (False, True)
    ]
    np.testing.assert_array_equal(*results)


def test_a_level_that_varies_across_the_field_is_followed():
    clean = picture("astronaut", 320).mean(axis=0)
    best = max(psnr(crfdask.denoise(uneven(clean), sigma), clean) for sigma in (12, 16, 20, 24))
    assert psnr(crfdask.denoise(uneven(clean)), clean) > best + 1


def test_a_level_that_varies_from_plane_to_plane_is_followed():
    clean, sigmas = picture("astronaut", 192).mean(axis=0), (6, 12, 24)
    planes = np.array([add_noise(clean, sigma, sigma) for sigma in sigmas])
    for plane, result, sigma in zip(planes, crfdask.denoise(planes), sigmas, strict=True):
        assert psnr(result, clean) > psnr(crfdask.denoise(plane, sigma), clean) - 0.6


def test_untagged_zeros_are_gaps_and_their_neighbours_are_restored():
    noisy = add_noise(CLEAN + 200, 20)
    gap = np.indices(CLEAN.shape)[0] % 40 < 8
    near = ndimage.binary_dilation(gap, iterations=3) & ~gap
    assert estimate(np.where(gap, 0, noisy)).sigma == pytest.approx(20, rel=0.08)
    result = crfdask.denoise(np.where(gap, 0, noisy))
    assert not result[gap].any()
    scores = [psnr(x[near] - 200, CLEAN[near]) for x in (result, crfdask.denoise(noisy))]
    assert scores[0] > scores[1] - 1.2


def test_shadows_clipped_at_zero_are_not_gaps():
    assert not estimate(add_noise(CLEAN - 40, 8).clip(0, None).astype(np.uint8)).zero_is_gap


KINDS = {
    "uneven": lambda: uneven(),
    "speckle": lambda: damage.speckled(CLEAN, 1, 0).astype(np.uint16),
    "points": lambda: damage.puncta(10, 0)[0],
    "jpeg": lambda: as_jpeg("chelsea", 75),
}


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=3, deadline=None, derandomize=True)
@given(tile=st.integers(200, 300), turned=st.booleans())
def test_any_tiling_gives_the_same_bits(kind, tile, turned):
    noise, image = estimate(KINDS[kind]()), np.concatenate([KINDS[kind]()[:, 11:110]] * 4)[5:]
    image = np.ma.masked_array(image, np.zeros(image.shape, bool))
    image[tile - 9 : tile + 2, 30:60] = np.ma.masked
    image = image.swapaxes(0, 1) if turned else image
    options = {"channel_axis": -1 if image.ndim == 3 else None, "preset": "fast"}
    whole = crfdask.denoise(image, noise, **options)
    np.testing.assert_array_equal(crfdask.denoise(image, noise, tile=tile, **options), whole)


@pytest.mark.parametrize("kind", KINDS)
def test_a_saved_model_gives_the_same_result(kind):
    image = KINDS[kind]()
    saved = NoiseModel.from_dict(json.loads(json.dumps(estimate(image).to_dict())))
    options = {"channel_axis": -1 if image.ndim == 3 else None, "preset": "fast"}
    expected = crfdask.denoise(image, **options)
    np.testing.assert_array_equal(crfdask.denoise(image, saved, **options), expected)


@pytest.mark.parametrize(
    "fields",
    [
        {"hidden": [1, 2, 3]},
        {"hidden": "13"},
        {"level_range": [2, 1]},
        {"level_range": [0, 1]},
        {"speckle": "intensity"},
        {"speckle": "power", "looks": 1},
        {"looks": 4},
        {"blotches": 1},
        {"zero_is_gap": "yes"},
    ],
)
def test_a_wrong_key_of_a_model_is_named(fields):
    with pytest.raises(InputError, match="|".join(fields)):
        dataclasses.replace(NoiseModel([3]), **fields)
