"""Files come out as arrays do, whatever the tiles."""

import numpy as np
import pytest
import rasterio
import tifffile
from PIL import Image
from scipy import ndimage

import crfdask
from crfdask.errors import InputError
from crfdask.jobs.parts import restore_file
from crfdask.jobs.spec.job import Job, make_step
from tests.jobs.support import clean_picture, noisy_picture, pixels_of, quick_job, write_tiff

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")


def rms(first, second):
    return np.sqrt(np.mean((first.astype(float) - second) ** 2))


def inpaint_job(source, output, *, mask=None, tile=128, **options):
    step = make_step("inpaint", preset="fast", has_mask=mask is not None, **options)
    return Job(input=source, output=output, steps=(step,), mask=mask, tile=tile)


def write_geotiff(path, pixels, **options):
    height, width = pixels.shape
    transform = rasterio.Affine(30, 0, 500000, 0, -30, 4000000)
    profile = {"count": 1, "dtype": pixels.dtype, "crs": "EPSG:32618", "transform": transform}
    with rasterio.open(path, "w", "GTiff", width, height, **profile, **options) as file:
        file.write(pixels, 1)
    return path


@pytest.mark.parametrize(("tile", "zarr_format"), [(None, 2), (96, 2), (130, 3)])
def test_tiled_file_equals_whole_array(source, out, client, tile, zarr_format):
    step = {"halo": None, "sigma": None}
    job = quick_job(source, out, tile=tile, zarr_format=zarr_format, step=step)
    summary = restore_file(job, client=client)
    whole = crfdask.denoise(noisy_picture(), preset="fast", tile=512)
    np.testing.assert_array_equal(pixels_of(out), whole)
    assert rms(whole, clean_picture()) < 0.6 * rms(noisy_picture(), clean_picture())
    assert summary["tiles_computed"] == summary["tiles_total"] == {None: 1, 96: 9, 130: 4}[tile]


def test_each_plane_of_a_stack_lands_in_its_place(tmp_path, out, client):
    stack = np.stack([noisy_picture(70, 90, seed) for seed in range(6)]).reshape(2, 3, 70, 90)
    source = write_tiff(tmp_path / "in.tif", stack, ome=True, metadata={"axes": "TZYX"})
    summary = restore_file(quick_job(source, out, step={"halo": None}), client=client)
    np.testing.assert_array_equal(pixels_of(out), crfdask.denoise(stack, 10, preset="fast"))
    assert summary["tiles_total"] == 24


@pytest.mark.parametrize("name", ["out.tif", "OUT.PNG", "a b [é]/out.ome.tif"])
def test_single_files_leave_no_work_store(source, tmp_path, client, name):
    folder = tmp_path / "new"
    restore_file(quick_job(source, folder / name, tile=None), client=client)
    expected = crfdask.denoise(noisy_picture(), 10, preset="fast")
    np.testing.assert_array_equal(np.asarray(Image.open(folder / name)), expected)
    assert list((folder / name).parent.iterdir()) == [folder / name]


def test_tiles_of_only_nodata_skip_the_solver(tmp_path, out, client):
    pixels = noisy_picture(128, 192)
    pixels[:, 128:] = 0
    source = write_geotiff(tmp_path / "in.tif", pixels, nodata=0)
    summary = restore_file(quick_job(source, out), client=client)
    assert (summary["tiles_computed"], summary["tiles_skipped"], summary["tiles_empty"]) == (
        4,
        2,
        2,
    )
    np.testing.assert_array_equal(pixels_of(out, "image") == 0, pixels == 0)


def test_gaps_are_filled_and_counted_and_the_rest_is_declared_nodata(tmp_path, client):
    pixels = clean_picture().clip(1)
    pixels[20::40, 100:] = 0
    pixels[:, :90] = 0
    source, out = write_geotiff(tmp_path / "in.tif", pixels), tmp_path / "out.tif"
    summary = restore_file(inpaint_job(source, out, missing="0", max_gap=16), client=client)
    with rasterio.open(out) as file:
        result, nodata = file.read(1), file.nodata
    assert nodata == 0
    np.testing.assert_array_equal(result[pixels != 0], pixels[pixels != 0])
    assert result[:, 100:].all() and not result[:, :70].any()
    filled = (pixels == 0) & (result != 0)
    assert (summary["pixels_filled"], summary["pixels_left"]) == (filled.sum(), (result == 0).sum())
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "out.filled.tif") != 0, filled)


def test_masked_pixels_that_are_left_become_nodata(tmp_path, out, client):
    source = write_geotiff(tmp_path / "in.tif", clean_picture().astype(np.int16), nodata=-99)
    mask = np.zeros((200, 260), bool)
    mask[50:150, 50:200] = True
    np.save(tmp_path / "mask.npy", mask)
    job = inpaint_job(source, out, mask=tmp_path / "mask.npy", max_gap=8)
    summary = restore_file(job, client=client)
    assert (pixels_of(out, "image") == -99).sum() == summary["pixels_left"] > 10_000


@pytest.mark.parametrize("form", ["1-bit", "grey", "rgb", "bands first", "bands last"])
def test_masks_as_users_save_them(tmp_path, out, client, form):
    clean = np.dstack([clean_picture(64, 80)] * 3)
    mask = np.zeros((64, 80), bool)
    mask[30:32, 10:70] = True
    source = write_tiff(tmp_path / "in.tif", np.where(mask[..., None], 0, clean))
    if form.startswith("bands"):
        np.save(path := tmp_path / "m.npy", np.stack([mask] * 3, 0 if "first" in form else -1))
    else:
        mode = {"1-bit": "1", "grey": "L", "rgb": "RGB"}[form]
        Image.fromarray(mask).convert(mode).save(path := tmp_path / "m.png")
    summary = restore_file(inpaint_job(source, out, mask=path), client=client)
    result = np.moveaxis(pixels_of(out), 0, -1)
    assert summary["pixels_filled"] == mask.sum()
    assert rms(result[mask], clean[mask]) < 15
    np.testing.assert_array_equal(result[~mask], clean[~mask])


def test_transparent_pixels_become_opaque_where_they_are_filled(tmp_path, client):
    pixels = np.dstack([*[clean_picture(64, 80)] * 3, np.full((64, 80), 255, np.uint8)])
    pixels[30:32, 10:70] = 0
    Image.fromarray(pixels).save(tmp_path / "in.png")
    restore_file(inpaint_job(tmp_path / "in.png", tmp_path / "out.png"), client=client)
    result = np.asarray(Image.open(tmp_path / "out.png"))
    assert (result[..., 3] == 255).all()
    assert rms(result[..., 0], clean_picture(64, 80)) < 3


@pytest.mark.parametrize(
    ("mask", "options", "message"),
    [
        (None, {}, "no nodata value, alpha or mask"),
        (None, {"missing": -9999}, "can be -9999"),
        (None, {"missing": "nan"}, "can be nan"),
        (np.zeros((260, 200), bool), {}, r"shape \(260, 200\).*shape \(200, 260\)"),
        (np.ones((200, 260), bool), {}, "Every pixel is missing"),
    ],
)
def test_impossible_inpainting_writes_nothing(source, tmp_path, client, mask, options, message):
    if mask is not None:
        np.save(mask_file := tmp_path / "mask.npy", mask)
        options = {"mask": mask_file}
    with pytest.raises(InputError, match=message):
        restore_file(inpaint_job(source, tmp_path / "new" / "out.zarr", **options), client=client)
    assert not (tmp_path / "new").exists()


@pytest.mark.parametrize("suffix", [".npy", ".png", ".tif"])
def test_a_psf_file_is_applied_as_its_array_is(tmp_path, out, client, suffix):
    psf = np.array([[0, 0, 0, 0], [0, 200, 90, 40], [0, 30, 0, 0]], np.uint8)
    path = tmp_path / f"psf{suffix}"
    np.save(path, psf) if suffix == ".npy" else Image.fromarray(psf).save(path)
    blurred = ndimage.convolve(clean_picture(64, 80), psf / psf.sum())
    step = make_step("deblur", psf=str(path), sigma=1, preset="fast")
    job = Job(input=write_tiff(tmp_path / "in.tif", blurred), output=out, steps=(step,))
    restore_file(job, client=client)
    np.testing.assert_array_equal(pixels_of(out), crfdask.deblur(blurred, psf, 1, preset="fast"))
