"""A fourth band is transparency, data or a film scanner's infrared, whatever its tag says."""

import numpy as np
import pytest
import rasterio
import tifffile
from scipy import ndimage

import crfdask
from tests.formats.helpers import write_geotiff
from tests.jobs.support import summary_of
from tests.ordinary import bands, clean, denoise, is_restored, noisy

pytestmark = [
    pytest.mark.usefixtures("in_a_folder"),
    pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning"),
]


def film():
    """Return 16-bit colours, and an infrared band with a ghost of them, grain and opaque dust."""
    infrared = 50_000 + 12 * clean() + np.random.default_rng(5).normal(0, 200, (96, 128))
    infrared[40:43, 60:64] = 0
    return bands(3).astype("u2") * 257, infrared.astype("u2")


def test_near_infrared_tagged_as_alpha_is_restored():
    write_geotiff("in.tif", np.moveaxis(bands(4), -1, 0))
    assert "--alpha transparency" in denoise("in.tif", "out.tif")
    denoise("in.tif", "kept.tif", "--alpha", "transparency")
    with rasterio.open("out.tif") as out, rasterio.open("kept.tif") as kept:
        assert is_restored(out.read(4), 3) and out.colorinterp[3].name != "alpha"
        assert kept.colorinterp[3].name == "alpha"
        np.testing.assert_array_equal(kept.read(4), noisy(3))


def test_the_fourth_slice_of_a_stack_is_restored():
    stack = np.moveaxis(bands(4), -1, 0)
    tifffile.imwrite("in.tif", stack, photometric="rgb", planarconfig="separate")
    denoise("in.tif", "out.tif")
    assert [is_restored(page, n) for n, page in enumerate(tifffile.imread("out.tif"))] == [True] * 4


DISC = np.hypot(*(np.indices((96, 128)) - 50)) < 40


@pytest.mark.parametrize("dtype", ["u1", "u2"])
@pytest.mark.parametrize(
    "alpha",
    [DISC, ndimage.gaussian_filter(DISC * 1.0, 9), np.indices((96, 128))[1] / 127, DISC * 0 + 0.5],
    ids=["cut out", "feathered", "gradient", "constant"],
)
def test_transparency_stays_transparency(alpha, dtype):
    alpha = np.rint(alpha * np.iinfo(dtype).max).astype(dtype)
    tifffile.imwrite("in.tif", np.dstack([bands(3), alpha]), photometric="rgb", extrasamples=[2])
    np.testing.assert_array_equal(crfdask.open_image("in.tif").alpha[..., 0], alpha)
    assert crfdask.open_image("in.tif", alpha="data").data.shape == (96, 128, 4)


@pytest.mark.parametrize("kind", [0, 2])
@pytest.mark.parametrize("route", ["out.tif", "out.zarr"])
def test_infrared_as_a_sample_passes_through(kind, route):
    colours, infrared = film()
    tifffile.imwrite(
        "in.tif", np.dstack([colours, infrared]), photometric="rgb", extrasamples=[kind]
    )
    assert "infrared" in denoise("in.tif", route, "--strength", "257")
    if route != "out.tif":
        summary_of("export", route, "out.tif")
    with tifffile.TiffFile("out.tif") as file:
        out = file.asarray()
        assert file.pages[0].extrasamples == (0,)
    np.testing.assert_array_equal(out[..., 3], infrared)
    assert is_restored(out[..., 0] / 257) and (out[40:43, 60:64, :3] != colours[40:43, 60:64]).any()
    assert crfdask.open_image("out.tif").masked is None


def test_infrared_as_a_page_passes_through():
    colours, infrared = film()
    with tifffile.TiffWriter("in.tif") as file:
        file.write(colours, photometric="rgb", metadata=None)
        file.write(colours[::4, ::4], photometric="rgb", subfiletype=1, metadata=None)
        file.write(infrared, subfiletype=2, metadata=None)
    with tifffile.TiffFile("in.tif", mode="r+") as file:
        file.pages[2].tags[254].overwrite(4)
    denoise("in.tif", "out.tif", "--strength", "257")
    with tifffile.TiffFile("out.tif") as file:
        assert [int(page.subfiletype) for page in file.pages] == [0, 4]
        assert is_restored(file.pages[0].asarray()[..., 1] / 257, 1)
        np.testing.assert_array_equal(file.pages[1].asarray(), infrared)
    image = crfdask.open_image("out.tif")
    np.testing.assert_array_equal(image.infrared[..., 0], infrared)
    assert image.masked is None
