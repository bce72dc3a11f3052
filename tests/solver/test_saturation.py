"""Results stay within the sensor's range, and saturated pixels stay saturated."""

import numpy as np
import pytest
import rasterio
import tifffile
from scipy import ndimage

import crfdask
from tests.formats.helpers import write_geotiff
from tests.ordinary import denoise, is_restored, noisy

pytestmark = [
    pytest.mark.usefixtures("in_a_folder"),
    pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning"),
]


def twelve_bits():
    image = noisy().astype("u2") * 16
    image[30:60, 40:80] = image[80, 20] = 4095
    return image


@pytest.mark.parametrize("is_georeferenced", [True, False])
def test_a_declared_depth_is_kept(is_georeferenced):
    place = {} if is_georeferenced else {"crs": None, "transform": None}
    write_geotiff("in.tif", twelve_bits()[None], nbits=12, **place)
    denoise("in.tif", "out.tif", "--strength", "16")
    with rasterio.open("out.tif") as file:
        pixels = file.read(1)
        assert file.tags(1, ns="IMAGE_STRUCTURE")["NBITS"] == "12"
    assert pixels.max() == 4095 and (pixels[twelve_bits() == 4095] == 4095).all()
    assert is_restored(pixels[:28] / 16)
    np.testing.assert_array_equal(tifffile.imread("out.tif"), pixels)


def test_ome_keeps_its_significant_bits():
    tifffile.imwrite("in.ome.tif", twelve_bits(), metadata={"SignificantBits": 12})
    denoise("in.ome.tif", "out.ome.tif", "--strength", "16")
    with tifffile.TiffFile("out.ome.tif") as file:
        assert 'SignificantBits="12"' in file.ome_metadata and file.asarray().max() == 4095


def test_an_undeclared_depth_shows_itself():
    image = twelve_bits()
    for result in (
        crfdask.denoise(image, 160),
        crfdask.deblur(image, "disk:1", 160, preset="fast"),
    ):
        assert result[22:68, 32:88].max() == 4095 and (result[30:60, 40:80] == 4095).all()
    np.testing.assert_array_equal(crfdask.denoise(image, 160, tile=40), crfdask.denoise(image, 160))


def test_noise_that_reaches_the_top_is_still_removed():
    image = np.random.default_rng(0).normal(235, 20, (96, 96)).clip(0, 255).astype("u1")
    assert crfdask.denoise(image, 20).max() < 250


def test_a_star_that_happens_to_peak_at_4095_is_still_sharpened():
    star = ndimage.gaussian_filter(np.pad([[1.0]], 24), 1)
    image = np.rint(95 + 4000 * star / star.max()).astype("u2")
    assert crfdask.deblur(image, "gaussian:1", 2, preset="fast").max() > 6000
