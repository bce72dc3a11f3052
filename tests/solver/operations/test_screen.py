import json

import numpy as np
import pytest
import tifffile
from PIL import Image
from scipy import ndimage
from skimage import data

import crfdask
from benchmarks import damage, prints, sound
from benchmarks.damage import raw_psnr
from crfdask.reports.inspection import inspect_image, inspection_text
from crfdask.solver.image.tile import ImageKind, Tile
from crfdask.solver.image.whole_image import WholeImage
from crfdask.solver.operations import Screen
from crfdask.solver.operations.screen import has_screen
from crfdask.solver.preparation import prepare
from tests.jobs.support import pixels_of
from tests.shared_data import DATA, needs_data

FACE = data.astronaut()[60:188, 160:288].astype(float)
GREY = FACE.mean(axis=2)
SCAN, TONE = prints.screened(GREY, 0, 5, 37, drift=1)


def best_blur(scan, truth):
    sigmas = np.arange(1, 5, 0.25)
    return max(raw_psnr(ndimage.gaussian_filter(scan, s, axes=(0, 1)), truth) for s in sigmas)


def inks(image, **options):
    (offer,) = (
        one
        for one in crfdask.diagnose(image, **options).to_dict()["doubts"]
        if one["kind"] == "screen"
    )
    measured = offer["measured"]
    numbers = [n for n in "1234" if f"pitch_{n}" in measured]
    return sorted((round(measured[f"angle_{n}"]) % 90, measured[f"pitch_{n}"]) for n in numbers)


@pytest.mark.parametrize(("pitch", "degrees"), [(4, 15), (5.5, 0), (6, 45), (9, 70)])
def test_a_drifting_screen_is_named_and_removed_better_than_by_a_blur(pitch, degrees):
    scan, tone = prints.screened(GREY, 1, pitch, degrees, drift=0.5)
    assert inks(scan) == [(degrees, pytest.approx(pitch, rel=0.01))]
    assert raw_psnr(crfdask.restore(scan, fix="screen"), tone) > best_blur(scan, tone) + 1.5


def test_each_ink_is_named_and_their_beats_are_not():
    scan, tone = prints.in_colour(FACE, 0)
    assert inks(scan, channel_axis=-1) == [(a, pytest.approx(6, rel=0.01)) for a in (0, 15, 75)]
    result = crfdask.restore(scan, fix="screen", channel_axis=-1)
    assert raw_psnr(result, tone) > best_blur(scan, tone) + 0.5


def test_type_stays_sharp_and_the_noise_is_that_of_the_bare_paper():
    scan, truth = prints.lettered(0, 4.5, 20)
    result, bare = crfdask.restore(scan, fix="screen"), np.s_[:, :40]
    assert (result[bare] == scan[bare]).all()
    assert raw_psnr(result[:, 100:], truth[:, 100:]) > best_blur(scan[:, 100:], truth[:, 100:]) + 3
    both = crfdask.restore(scan, fix="screen,noise", preset="fast")
    assert raw_psnr(both[bare], truth[bare]) > raw_psnr(scan[bare], truth[bare]) + 4


def test_a_plain_run_offers_to_remove_fine_dots_and_does_not_take_them_for_noise(caplog):
    scan = prints.screened(GREY, 0, 3.3, 40)[0]
    assert raw_psnr(crfdask.restore(scan, preset="fast"), scan) > 33
    assert "3.3 pixels apart at 40 degrees" in caplog.text
    assert "--fix screen" in caplog.text


def test_findings_go_to_json_and_back():
    found = crfdask.diagnose(SCAN, fix="screen")
    assert (found.found, found.doubts) == (("screen",), ())
    assert crfdask.Diagnosis.from_dict(json.loads(json.dumps(found.to_dict()))) == found


def test_later_steps_know_of_a_screen_that_is_gone():
    kind, sample = ImageKind(1, "float64"), [Tile(SCAN[None])]
    recipe = prepare([Screen()], kind, sample, WholeImage((1, *SCAN.shape), list))
    assert has_screen(sample, kind)
    assert has_screen(recipe.as_later_steps_see(sample), kind)
    assert not has_screen([recipe.restore(sample[0])], kind)


def test_lattices_that_are_not_printed_are_left_alone():
    scene = data.camera()[::2, ::2].astype(float)
    woven = [picture for degrees in (0, 20, 45) for picture in prints.woven(scene, degrees)]
    for picture in (*sound.look_alikes().values(), *woven, damage.mosaicked(FACE, 0)[0]):
        axis = -1 if picture.ndim == 3 else None
        assert (crfdask.restore(picture, fix="screen", channel_axis=axis) == picture).all()


def test_an_even_tint_along_the_rows_goes_only_if_the_user_insists():
    scan, tone = prints.screened(np.full((64, 64), 180), 0, 6, 0)
    assert "--insist screen" in crfdask.diagnose(scan, fix="screen").doubts[0]
    assert "screen" not in str(crfdask.diagnose(scan))
    assert raw_psnr(crfdask.restore(scan, fix="screen", insist="screen"), tone) > 32


def test_clipped_paper_between_the_dots_does_not_stay_white():
    scan = prints.screened(GREY, 0, 10, 45)[0] * 1.2
    result = crfdask.restore(scan.clip(0, 255).astype(np.uint8), fix="screen")
    assert (scan > 255).mean() > 0.2
    assert (result == 255).mean() < 0.02


def test_what_nodata_holds_has_no_effect():
    hidden = np.tri(256, k=-120, dtype=bool)
    results = [
        crfdask.restore(np.ma.array(np.where(hidden, value, SCAN), mask=hidden), fix="screen")
        for value in (0, 9999)
    ]
    assert (results[0] == results[1]).all()
    assert (results[1].data[hidden] == 9999).all()
    whole = crfdask.restore(SCAN, fix="screen")
    assert (
        raw_psnr(results[0][~hidden], TONE[~hidden]) > raw_psnr(whole[~hidden], TONE[~hidden]) - 1
    )


@pytest.mark.parametrize("tile", [131, 200])
def test_tiles_leave_no_seams(tile):
    scan = prints.screened(data.camera()[100:200, 100:400], 0, 4.3, 25, drift=1)[0]
    scan[50:70, 190:215] = np.nan
    for image in (scan, scan.T):
        whole = crfdask.restore(image, fix="screen")
        assert np.nanstd(whole - image) > 20
        np.testing.assert_array_equal(crfdask.restore(image, fix="screen", tile=tile), whole)


def test_it_is_a_step_of_a_pipeline_on_a_stack(tmp_path):
    pages = (np.array([SCAN, SCAN[::-1, ::-1]]).clip(0, 255) * 256).astype(np.uint16)
    tifffile.imwrite(tmp_path / "in.tif", pages, metadata={"axes": "ZYX"})
    (tmp_path / "p.toml").write_text(
        'input = "in.tif"\noutput = "out.zarr"\n[[steps]]\noperation = "screen"\n'
        "[cluster]\nworkers = 1\n"
    )
    crfdask.run(tmp_path / "p.toml")
    first, second = np.squeeze(pixels_of(tmp_path / "out.zarr")) / 256
    assert raw_psnr(np.array([first, second[::-1, ::-1]]), TONE) > best_blur(SCAN, TONE) + 1.5


@needs_data
def test_a_real_print_loses_its_dots_and_keeps_its_lines():
    path = DATA / "damaged" / "halftone.png"
    said = " ".join(inspection_text(inspect_image(path)).split())
    assert "3 inks, 4.0 pixels apart at 45 degrees" in said
    assert "--fix screen" in said
    scan = np.array(Image.open(path))
    result = crfdask.restore(scan, fix="screen", channel_axis=-1)
    tint, line = np.s_[120:180, 10:60, 1], np.s_[150:190, 70:105, 0]
    assert np.diff(result[tint] * 1.0).std() < np.diff(scan[tint] * 1.0).std() / 5
    blurred = ndimage.gaussian_filter(scan * 1.0, 1, axes=(0, 1))  # It leaves more of the dots.
    assert np.diff(result[tint] * 1.0).std() < np.diff(blurred[tint]).std()
    slopes = [np.abs(np.diff(x[line] * 1.0)).max(axis=1).mean() for x in (result, blurred)]
    assert slopes[0] > slopes[1]
    edge = np.s_[70:120, 260:, 0]  # Only the line itself has dots in the red band.
    teeth = [np.diff(x[edge] * 1.0, 2).std() for x in (result, scan)]
    assert teeth[0] < teeth[1] / 2


def test_a_small_picture_on_a_page_of_type_is_found():
    page, picture = (
        np.tile(prints.lettered(0)[0][:256, :80], (4, 13))[:, :1024],
        np.s_[256:512, :256],
    )
    page[picture] = TONE + 0.3 * (SCAN - TONE)
    result = crfdask.restore(page, fix="screen")
    assert raw_psnr(result[picture], TONE) > raw_psnr(page[picture], TONE) + 6
    assert (result[:, 400:] == page[:, 400:]).all()


def test_rules_on_bare_paper_are_no_dots_though_they_run_along_the_screen():
    page = np.hstack([prints.screened(GREY, 0, 5, 0)[0], np.full((256, 256), 255.0)])
    page[:, 330:332] = page[:, 400:403] = page[100:102, 450:] = 0
    result = crfdask.restore(page, fix="screen")
    assert result[:, :256].std() < page[:, :256].std() * 0.8
    assert (result[:, 310:] == page[:, 310:]).all()
