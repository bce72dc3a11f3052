"""A bounded sample of an image. It depends on the image alone, never on its tiles or chunks."""

import dataclasses
import math
from collections.abc import Iterator, Sequence

import numpy as np

from crfdask.errors import InputError
from crfdask.grid import Rectangle
from crfdask.solver.image.sample import Sample
from crfdask.solver.image.tile import ImageKind, Tile, holds_value
from crfdask.solver.image.whole_image import ReadWindows, WholeImage
from crfdask.solver.preparation import prepare
from crfdask.solver.recipe import Recipe
from crfdask.solver.steps.request import Request, Sampling

_SIDE = 256
_WINDOWS = 16
_MOST_VALUES = 8 * 2**20  # With many bands, windows shrink to stay under this.
_MOST_ROUNDS = 8
# Steps whose multiples spread evenly over a cube: powers of the root of x⁴ = x + 1.
_STEPS = 1.2207440846057596 ** -np.arange(1.0, 4.0)


def sample_rounds(shape: Sequence[int]) -> Iterator[list[Rectangle]]:
    """Yield lists of windows, each spread over the image. A small image is its own sample."""
    *lead, bands, height, width = shape
    side = max(min(_SIDE, math.isqrt(_MOST_VALUES // (_WINDOWS * bands))), 32)
    planes = math.prod(lead)
    if planes * height * width <= _WINDOWS * side**2 and planes <= 16 * _WINDOWS:
        yield [Rectangle(plane, slice(0, height), slice(0, width)) for plane in np.ndindex(*lead)]
        return
    # Thin or small planes give more windows, to reach the same area.
    count = min(_WINDOWS * side**2 // (min(side, height) * min(side, width)), 16 * _WINDOWS)
    cells = np.array([-(-height // side), -(-width // side), planes], float)
    seen: set[tuple[int, ...]] = set()
    for first in range(0, _MOST_ROUNDS * count, count):
        rectangles = []
        for index in range(first, first + count):
            row, column, plane = cell = tuple(map(int, (0.5 + index * _STEPS) % 1 * cells))
            if cell not in seen:
                seen.add(cell)
                where = tuple(map(int, np.unravel_index(plane, lead))) if lead else ()
                rectangles.append(
                    Rectangle(where, _span(row, side, height), _span(column, side, width))
                )
        if rectangles:
            yield rectangles


def _span(cell: int, side: int, size: int) -> slice:
    start = max(min(cell * side, size - side), 0)
    return slice(start, min(start + side, size))


def draw_sample(shape: Sequence[int], image: ImageKind, read: ReadWindows) -> Sample:
    """Read windows until enough of them show something other than nodata or a blank."""
    telling: list[Tile] = []
    first: list[Tile] = []
    for rectangles in sample_rounds(shape):
        tiles = [
            dataclasses.replace(tile, origin=(place.rows.start, place.columns.start))
            for tile, place in zip(read(rectangles), rectangles, strict=True)
        ]
        first = first or list(tiles)
        telling += [tile for tile in tiles if _varies(tile, image)]
        if 2 * len(telling) >= len(first):
            break
    # The blank ones of the first round stay, so that shares of the image can be estimated.
    return Sample(telling + [tile for tile in first if not any(tile is kept for kept in telling)])


def _varies(tile: Tile, image: ImageKind) -> bool:
    known = tile.pixels[0][~tile.unknown(image.nodata)[0]]
    return bool(known.size and (known != known[0]).any())


def whole_image(shape: Sequence[int], sample: Sequence[Tile], read: ReadWindows) -> WholeImage:
    """Return a look at all of an image. A plane that is its own sample is not read again."""
    if math.prod(shape) != sample[0].pixels.size:
        return WholeImage(tuple(shape), read)
    return WholeImage(tuple(shape), lambda places: [sample[0].crop(*one[1:]) for one in places])


def survey(
    requests: Sequence[Request],
    image: ImageKind,
    shape: Sequence[int],
    read: ReadWindows,
    sample: Sample | None = None,
) -> Recipe:
    """Check the requests against an image, sample it if that is still to do, and prepare them."""
    for request in requests:
        request.check(image, shape)
    needed = max((request.sampling(image) for request in requests), default=Sampling.NONE)
    if needed == Sampling.NONE:
        return prepare(requests, image, [])
    if needed == Sampling.FIXED:
        return prepare(requests, image, read(next(sample_rounds(shape))))
    sample = sample or draw_sample(shape, image, read)
    if requests[0].fills and requests[0].mixes_bands:
        sample = Sample([*sample, *_something_observed(requests[0], image, shape, read, sample)])
    return prepare(requests, image, sample, whole_image(shape, sample, read))


def _something_observed(
    request: Request, image: ImageKind, shape: Sequence[int], read: ReadWindows, sample: Sample
) -> list[Tile]:
    """Search the whole image for an observed pixel, if the sample has none."""
    value = None if isinstance(request.gap_marker, str) else request.gap_marker

    def observed(tile: Tile) -> bool:
        return not (tile.unknown(image.nodata) | holds_value(tile.pixels, value)).all()

    if any(map(observed, sample)):
        return []
    *lead, bands, height, width = shape
    side = max(math.isqrt(_MOST_VALUES // bands), 32)
    for *plane, row, column in np.ndindex(*lead, -(-height // side), -(-width // side)):
        (tile,) = read(
            [Rectangle(tuple(plane), _span(row, side, height), _span(column, side, width))]
        )
        if observed(tile):
            return [tile]
    raise InputError(
        "Every pixel is missing, so there is nothing to fill from. "
        "In a mask, true or nonzero means missing: check that it is not inverted."
    )
