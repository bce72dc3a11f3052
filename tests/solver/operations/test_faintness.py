"""The default runs fewer stages where the noise is faint against the detail."""

import dask.array as da
import numpy as np
import pytest
from skimage import data, transform

import crfdask
from benchmarks.jpeg import gain, saved
from crfdask.jobs.job_input import JobInput
from crfdask.solver.image.tile import ImageKind, Tile
from crfdask.solver.operations import Denoise
from crfdask.solver.preparation import prepare
from tests.shared_data import DATA, needs_data
from tests.solver.pictures import noisy, psnr

TISSUE = transform.downscale_local_mean(data.immunohistochemistry(), (2, 2, 1))
SMOOTH = np.dstack([data.cell()[:256, :256]] * 3).astype(float)


def stages(image, **options):
    bands = np.moveaxis(np.atleast_3d(image), -1, 0)
    kind = ImageKind(len(bands), bands.dtype.name, is_rgb=len(bands) == 3)
    recipe = prepare([Denoise(**options)], kind, [Tile(bands)])
    return len(recipe.steps[0].restorers[0].schedule.stages)


@pytest.mark.parametrize(
    ("clean", "sigma", "count"), [(TISSUE, 3, 2), (TISSUE, 30, 3), (SMOOTH, 3, 3)]
)
def test_the_stages_follow_the_noise_against_the_detail(clean, sigma, count):
    assert stages(noisy(clean, sigma), sigma=sigma) == count


def test_fewer_stages_give_up_less_than_a_tenth_of_a_decibel():
    image = noisy(TISSUE, 3)
    light, full = (crfdask.denoise(image, 3, channel_axis=-1, prior=p) for p in (None, "gsm"))
    assert not np.array_equal(light, full)
    assert psnr(light, TISSUE) > psnr(full, TISSUE) - 0.1


def test_glass_that_is_only_smoothed_has_no_say():
    slide = np.full((512, 512, 3), 230.0)
    slide[:256, :128] = TISSUE[:, :128]
    image = noisy(slide, 3).round().clip(0, 255).astype(np.uint8)
    assert (stages(image, sigma=3), stages(image, sigma=3, smooth_blanks="none")) == (2, 3)


@pytest.mark.parametrize("said", [{"prior": "gsm"}, {"preset": "best"}])
def test_the_users_word_keeps_its_stages(said):
    assert stages(noisy(TISSUE, 3), sigma=3, **said) >= 3


@pytest.mark.parametrize("bands", [np.s_[1], np.s_[:]], ids=["grey", "colour"])
def test_tiles_a_lazy_array_and_a_saved_model_make_the_same_choice(bands):
    image = noisy(TISSUE, 3)[..., bands].astype(np.float32)
    options = {"channel_axis": -1 if image.ndim == 3 else None}
    noise = crfdask.estimate_noise(image, **options)
    assert stages(image, sigma=noise) == 2
    whole = crfdask.denoise(image, noise, **options)
    lazy = crfdask.denoise(da.from_array(image, 130), noise, **options)
    np.testing.assert_array_equal(lazy.compute(), whole)
    np.testing.assert_array_equal(crfdask.denoise(image, noise, tile=110, **options), whole)


@pytest.mark.parametrize(("quality", "count"), [(5, 3), (85, 2)])
def test_a_jpeg_that_kept_little_gets_all_stages(tmp_path, quality, count):
    recipe = JobInput.open(str(saved(TISSUE, tmp_path / "a.jpg", quality))).survey([Denoise()])
    assert len(recipe.steps[0].restorers[0].within_limits.stages) == count


@needs_data
@pytest.mark.parametrize("quality", [40, 50, 75])
def test_tissue_in_a_jpeg_does_not_pass_for_a_cameras_grain(tmp_path, quality):
    slide = crfdask.open_image(DATA / "formats/slide/CMU-1-Small-Region.svs")
    pixels = np.moveaxis(slide.data.compute(), slide.channel_axis, -1)[1904:2896, 600:1600]
    clean = transform.downscale_local_mean(pixels, (2, 2, 1)).round()
    assert gain(saved(clean, tmp_path / "a.jpg", quality), clean) > 0.5
