"""A chain of operations, settled once for a whole image and then applied to each tile."""

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from crfdask.solver.canvas import Region
from crfdask.solver.noise import resolve_noise
from crfdask.solver.operations import OPERATIONS
from crfdask.solver.repair import Repair
from crfdask.solver.request import Request, Restorer
from crfdask.solver.saturation import keep_range
from crfdask.solver.stains import look_like_stains
from crfdask.solver.tile import FILLED, MISSING, ImageKind, Tile
from crfdask.solver.whole import WholeImage
from crfdask.stored import FORMAT_VERSION, Json, check_version, from_json, stored, to_json

# An image thinner than this is mirrored out to it, so that it holds enough patches.
_LEAST_SIDE = 24


@stored("Step", restorers="operations")
@dataclass(frozen=True)
class Step:
    """One request: a restorer for all bands together, or one for each band."""

    name: str
    restorers: tuple[Restorer, ...]
    halo: int
    keeps_range: bool = False
    found_stains: bool = False

    def restore(self, tile: Tile, image: ImageKind, region: Region, threads: int) -> Tile:
        """Return the restored core of a tile."""
        restored = self._restore(tile, image.nodata, region, threads)
        if self.keeps_range and restored.solved:
            models = [one.noise for one in self.restorers]
            sigmas = [m.by_intensity(b)[1].max() for m in models for b in range(len(m.band_sigmas))]
            keep_range(tile, restored, region, image, sigmas)
        return restored

    def _restore(self, tile: Tile, nodata: float | None, region: Region, threads: int) -> Tile:
        if len(self.restorers) == 1:
            return self.restorers[0].restore(tile, nodata, region, threads)
        parts = [
            restorer.restore(tile.band(band), nodata, region, threads)
            for band, restorer in enumerate(self.restorers)
        ]
        flags = None
        if any(part.flags is not None for part in parts):
            blank = np.zeros(parts[0].pixels.shape, np.uint8)
            flags = np.concatenate([blank if p.flags is None else p.flags for p in parts])
        pixels = np.concatenate([part.pixels for part in parts])
        return Tile(pixels, flags, any(part.solved for part in parts))


@stored("Recipe")
@dataclass(frozen=True)
class Recipe:
    """All that a tile needs to know about the job and about the rest of the image."""

    image: ImageKind
    steps: tuple[Step, ...]
    absent: tuple[str, ...] = ()
    """The kinds of damage that were looked for and not found."""

    @property
    def halo(self) -> int:
        """The halo that the steps need together."""
        return sum(step.halo for step in self.steps)

    @property
    def bytes_per_pixel(self) -> int:
        """The peak memory of `restore`, per pixel of a tile with its halo, copies included."""
        working = (
            max(
                restorer.bytes_per_pixel(
                    dataclasses.replace(self.image, bands=self.image.bands // len(step.restorers))
                )
                for step in self.steps
                for restorer in step.restorers
            )
            if self.steps
            else 0
        )
        return working + self.image.bands * (4 * np.dtype(self.image.dtype).itemsize + 2)

    @property
    def fills(self) -> bool:
        """Whether it invents pixels, which the output must then record."""
        return any(OPERATIONS[step.name].fills for step in self.steps)

    @property
    def any_tiling_agrees(self) -> bool:
        """Whether tiles of any size give the same bits."""
        pairs = [(step.halo, restorer) for step in self.steps for restorer in step.restorers]
        return all(one.any_tiling_agrees and halo >= one.exact_halo for halo, one in pairs)

    def describe(self, named: Callable[[str], str] = str) -> list[str]:
        """Say in words what was measured, under the name of each step."""
        lines = [f"{name}: none found" for name in self.absent]
        for step in self.steps:
            name = named(step.name)
            if step.found_stains:
                lines.append(f"{name}: the channels are separate stains, and are kept apart")
            for band, restorer in enumerate(step.restorers, 1):
                label = name if len(step.restorers) == 1 else f"{name}, band {band}"
                lines += [f"{label}: {line}" for line in restorer.describe()]
        return lines

    def requests_of_steps(self, requests: Sequence[Request]) -> list[Request]:
        """Return, from the requests that it was prepared for, the one behind each step."""
        parts = (part for request in requests for part in request.parts(self.image))
        return [next(p for p in parts if p.operation == step.name) for step in self.steps]

    @property
    def repairs(self) -> Self:
        """The first steps, for as long as they mend damage that they found by themselves."""
        steps = itertools.takewhile(lambda step: isinstance(step.restorers[0], Repair), self.steps)
        return dataclasses.replace(self, steps=tuple(steps))

    def as_later_steps_see(self, sample: Sequence[Tile]) -> list[Tile]:
        """Restore a sample, and hide its filled pixels, which hold no noise."""
        seen = []
        for tile in sample:
            result = self.restore(tile, Region(tile.origin, Region.whole(tile.pixels.shape).core))
            flags = result.flags
            if flags is not None:
                flags = np.where(flags & FILLED, MISSING, flags).astype(np.uint8)
            seen.append(dataclasses.replace(tile, pixels=result.pixels, flags=flags))
        return seen

    def to_dict(self) -> Json:
        """Return the recipe as JSON values."""
        return {"format_version": FORMAT_VERSION, "recipe": to_json(self)}

    @classmethod
    def from_dict(cls, values: Json) -> Self:
        """Undo `to_dict`."""
        return from_json(values["recipe"], check_version(values, "The recipe"))

    def restore(self, tile: Tile, region: Region | None = None, threads: int = 1) -> Tile:
        """Run the steps on a tile with its halo, and return its core. The default is all of it."""
        region = region or Region.whole(tile.pixels.shape)
        if not self.steps:
            return tile.crop(*region.core)
        tile, solved = _mirrored_if_thin(tile), False
        margin = self.halo
        for step in self.steps:
            margin -= step.halo
            wider = region.widened(margin, tile.pixels.shape)
            infrared = tile.crop(*wider.core).infrared
            tile = step.restore(tile, self.image, wider, threads)
            tile = dataclasses.replace(tile, infrared=infrared)
            solved |= tile.solved
            region = region.within(wider)
        return dataclasses.replace(tile, solved=solved)


def prepare(
    requests: Sequence[Request],
    image: ImageKind,
    sample: Sequence[Tile],
    whole: WholeImage | None = None,
) -> Recipe:
    """Measure what the requests leave open, on a sample of the image or on all that they need."""
    requests = [part for request in requests for part in request.parts(image)]
    steps, absent = [], []
    for index, request in enumerate(requests):
        restorers, are_stains = _restorers(request, image, sample, whole)
        if not restorers:
            absent.append(request.operation)
            continue
        halo = request.halo
        if not isinstance(halo, int):
            halo = max(one.exact_halo if halo else one.default_halo for one in restorers)
        steps.append(Step(request.operation, restorers, halo, True, are_stains))
        if any(later.sampling(image) for later in requests[index + 1 :]):
            sample = Recipe(image, (steps[-1],)).as_later_steps_see(sample)
    return Recipe(image, tuple(steps), tuple(absent))


def _restorers(
    request: Request, image: ImageKind, sample: Sequence[Tile], whole: WholeImage | None
) -> tuple[tuple[Restorer, ...], bool]:
    """Return one restorer, one for each band or none, and whether the bands are stains."""
    if not request.mixes_bands and whole is not None:
        found = request.find(image, sample, whole)
        return (found,) if found else (), False
    is_open = image.bands > 1 and not (request.independent_channels or request.joint_channels)
    are_stains = is_open and bool(image.stains)
    restorers: tuple[Restorer, ...] = ()
    if not are_stains and not (request.independent_channels and image.bands > 1):
        restorers = (request.prepare(image, sample),)
        if is_open and image.stains is None:
            are_stains = look_like_stains(sample, image, restorers[0].noise)
    if are_stains or not restorers:
        single = dataclasses.replace(image, bands=1, is_rgb=False, stains=are_stains or None)
        restorers = tuple(
            _for_band(request, image, band).prepare(single, [tile.band(band) for tile in sample])
            for band in range(image.bands)
        )
    return restorers, are_stains


def _for_band(request: Request, image: ImageKind, band: int) -> Request:
    if request.sigma is None:
        return request
    return dataclasses.replace(request, sigma=resolve_noise(request.sigma, image.bands).band(band))


def _mirrored_if_thin(tile: Tile) -> Tile:
    extra = [(0, 0)] + [(0, max(_LEAST_SIDE - size, 0)) for size in tile.pixels.shape[1:]]
    if not np.any(extra):
        return tile
    return tile.mapped(lambda planes: np.pad(planes, extra, "symmetric"))
