"""Every public sample file through `inspect` and `denoise`, judged by other programs' readers."""

import json

import imagecodecs
import ngff_zarr
import numpy as np
import pytest
import rasterio
import tifffile
import zarr
from click.testing import CliRunner
from distributed import Client
from ome_zarr_models import open_ome_zarr
from PIL import Image, ImageOps
from rio_cogeo import cog_validate

from crfdask import InputError, denoise
from crfdask.cli import cli
from crfdask.formats import open_image, open_source
from crfdask.formats.export.single_file import export
from crfdask.jobs.parts import restore_file
from crfdask.jobs.spec.job import Job, make_step
from tests.formats.helpers import geography
from tests.shared_data import DATA, needs_data

pytestmark = [needs_data, pytest.mark.filterwarnings("ignore:Object at")]

FILES = {path.name: path for path in sorted(DATA.glob("formats/*/*"))}
REFUSED = {
    "landcover_palette.tif": "classes",
    "sentinel1_complex.tif": "complex",
    "bilevel_600dpi.tif": "1-bit",
    "bilevel_g4.tif": "1-bit",
}
# In micrometres, as each file's own header gives it.
PIXEL_SIZES = {
    "CMU-1-Small-Region.svs": 0.499,
    "hamamatsu_tritc.ndpi": 1e4 / 43826,
    "cells-2c.ome.tif": 0.25,
    "imagej_3channel.tif": 0.325,
    "micromanager_multipos.ome.tif": 5.2304,
    "neutrophil.ome.tif": 1.0,
    "idr0062_v05_sharded.ome.zarr.zip": 1.4415926,
}
CHANNELS = {
    "idr0062_v05_sharded.ome.zarr.zip": ["LaminB1", "Dapi"],
    "neutrophil.ome.tif": ["488 TIRF left"],
}


def names(*folders):
    return [n for n, path in FILES.items() if path.parent.name in folders and n not in REFUSED]


@pytest.fixture(scope="module")
def run():
    """Denoise a file on one cluster of threads, which spares starting one for each file."""
    options = {"n_workers": 1, "threads_per_worker": 2, "dashboard_address": "127.0.0.1:0"}
    with Client(
        processes=False, set_as_default=False, host="127.0.0.1", protocol="tcp", **options
    ) as client:

        def denoise_file(path, out, sigma, **options):
            steps = (make_step("denoise", sigma=sigma, preset="fast"),)
            restore_file(
                Job(input=str(path), output=str(out), steps=steps, **options), client=client
            )

        yield denoise_file


def as_others_show_it(path):
    """Return the upright picture, in the file's order of axes and with any alpha."""
    if path.suffix == ".zip":
        group = zarr.open_group(zarr.storage.ZipStore(path, mode="r"), mode="r")
        return group[group.attrs.get("ome", group.attrs)["multiscales"][0]["datasets"][0]["path"]][
            :
        ]
    if path.suffix == ".png":
        return imagecodecs.png_decode(path.read_bytes())
    # Pillow fails on the first of these two, and does not turn the second.
    if path.name == "miniswhite_8bit.tif":
        return 255 - tifffile.imread(path)
    if path.name == "palette_rotated.tif":
        with tifffile.TiffFile(path) as file:
            colors = (file.pages.first.colormap.T >> 8).astype(np.uint8)
            return np.rot90(colors[file.asarray()], -1)
    if path.parent.name != "scan" or "16bit" in path.name:
        return tifffile.imread(path)
    with Image.open(path) as picture:
        return np.asarray(ImageOps.exif_transpose(picture))


def noise_level(values):
    return max(1.0, (float(values.max()) - float(values.min())) / 10)


def assert_denoised(result, original, sigma):
    change = result[..., ::3, ::3].astype(np.float32) - original[..., ::3, ::3]
    assert result.dtype == original.dtype.newbyteorder("=")
    assert np.sqrt(np.mean(change**2)) < 1.5 * sigma
    assert change.any() == (original.min() < original.max())


@pytest.mark.parametrize("name", FILES)
def test_inspect(name, monkeypatch):
    monkeypatch.setattr("crfdask.reports.inspection.PRESETS", ("fast",))  # Each is timed.
    result = CliRunner().invoke(cli, ["inspect", str(FILES[name]), "--json"])
    if name in REFUSED:
        assert REFUSED[name] in result.output
    else:
        assert result.exit_code == 0, result.output
        assert open_source(FILES[name]).dtype.name in json.dumps(json.loads(result.stdout))


@pytest.mark.parametrize("name", REFUSED)
def test_refused_for_a_true_reason(tmp_path, run, name):
    with pytest.raises(InputError, match=REFUSED[name]):
        run(FILES[name], tmp_path / "out.zarr", 1)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", names("geo"))
def test_satellite_scenes(tmp_path, run, name):
    with rasterio.open(FILES[name]) as file:
        original, nodata = file.read(), file.nodata
        is_alpha = np.array([role.name == "alpha" for role in file.colorinterp])
        valid = (file.read_masks() > 0) & np.isfinite(original) & ~is_alpha[:, None, None]
    run(FILES[name], tmp_path / "out.zarr", sigma := noise_level(original[valid]))
    export(tmp_path / "out.zarr", tmp_path / "out.tif")
    before, after = geography(FILES[name]), geography(tmp_path / "out.tif")
    assert after | {"pixels": 0} == before | {"pixels": 0}
    assert cog_validate(tmp_path / "out.tif", strict=True, quiet=True)[0]
    with rasterio.open(tmp_path / "out.tif") as cog, rasterio.open(tmp_path / "out.zarr") as store:
        result = cog.read()
        np.testing.assert_array_equal(store.read(), result)
        np.testing.assert_equal(store.nodata, nodata)
        if before["crs"]:
            assert store.crs == before["crs"]
            assert store.transform.almost_equals(before["transform"], abs(store.res[0]) * 1e-6)
    np.testing.assert_array_equal(result[~valid], original[~valid])
    assert_denoised(result[valid][None], original[valid][None], sigma)


@pytest.mark.parametrize("name", names("slide", "microscopy", "zarr", "scan"))
def test_slides_stacks_and_scans(tmp_path, run, name):
    path, is_scan = FILES[name], FILES[name].parent.name == "scan"
    original, image = as_others_show_it(path), open_image(path)
    signal = original if image.alpha is None else original[..., :-1]
    # Two builds of libjpeg may upsample chroma differently.
    slack = 2 if name == "old_style_jpeg.tif" else 0
    if slack:
        np.testing.assert_allclose(image.data.astype(int), signal, atol=slack)
    else:
        np.testing.assert_array_equal(image.data, signal)

    zarr_format = 3 if path.parent.name in ("zarr", "microscopy") else 2
    run(path, tmp_path / "out.zarr", sigma := noise_level(signal), zarr_format=zarr_format)
    out = tmp_path / ("out.tif" if is_scan else "out.ome.tif")
    export(tmp_path / "out.zarr", out)
    with tifffile.TiffFile(out) as file:
        result, page = file.asarray(), file.pages.first
        assert result.shape == original.shape
        assert_denoised(result, original, sigma)
        if image.alpha is not None:
            np.testing.assert_array_equal(result[..., -1], original[..., -1])
        assert_same_scan(page, path) if is_scan else assert_same_specimen(file, name)

    open_ome_zarr(zarr.open_group(tmp_path / "out.zarr", mode="r"))
    pyramid = ngff_zarr.from_ngff_zarr(str(tmp_path / "out.zarr"))
    full = pyramid.images[0]
    stored = np.moveaxis(result, -1, 0) if image.axes == "YXC" else result
    assert np.array_equal(full.data.compute(), stored)
    if name in PIXEL_SIZES:
        assert (full.scale["x"], full.axes_units["x"]) == (
            pytest.approx(PIXEL_SIZES[name]),
            "micrometer",
        )
    if name in CHANNELS:
        assert [channel.label for channel in pyramid.metadata.omero.channels] == CHANNELS[name]


def assert_same_scan(page, path):
    with Image.open(path) as before:
        assert page.iccprofile == before.info.get("icc_profile")
        assert (page.photometric.name == "SEPARATED") == (before.mode == "CMYK")
        if before.info.get("dpi", (1, 1))[0] > 1:
            assert page.get_resolution("inch") == pytest.approx(before.info["dpi"], rel=1e-3)
    assert page.tags.valueof("Orientation", 1) == 1
    assert page.photometric.name != "MINISWHITE"


def assert_same_specimen(file, name):
    pixels = tifffile.xml2dict(file.ome_metadata)["OME"]["Image"]["Pixels"]
    assert pixels.get("PhysicalSizeX") == pytest.approx(PIXEL_SIZES.get(name))
    if FILES[name].suffix != ".zip":
        with tifffile.TiffFile(FILES[name]) as before:
            assert file.series[0].axes == before.series[0].axes
            assert file.pages.first.iccprofile == before.pages.first.iccprofile


def test_a_file_and_its_array_are_restored_alike(tmp_path, run):
    path = FILES["micromanager_multipos.ome.tif"]
    run(path, tmp_path / "out.tif", 50, tile=128)
    expected = denoise(tifffile.imread(path), 50, preset="fast")
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "out.tif"), expected)
