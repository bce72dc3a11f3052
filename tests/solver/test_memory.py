"""Jobs size their tiles from what a recipe says it needs, so that must be an upper bound."""

import tracemalloc

import numpy as np
import pytest

from crfdask import Stage
from crfdask.solver.image.tile import ImageKind, Tile
from crfdask.solver.operations import OPERATIONS
from crfdask.solver.preparation import prepare
from tests.solver.pictures import colour, noisy

CHEAP = Stage(group=4, variance=1, stride=8, window=8, blend=0.5)
UNEVEN = Stage(group=4, variance=1, stride=8, window=8, gap_variance=100)


@pytest.mark.parametrize("bands", [1, 3])
@pytest.mark.parametrize(
    ("operation", "options"),
    [
        ("denoise", {"sigma": 5}),
        ("denoise", {}),
        ("inpaint", {"sigma": 5, "missing_value": 0, "preset": (CHEAP, UNEVEN)}),
        ("deblur", {"sigma": 5, "psf": "disk:3"}),
    ],
    ids=["denoise", "estimated noise", "inpaint", "deblur"],
)
def test_a_tile_needs_no_more_than_its_recipe_says(operation, options, bands):
    picture = np.clip(noisy(np.tile(colour(300, 300), (4, 4, 1)), 5), 0, 255).astype("uint8")
    tile = Tile(np.ascontiguousarray(np.moveaxis(picture, -1, 0)[:bands]))
    sample = tile.crop(slice(0, 128), slice(0, 128))
    request = OPERATIONS[operation](**{"preset": (CHEAP, CHEAP)} | options)
    recipe = prepare([request], ImageKind(bands, "uint8", is_rgb=bands == 3), [sample])
    recipe.restore(Tile(tile.pixels[:, 200:300, 100:300]))
    tracemalloc.start()
    try:
        assert recipe.restore(tile).solved
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert 0.5 < peak / 1200**2 / recipe.bytes_per_pixel < 1
