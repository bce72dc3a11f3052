"""Masks as people paint them."""

import dask.array as da
import numpy as np
import pytest
from PIL import Image

import crfdask
from tests.jobs.support import summary_of
from tests.ordinary import bands, noisy

pytestmark = [
    pytest.mark.usefixtures("in_a_folder"),
    pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning"),
]
SCRATCH = np.zeros((96, 128), bool)
SCRATCH[40:43, 10:110] = True


def painted(colour, background):
    return Image.fromarray(np.where(SCRATCH[..., None], colour, background).astype("u1"))


def indexed(palette):
    picture = Image.fromarray(SCRATCH.astype("u1"))
    picture.putpalette([*palette, *[9, 9, 9] * 14])
    return picture


MASKS = {
    "red.png": painted([255, 0, 0], [0, 0, 0]),
    "blue.tif": painted([0, 0, 1], [0, 0, 0]),
    "opaque.png": painted([0, 255, 0, 255], [0, 0, 0, 255]),
    "black on a layer.png": painted([0, 0, 0, 255], [255, 255, 255, 0]),
    "soft on a layer.tif": painted([255, 0, 0, 90], [0, 0, 0, 0]),
    "erased from black.png": painted([0, 0, 0, 0], [0, 0, 0, 255]),
    "erased from the photo.png": Image.fromarray(np.dstack([bands(3), ~SCRATCH * np.uint8(255)])),
    "palette.png": indexed([0, 0, 0, 255, 0, 0]),
    "palette.gif": indexed([0, 0, 0, 0, 128, 0]),
    "palette with no black.png": indexed([255, 255, 255, 255, 0, 0]),
    "white.jpg": painted([255] * 3, [0] * 3),
}


def changed(mask, *options):
    scratched = np.where(SCRATCH[..., None], 255, bands(3))
    Image.fromarray(scratched).save("in.png")
    summary_of("inpaint", "in.png", "out.png", "--preset", "fast", "--mask", mask, *options)
    return np.asarray(Image.open("out.png")) != scratched


@pytest.mark.parametrize("name", MASKS)
def test_a_painted_pixel_is_filled_in_every_band(name):
    MASKS[name].save(name)
    np.testing.assert_array_equal(changed(name), np.dstack([SCRATCH] * 3))


@pytest.mark.parametrize("arguments", [["red.png", "--mask-per-band"], ["red.npy"]])
def test_a_mask_can_still_differ_by_band(arguments):
    MASKS["red.png"].save("red.png")
    np.save("red.npy", np.asarray(MASKS["red.png"]))
    assert changed(*arguments).any(axis=(0, 1)).tolist() == [True, False, False]


@pytest.mark.parametrize("wrap", [np.asarray, da.from_array])
def test_the_array_api_warns_of_a_hole_that_it_leaves(wrap):
    hole = np.zeros((96, 128), bool)
    hole[30:60, 40:80] = True
    with pytest.warns(UserWarning, match="1,200 missing pixels were not filled.*max_gap"):
        np.asarray(crfdask.inpaint(wrap(noisy()), hole, max_gap=10, preset="FAST"))
