"""Restoration across the planes of a stack."""

import dask.array as da
import numpy as np
import pytest
import xarray
from hypothesis import given, settings
from hypothesis import strategies as st
from skimage import data

import crfdask
from benchmarks import damage, stack_scenes
from benchmarks.protocol import add_noise, psnr
from crfdask.arrays import UserArray
from crfdask.solver.image.region import Region
from crfdask.solver.image.tile import Tile
from crfdask.solver.operations import Denoise
from crfdask.solver.operations.deblur.psf import checked_psf
from crfdask.tiling.arrays import array_reader
from crfdask.tiling.sampling import survey

CELLS = stack_scenes.cells(7, (12, 64, 72))
SERIES = stack_scenes.panned(data.camera()[100:, 180:].astype(float), 8, 72, (1, 2.5))


@pytest.mark.parametrize("clean", [CELLS, SERIES], ids=["cells", "series"])
@pytest.mark.parametrize("options", [{"sigma": 20}, {"sigma": 20, "prior": "gsm"}, {}])
def test_neighbouring_planes_help(clean, options):
    noisy = add_noise(clean, 20)
    alone, across = (
        psnr(crfdask.denoise(noisy, stack_axis=a, **options), clean) for a in (None, 0)
    )
    assert across > alone + 1


@pytest.mark.parametrize("preset", ["fast", "best", "paper"])
@pytest.mark.parametrize("planes", [1, 2, 3])
def test_short_stacks_are_no_worse(preset, planes):
    clean = CELLS[:planes]
    results = (
        crfdask.denoise(add_noise(clean, 20), 20, preset=preset, stack_axis=a) for a in (None, 0)
    )
    alone, across = (psnr(result, clean) for result in results)
    assert across >= alone


def test_unrelated_planes_and_copies_are_restored_one_by_one():
    pictures = [getattr(data, name)()[100:164, 100:164] for name in ("camera", "brick", "coins")]
    for noisy in (add_noise(np.array(pictures), 20), add_noise(CELLS[:1], 20).repeat(4, axis=0)):
        np.testing.assert_array_equal(
            crfdask.denoise(noisy, 20, stack_axis=0), crfdask.denoise(noisy, 20)
        )


def test_channels_and_other_axes_may_lie_anywhere():
    clean = np.stack([CELLS, CELLS * 0.7, 255 - CELLS], axis=-1)
    noisy, options = add_noise(np.array([clean, clean[::-1]]), 20), {"sigma": 20, "preset": "fast"}
    result = crfdask.denoise(noisy, channel_axis=-1, stack_axis=1, **options)
    assert (
        psnr(result[0], clean)
        > psnr(crfdask.denoise(noisy[0], channel_axis=-1, **options), clean) + 0.5
    )
    turned = crfdask.denoise(
        noisy.transpose(1, 4, 0, 2, 3), channel_axis=1, stack_axis=-5, **options
    )
    assert psnr(turned.transpose(2, 0, 3, 4, 1), result.clip(0, 255)) > 50


def test_speckle_gains_from_other_dates():
    clean = SERIES[:1].repeat(5, axis=0)
    image = damage.speckled(clean, 4, 0)
    alone, across = (
        psnr(crfdask.denoise(image, looks=4, stack_axis=a) ** 0.5, clean) for a in (None, 0)
    )
    assert across > alone + 1


LONG = add_noise(stack_scenes.cells(8, (80, 24, 260)), 20).clip(0, 255).astype(np.uint8)


@settings(max_examples=2, deadline=None, derandomize=True)
@given(st.integers(120, 135), st.integers(1, 2))
def test_the_result_does_not_depend_on_the_boxes(tile, workers):
    noise = crfdask.estimate_noise(LONG)
    array = UserArray(LONG, None, None, 0)
    request = Denoise(sigma=noise, preset="fast", along="z")
    read = array_reader(array.layers)
    recipe = survey([request], array.kind, array.pixels.shape, read)
    assert recipe.box_depth(array.pixels.shape) < 60
    region = Region((0, 0), Region.whole(LONG.shape).core, 0, range(len(LONG)))
    whole = [
        t.pixels[0] for t in recipe.restore_box([Tile(p[None]) for p in LONG], region, workers)
    ]
    lazy = crfdask.denoise(da.from_array(LONG, 7), noise, preset="fast", stack_axis=0, tile=tile)
    np.testing.assert_array_equal(lazy.compute(), whole)


def test_an_event_of_one_frame_keeps_its_height_and_its_frame():
    squares = np.sum((np.indices((24, 24)) - 12) ** 2, axis=0)
    event, without = (
        np.tile(np.exp(-squares / (2 * 1.5**2)), (3, 3)),
        add_noise(CELLS[:1, :, :64].repeat(7, axis=0), 10),
    )
    event = event[:64, :64]
    series = without + 50 * event * (np.arange(7) == 3)[:, None, None]
    after, before = (crfdask.denoise(x, 10, stack_axis=0) for x in (series, without))
    shares = (after - before)[:, event == 1].mean(axis=1) / 50
    assert shares[3] > 0.9
    assert np.abs(np.delete(shares, 3)).max() < 0.05


def test_restore_takes_z_by_itself_and_time_only_on_request():
    noisy = add_noise(CELLS, 20)
    across, alone = crfdask.denoise(noisy, stack_axis=0), crfdask.denoise(noisy)
    np.testing.assert_array_equal(crfdask.restore(xarray.DataArray(noisy, dims=[*"zyx"])), across)
    series = xarray.DataArray(noisy, dims=["time", "y", "x"])
    np.testing.assert_array_equal(crfdask.restore(series), alone)
    np.testing.assert_array_equal(crfdask.restore(series, stack_axis="time"), across)


def test_stripes_are_filled_from_other_dates_whatever_their_brightness():
    dates, rows, columns = np.indices((4, 96, 96))
    clean = data.gravel()[:96, :96] * (0.5 + 0.15 * dates) + 10 * (dates % 2)
    gaps = (rows + columns // 8 + 11 * dates) % 32 < 8
    alone, across = (
        crfdask.inpaint(clean * ~gaps, gaps, stack_axis=a, preset="fast") for a in (None, 0)
    )
    assert psnr(across[gaps], clean[gaps]) > psnr(alone[gaps], clean[gaps]) + 12
    assert (across == clean)[~gaps].all()


def test_a_dropped_slice_is_filled():
    clean = stack_scenes.cells(7, (9, 80, 80))
    gaps = np.indices(clean.shape)[0] == 4
    result = crfdask.inpaint(clean * ~gaps, gaps, stack_axis=0)
    assert psnr(result[4], clean[4]) > psnr((clean[3] + clean[5]) / 2, clean[4])


def test_a_blur_along_the_stack_is_undone():
    psf = np.array(checked_psf("gaussian:1.5,1,1"))
    image = add_noise(stack_scenes.blurred(CELLS, psf / psf.sum()), 1)
    flat = psnr(crfdask.deblur(image, "gaussian:1", 1, preset="fast"), CELLS)
    assert psnr(crfdask.deblur(image, "gaussian:1.5,1,1", 1, preset="fast"), CELLS) > flat + 3


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: crfdask.denoise(CELLS, stack_axis=1), "stack_axis=1"),
        (lambda: crfdask.denoise(CELLS[0], stack_axis=0), "stack_axis=0"),
        (lambda: crfdask.denoise(CELLS, stack_axis="z"), "stack_axis='z'"),
        (lambda: crfdask.deblur(CELLS, "gaussian:1", stack_axis=0), "3-D psf"),
        (lambda: crfdask.deblur(CELLS[0], "gaussian:1,1,1"), "no Z axis"),
        (lambda: crfdask.deblur(CELLS, "gaussian:1,0,1"), "above 0"),
    ],
)
def test_bad_options_are_named(call, words):
    with pytest.raises(crfdask.InputError, match=words):
        call()
