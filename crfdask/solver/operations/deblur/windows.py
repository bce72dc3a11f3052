"""Cut the bounded parts of an image on which a blur is estimated or tried."""

from collections.abc import Sequence

import numpy as np

from crfdask.grid import Rectangle
from crfdask.solver.image.tile import ImageKind, Tile
from crfdask.solver.image.whole_image import WholeImage
from crfdask.solver.steps.stack import Box

# In pixels by the PSF's axes, and in planes. They bound the time of a trial.
_TRIAL_SIDES = {2: 256, 3: 96}
_TRIAL_PLANES = 48


def span_around(middle: int, side: int, size: int) -> slice:
    """Return `side` places about one, moved or cut to lie among `size`."""
    start = max(min(middle - side // 2, size - side), 0)
    return slice(start, min(start + side, size))


def trial_box(
    sample: Sequence[Tile], kind: ImageKind, whole: WholeImage | None, axis: int | None, axes: int
) -> Box:
    """Return a bounded box round the brightest part of the sample."""
    side, parts = _TRIAL_SIDES[axes], []
    for tile in sample:
        tops, lefts = (
            np.linspace(0, max(size - side, 0), 2 * size // side + 1).astype(int).tolist()
            for size in tile.pixels.shape[1:]
        )
        parts += [tile.part(slice(y, y + side), slice(x, x + side)) for y in tops for x in lefts]
    if not parts:
        return []
    best = max(parts, key=lambda part: float(np.nansum(part.floats(kind.nodata)[:, ::4, ::4])))
    if axes == 2 or whole is None or axis is None:
        return [best] * (axes == 2)
    sizes = best.pixels.shape[1:]
    spans = [slice(at, at + size) for at, size in zip(best.origin, sizes, strict=True)]
    middle = span_around(whole.shape[axis] // 2, _TRIAL_PLANES, whole.shape[axis])
    planes = range(middle.start, middle.stop)
    return whole.read(Rectangle(whole.spread_planes(1)[0], *spans).through(axis, planes))
