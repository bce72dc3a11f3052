"""A small picture of a whole plane, in bounded memory and bounded time."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from crfdask.formats import Source
from crfdask.grid import Rectangle
from crfdask.jobs.job_input import JobInput
from crfdask.reports.crops import Crop, read_floats
from crfdask.reports.draw.rendering import Rendering, data_url
from crfdask.stored import Json

SIDE = 640
_WINDOW_VALUES = 2**22
_MOST_PROBES = 48**2
_PROBE_SIDE = 64


def reduced(reader: JobInput) -> JobInput:
    """Return the level of the file's pyramid that suits an overview, or else the image itself."""
    source = reader.source
    level = source.reduced(SIDE) if max(source.shape[-2:]) >= 2 * SIDE else None
    return JobInput(level or source)


def shrink(reader: JobInput, plane: tuple[int, ...], bands: Sequence[int]) -> np.ndarray:
    """Return the means of square cells of a plane, as (band, y, x) with NaN for no signal."""
    height, width = reader.source.shape[-2:]
    step = -(-max(height, width) // SIDE)
    total = np.zeros((len(bands), -(-height // step), -(-width // step)))
    count = np.zeros(total.shape)
    for rows, columns in _windows(reader.source):
        values = read_floats(reader, Rectangle(plane, rows, columns), bands)
        known = ~np.isnan(values)
        values[~known] = 0
        cells = [np.arange(span.start, span.stop) // step for span in (rows, columns)]
        edges = [np.flatnonzero(np.diff(cell, prepend=-1)) for cell in cells]
        target = (slice(None), *(slice(cell[0], cell[-1] + 1) for cell in cells))
        for sums, addends in ((total, values / step**2), (count, known)):
            by_column = np.add.reduceat(addends, edges[1], axis=2, dtype=float)
            sums[target] += np.add.reduceat(by_column, edges[0], axis=1)
    return total / np.where(count > 0, count / step**2, np.nan)


def _windows(source: Source) -> Iterator[tuple[slice, slice]]:
    """Cover a plane from the top down. Windows follow the file's blocks where those are small."""
    *_, bands, height, width = source.shape
    area = max(_WINDOW_VALUES // bands, 1)
    block_rows, block_columns = source.block_shape
    across = min(max(math.isqrt(area) // block_columns, 1) * block_columns, width, area)
    down = area // across
    down = down // block_rows * block_rows or down
    for top in range(0, height, down):
        for left in range(0, width, across):
            yield slice(top, min(top + down, height)), slice(left, min(left + across, width))


def probe(
    reader: JobInput, plane: tuple[int, ...], bands: Sequence[int], budget: int
) -> np.ndarray:
    """Return a coarse picture from a grid of small windows, decoding about ``budget`` values."""
    source = reader.source
    *_, depth, height, width = source.shape
    cost = depth * math.prod(max(side, _PROBE_SIDE) for side in source.block_shape)
    probes = min(max(budget // cost, 16), _MOST_PROBES)
    down = min(max(round(math.sqrt(probes * height / width)), 1), probes)
    means = np.full((len(bands), down, max(probes // down, 1)), np.nan)
    for row, column in np.ndindex(*means.shape[1:]):
        top = (2 * row + 1) * height // (2 * means.shape[1]) // _PROBE_SIDE * _PROBE_SIDE
        left = (2 * column + 1) * width // (2 * means.shape[2]) // _PROBE_SIDE * _PROBE_SIDE
        spans = (
            slice(top, min(top + _PROBE_SIDE, height)),
            slice(left, min(left + _PROBE_SIDE, width)),
        )
        for band, values in enumerate(read_floats(reader, Rectangle(plane, *spans), bands)):
            if (known := values[~np.isnan(values)]).size:
                means[band, row, column] = np.sum(known / known.size)
    return means


def overview_panel(
    values: np.ndarray, rendering: Rendering, shape: Sequence[int], crops: Sequence[Crop]
) -> Json:
    """Return what a page needs to draw the first crop's plane with a box round each crop."""
    height, width = shape[-2:]
    plane = crops[0].rectangle.plane
    boxes = [
        {
            "number": number,
            "left": 100 * (columns.start + columns.stop) / 2 / width,
            "top": 100 * (rows.start + rows.stop) / 2 / height,
            "width": 100 * (columns.stop - columns.start) / width,
            "height": 100 * (rows.stop - rows.start) / height,
        }
        for number, (_, (its_plane, rows, columns)) in enumerate(crops, 1)
        if its_plane == plane
    ]
    return {
        "picture": data_url(rendering.picture(values)),
        "aspect": width / height,
        "boxes": boxes,
        "plane": ", ".join(map(str, plane)),
    }
