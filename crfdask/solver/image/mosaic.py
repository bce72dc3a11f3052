"""A camera's raw colour mosaic, whose four sites are restored as four bands of half the size."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from crfdask.grid import Rectangle
from crfdask.solver.evidence import Evidence, sign
from crfdask.solver.image.region import Region
from crfdask.solver.image.tile import ImageKind, Tile
from crfdask.solver.image.whole_image import WholeImage

SITES = 4
_CELL = 8  # In pixels of one site.
_LEAST_CELLS = 9
_CARRIERS = np.array([[1, -1, 1, -1], [1, 1, -1, -1], [1, -1, -1, 1]]) / 4


def find_mosaic(sample: Sequence[Tile], kind: ImageKind) -> Evidence:
    """Weigh whether one band holds a 2×2 pattern of colour filters.

    Colour shows as detail that alternates at every pixel. Red against blue alternates alike down
    and across, which odd and even columns do not, and green against both is a chequerboard.
    """
    if kind.bands != 1:
        return Evidence.none("mosaic", "it has several bands")
    steady, wavering = [np.empty((3, 0))], [np.empty((3, 0))]
    for tile in sample:
        sites = as_sites(tile).floats(kind.nodata).astype(float)
        rows, columns = ((size - 1) // _CELL for size in sites.shape[1:])
        if not (rows and columns):
            continue
        # Each pair of neighbours is taken both ways, so that a slope is no colour.
        shifts = [(slice(1 - y, None), slice(1 - x, None)) for y, x in np.ndindex(2, 2)]
        size = slice(rows * _CELL), slice(columns * _CELL)
        both = [site[shift][size] + site[size] for site, shift in zip(sites, shifts, strict=True)]
        cells = np.einsum("cs,syx->cyx", _CARRIERS, both).reshape(3, rows, _CELL, columns, _CELL)
        wave = np.repeat([1, -1, 1, -1], _CELL // 4)
        steady.append(cells.mean(axis=(2, 4)).reshape(3, -1))
        wavering.append((cells * wave * wave[:, None, None]).mean(axis=(2, 4)).reshape(3, -1))
    colour, chance = np.hstack(steady), np.hstack(wavering)
    known = np.isfinite(colour).all(axis=0) & (colour.any(axis=0) | chance.any(axis=0))
    if known.sum() < _LEAST_CELLS:
        return Evidence.none("mosaic", "it is too small or too blank to tell")
    across, down, chequer = colour[:, known]
    usual = np.median(np.abs(chance[:, known])) + 1e-300
    # The two greens lie on either diagonal, and agree.
    diagonals = np.abs([across + down, across - down]) / 2**0.5
    lead = float(np.median(diagonals[0] - diagonals[1]))
    greens = diagonals[int(lead > 0)]
    colourful = max(np.median(np.abs(chequer)), abs(lead))
    strength, mismatch = colourful / usual, (np.median(greens) - usual) / max(colourful, usual)
    signs = [
        sign("colour_over_chance", strength, 3, 4, "no pattern repeats at every second pixel"),
        sign("greens_differ", mismatch, 0.3, 0.2, "no two of the four sites agree, as greens do"),
    ]
    evidence = Evidence.of("mosaic", signs, "a raw colour mosaic, restored as its four sites")
    return evidence if not evidence.is_doubt else Evidence.none("mosaic", evidence.reason)


def kind_of_sites(kind: ImageKind) -> ImageKind:
    """Return what the solver must know about the four sites."""
    return dataclasses.replace(kind, bands=SITES, is_rgb=False, stains=False, is_mosaic=True)


def as_sites(tile: Tile, origin: tuple[int, int] | None = None) -> Tile:
    """Return a tile as its sites, the first of which has the image's first pixel."""
    top, left = origin or tile.origin
    height, width = tile.pixels.shape[1:]
    edges = (0, 0), (top % 2, (top + height) % 2), (left % 2, (left + width) % 2)

    def split(planes: np.ndarray) -> np.ndarray:
        plane = np.pad(planes, edges, "reflect")[0]  # A mirror keeps each site's colour.
        return np.array([plane[y::2, x::2] for y, x in np.ndindex(2, 2)])

    return dataclasses.replace(tile.mapped(split), origin=(top // 2, left // 2))


def region_of_sites(region: Region) -> Region:
    """Return the region of the sites that covers a region of the mosaic."""
    rows, columns = (
        slice((span.start + start % 2) // 2, -(-(span.stop + start % 2) // 2))
        for span, start in zip(region.core, region.origin, strict=True)
    )
    origin = region.origin[0] // 2, region.origin[1] // 2
    return dataclasses.replace(region, origin=origin, core=(rows, columns))


def as_mosaic(sites: Tile, region: Region) -> Tile:
    """Return the core of a region, from the core of `region_of_sites`."""
    (top, height), (left, width) = (
        ((span.start + start) % 2, span.stop - span.start)
        for span, start in zip(region.core, region.origin, strict=True)
    )

    def joined(planes: np.ndarray) -> np.ndarray:
        planes = np.broadcast_to(planes, (SITES, *planes.shape[1:]))
        cells = planes.reshape(2, 2, *planes.shape[1:]).transpose(2, 0, 3, 1)
        plane = cells.reshape(1, 2 * planes.shape[1], -1)
        return np.ascontiguousarray(plane[:, top : top + height, left : left + width])

    return sites.mapped(joined)


def whole_of_sites(whole: WholeImage) -> WholeImage:
    """Return a look at the four sites of a whole mosaic."""
    *lead, _, height, width = whole.shape

    def read(places: Sequence[Rectangle]) -> list[Tile]:
        wide = [
            Rectangle(plane, *(slice(2 * s.start, min(2 * s.stop, size)) for s, size in spans))
            for plane, rows, columns in places
            if (spans := ((rows, height), (columns, width)))
        ]
        return [as_sites(tile, (0, 0)) for tile in whole.read(wide)]

    return WholeImage((*lead, SITES, -(-height // 2), -(-width // 2)), read)
