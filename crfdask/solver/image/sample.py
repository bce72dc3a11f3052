"""The sample of an image, which carries what has been measured on it."""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Concatenate, ParamSpec, TypeVar

import numpy as np

from crfdask.solver.image import mosaic
from crfdask.solver.image.tile import Tile

_Given = ParamSpec("_Given")
_Result = TypeVar("_Result")
_Measure = Callable[Concatenate[Sequence[Tile], _Given], _Result]


class Sample(list[Tile]):
    """Tiles that are never changed, so that whoever is handed them need not measure again."""

    def __init__(self, tiles: Iterable[Tile] = ()) -> None:
        super().__init__(tiles)
        self.measured: list[tuple[object, Any]] = []


def once(measure: _Measure[_Given, _Result]) -> _Measure[_Given, _Result]:
    """Keep a function's results with the `Sample` that it is given. They must not be changed."""

    @functools.wraps(measure)
    def call(sample: Sequence[Tile], /, *given: _Given.args, **named: _Given.kwargs) -> _Result:
        measured = sample.measured if isinstance(sample, Sample) else []
        for question, answer in measured:
            if question == (measure, given, named):
                return answer
        measured.append(((measure, given, named), answer := measure(sample, *given, **named)))
        return answer

    return call


find_mosaic = once(mosaic.find_mosaic)


@once
def sites_of(sample: Sequence[Tile]) -> Sample:
    """Return the four sites of a mosaic's sample."""
    return Sample(map(mosaic.as_sites, sample))


@once
def band_of(sample: Sequence[Tile], band: int) -> Sample:
    """Return one band of a sample."""
    return Sample(tile.band(band) for tile in sample)


def windows_in(tile: Tile, side: int, starts: Callable[[int], Iterable[int]]) -> list[Tile]:
    """Cut squares from a tile of a sample. `starts` tells where they begin along a length."""
    tops, lefts = (list(starts(size)) for size in tile.pixels.shape[1:])
    return [tile.part(slice(y, y + side), slice(x, x + side)) for y in tops for x in lefts]


def spread_starts(size: int, side: int, count: int) -> list[int]:
    """Return where so many squares begin, if they reach from one end of a length to the other."""
    return np.linspace(0, max(size - side, 0), max(count, 1)).astype(int).tolist()
