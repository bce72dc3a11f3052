"""JPEG files: restored within their limits if sound, and beyond them if noisy."""

import json
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
import tifffile
from PIL import Image
from skimage import data

import crfdask
from benchmarks.jpeg import gain, restored, saved
from benchmarks.protocol import add_noise, psnr, read
from crfdask.grid import Rectangle
from crfdask.jobs.job_input import JobInput
from crfdask.solver.image.region import Region
from crfdask.solver.image.tile import Tile
from crfdask.solver.operations import Denoise
from crfdask.solver.recipe import Recipe
from tests.jobs.support import invoke, pixels_of, summary_of
from tests.shared_data import DATA, needs_data

COLOUR = data.astronaut()[20:271, 100:343]
GREY = data.camera()[60:311, 120:363]
WHOLE = Rectangle((), slice(None), slice(None))


@pytest.fixture
def path(tmp_path):
    return tmp_path / "picture.jpg"


def prepared(path, share=None, **options):
    """Return a file's pixels and its recipe, in which the share of noise may be overruled."""
    image = JobInput.open(str(path))
    recipe = image.survey([Denoise(insists=bool(share), **options)])
    if share:
        (step,) = recipe.steps
        restorer = replace(step.restorers[0], noise_share=share)
        recipe = replace(recipe, steps=(replace(step, restorers=(restorer,)),))
    return image.read(WHOLE)[1], recipe


@pytest.mark.parametrize("quality", [10, 30, 75, 92])
@pytest.mark.parametrize(
    ("clean", "options"),
    [(GREY, {}), (COLOUR, {}), (COLOUR, {"subsampling": 1}), (COLOUR, {"keep_rgb": True})],
    ids=["grey", "4:2:0", "4:2:2", "rgb"],
)
def test_a_sound_file_comes_closer_to_its_original(path, clean, options, quality):
    assert gain(saved(clean, path, quality, **options), clean) > 0.8


def test_the_solver_keeps_every_coefficient_within_its_limits(path):
    tile, recipe = prepared(saved(GREY[:248, :240], path, 30), smooth_blanks="none")
    tile = Tile(tile.floats(None))  # Rounding to whole numbers would move them again.
    blocks = recipe.image.quantisation.blocks(0, (0, 0))
    moved = np.abs(blocks.of(recipe.restore(tile).pixels[0] - tile.pixels[0]))
    assert 0.3 < moved.max() < 0.5


@pytest.mark.parametrize("clean", [GREY, COLOUR], ids=["grey", "colour"])
def test_noise_from_before_the_compression_is_removed(path, clean):
    assert gain(saved(add_noise(clean, 15), path, 80), clean) > 4.5


def test_the_users_word_counts(path):
    pixels = read(saved(GREY, path, 30)).astype(np.uint8)
    np.testing.assert_array_equal(restored(path, "denoise", sigma=8), crfdask.denoise(pixels, 8))
    np.testing.assert_array_equal(restored(path, strength=0), pixels)
    kept = [psnr(restored(path, strength=strength), pixels) for strength in (0.5, 1, 2)]
    assert kept[0] > kept[1] + 1 > kept[2] + 2
    insisted = crfdask.restore(pixels, insist="noise")
    np.testing.assert_array_equal(restored(path, insist="noise"), insisted)


def test_the_limits_do_not_apply_to_pixels_that_a_step_has_changed(path):
    image = JobInput.open(str(saved(GREY, path, 75)))
    first, second = (
        step.restorers[0] for step in image.survey([Denoise(sigma=20), Denoise()]).steps
    )
    assert "about quality" not in first.describe()[0] + second.describe()[0]


@pytest.mark.parametrize("share", [0, 0.4])
def test_any_window_of_a_stored_recipe_equals_the_whole(path, share):
    exif = Image.Exif()
    exif[274] = 6
    wide = np.tile(COLOUR[:91], (1, 4, 1)).swapaxes(0, 1)
    tile, recipe = prepared(saved(wide, path, 40, exif=exif), share)
    tile = Tile.from_masks(tile.pixels, nodata=np.tri(*tile.pixels.shape[1:], 400)[None] == 0)
    whole, again = recipe.restore(tile), Recipe.from_dict(json.loads(json.dumps(recipe.to_dict())))
    assert again == recipe
    assert recipe.any_tiling_agrees
    for start in (333, 470):
        core = Rectangle((), slice(0, 91), slice(start, start + 37))
        window = core.padded(recipe.halo, tile.pixels.shape)
        region = Region.of(core, window, range(1), range(1))
        part = again.restore(tile.crop(*window[1:]), region)
        np.testing.assert_array_equal(part.pixels, whole.crop(*core[1:]).pixels)
    hidden = tile.unknown(None)
    np.testing.assert_array_equal(whole.pixels[hidden], tile.pixels[hidden])


@pytest.mark.parametrize("share", [0, 0.4])
@pytest.mark.parametrize("clean", [GREY, COLOUR], ids=["grey", "colour"])
def test_a_tile_needs_no_more_than_its_recipe_says(path, clean, share):
    tile, recipe = prepared(saved(clean[:240, :240], path, 40), share, preset="fast")
    recipe.restore(tile)
    tile = Tile(np.tile(tile.pixels, (1, 4, 4)))
    tracemalloc.start()
    try:
        recipe.restore(tile)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert 0.5 < peak / 960**2 / recipe.bytes_per_pixel < 1


@pytest.mark.parametrize("sigma", [0, 5])
def test_a_stack_of_jpeg_tiles_runs_as_a_job_and_says_what_it_found(tmp_path, sigma):
    clean, path = np.array([GREY[n : n + 150, :200] for n in range(5)]), tmp_path / "stack.tif"
    pixels = add_noise(clean, sigma).round().clip(0, 255).astype(np.uint8)
    coding = {"compression": "jpeg", "compressionargs": {"level": 70}, "tile": (64, 64)}
    tifffile.imwrite(path, pixels, metadata={"axes": "ZYX"}, **coding)
    summary = summary_of("restore", path, tmp_path / "out.zarr", "--tile", 128, "--workers", 1)
    assert "JPEG of about quality 70" in json.dumps(summary)
    result = pixels_of(tmp_path / "out.zarr").squeeze()
    assert psnr(result, clean) > psnr(tifffile.imread(path), clean) + 1


def test_inspect_names_the_quality(path):
    assert "JPEG of about quality 30" in invoke("inspect", saved(GREY, path, 30)).stdout


@needs_data
@pytest.mark.parametrize(("quality", "least"), [(10, 1.3), (30, 1.1), (75, 0.6)])
def test_the_published_pictures_gain(path, quality, least):
    pictures = [read(file) for file in DATA.glob("classic5/*.png")]
    assert np.mean([gain(saved(one, path, quality), one) for one in pictures]) > least


@needs_data
def test_a_cameras_files_gain_as_much_as_their_bare_pixels():
    scores = []
    for noisy in sorted(DATA.glob("real-noise-more/polyu_*_noisy.jpg"))[::7]:
        clean = read(noisy.with_name(noisy.name.replace("_noisy", "_mean")))
        bare = crfdask.denoise(read(noisy).astype(np.uint8), channel_axis=-1, workers=1)
        scores.append(psnr(restored(noisy, "denoise"), clean) - psnr(bare, clean))
    assert np.mean(scores) > -0.1
