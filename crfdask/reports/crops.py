"""Find the few small parts of an image that tell most about its restoration."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from crfdask.formats import DamagedInput
from crfdask.grid import Rectangle
from crfdask.jobs.job_input import JobInput
from crfdask.reports.draw.rendering import Rendering, as_floats
from crfdask.solver.image.tile import Tile
from crfdask.tiling.sampling import draw_sample

_CELL = 4  # Means over cells of this side show the picture, and little of the noise.
_MOST_STARTS = 9


class Sampler:
    """Reads the windows from which a run takes its noise, once, and remembers where they lie.

    Attributes
    ----------
    notes : list of str
        The first damage that was met, if any.
    """

    def __init__(self, reader: JobInput) -> None:
        self._reader = reader
        self._seen: dict[str, tuple[Rectangle, Tile]] = {}
        self.notes: list[str] = []
        self.sample = draw_sample(reader.source.shape, reader.kind, self.read)

    def read(self, rectangles: Sequence[Rectangle]) -> list[Tile]:
        """Return windows, from memory if they were read before."""
        # Slices cannot be keys before Python 3.12.
        new = [rectangle for rectangle in rectangles if repr(rectangle) not in self._seen]
        try:
            tiles = [self._reader.read(rectangle)[1] for rectangle in new]
        except DamagedInput as error:
            tiles = self._reader.read_salvaging(new)
            self.notes = self.notes or [f"Only part of the file could be read. {error}"]
        for rectangle, tile in zip(new, tiles, strict=True):
            self._seen[repr(rectangle)] = rectangle, tile
        return [self._seen[repr(rectangle)][1] for rectangle in rectangles]

    @property
    def windows(self) -> list[tuple[Rectangle, Tile]]:
        """All that has been read."""
        return list(self._seen.values())


def read_floats(reader: JobInput, rectangle: Rectangle, bands: Sequence[int]) -> np.ndarray:
    """Return some bands of a window, with NaN where there is no signal or the file is damaged."""
    try:
        return as_floats(reader.read_salvaging([rectangle])[0], bands, reader.kind.nodata)
    except DamagedInput:
        return np.full((len(bands), *(span.stop - span.start for span in rectangle[1:])), np.nan)


class Crop(NamedTuple):
    """A part of an image, and why it was chosen."""

    label: str
    rectangle: Rectangle


class Candidate(NamedTuple):
    """A possible crop. ``known`` is the share of it with signal, and ``varied`` that not flat."""

    rectangle: Rectangle
    known: float
    varied: float
    detail: float


def parts(rectangle: Rectangle, side: int) -> Iterator[tuple[Rectangle, tuple[slice, slice]]]:
    """Yield overlapping squares of a window: where each lies in the image, and in the window."""
    spans = []
    for span in (rectangle.rows, rectangle.columns):
        room = max(span.stop - span.start - side, 0)
        starts = np.linspace(0, room, min(-(-2 * room // side) + 1, _MOST_STARTS)).astype(int)
        size = span.stop - span.start - room
        spans.append([slice(int(start), int(start) + size) for start in starts])
    for rows in spans[0]:
        for columns in spans[1]:
            yield rectangle.part(rows, columns), (rows, columns)


def measure(rectangle: Rectangle, levels: np.ndarray) -> Candidate:
    """Score a crop from its shown bands, stretched to 0..1."""
    grey = _mean(levels, 0)
    known = float(np.mean(~np.isnan(grey)))
    rows, columns = (size // _CELL for size in grey.shape)
    cells = grey[: rows * _CELL, : columns * _CELL].reshape(rows, _CELL, columns, _CELL)
    if not cells.size:
        return Candidate(rectangle, known, known, 0)
    means = _mean(cells, (1, 3))
    steps = np.concatenate([np.abs(np.diff(means, axis=axis)).ravel() for axis in (0, 1)])
    varied = np.mean(np.fmax.reduce(cells, (1, 3)) > np.fmin.reduce(cells, (1, 3)))
    return Candidate(rectangle, known, float(varied), float(np.nansum(steps) / max(steps.size, 1)))


def _mean(values: np.ndarray, axis: int | tuple[int, ...]) -> np.ndarray:
    """Return the mean of what is not NaN. `numpy.nanmean` warns where there is nothing."""
    count = np.sum(~np.isnan(values), axis)
    return np.asarray(np.nansum(values, axis) / np.where(count > 0, count, np.nan))


def find_candidates(
    windows: Sequence[tuple[Rectangle, Tile]], rendering: Rendering, nodata: float | None, side: int
) -> list[Candidate]:
    """Score the squares of each window."""
    candidates = []
    for rectangle, tile in windows:
        levels = rendering.levels(as_floats(tile, rendering.bands, nodata))
        candidates += [measure(part, levels[:, *inside]) for part, inside in parts(rectangle, side)]
    return candidates


def choose_crops(candidates: Sequence[Candidate], count: int) -> list[Crop]:
    """Choose detail that could be lost, a typical part, and a calm one where noise stands out."""
    most = max(candidate.varied for candidate in candidates)
    full = [candidate for candidate in candidates if candidate.varied > 0.6 * most]
    crops = [
        Crop("Most detail", max(candidates, key=lambda c: (c.detail * c.known, c.known)).rectangle)
    ]
    for label, rank in (("Smooth area", 0.1), ("Typical area", 0.65))[: count - 1]:
        if free := [c for c in full if is_apart(c.rectangle, crops)]:
            chosen = sorted(free, key=lambda c: c.detail)[int(rank * len(free))]
            crops.append(Crop(label, chosen.rectangle))
    return crops


def is_apart(rectangle: Rectangle, crops: Sequence[Crop]) -> bool:
    """Tell whether a rectangle shares at most a third of its area with each of some crops."""

    def share(first: slice, second: slice) -> float:
        common = min(first.stop, second.stop) - max(first.start, second.start)
        return float(max(common, 0) / (first.stop - first.start))

    return all(
        other.plane != rectangle.plane
        or share(rectangle.rows, other.rows) * share(rectangle.columns, other.columns) <= 1 / 3
        for _, other in crops
    )
