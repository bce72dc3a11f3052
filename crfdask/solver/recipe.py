"""A chain of operations, settled once for a whole image and then applied to each tile."""

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from crfdask.solver.evidence import FOUND, Evidence, doubts_among
from crfdask.solver.image import mosaic
from crfdask.solver.image.region import Region
from crfdask.solver.image.sample import Sample, once
from crfdask.solver.image.tile import FILLED, MISSING, ImageKind, Tile
from crfdask.solver.operations import OPERATIONS
from crfdask.solver.operations.restore import kind_of
from crfdask.solver.steps.repair import Repair, mended
from crfdask.solver.steps.request import Request, Restorer
from crfdask.solver.steps.stack import Box, Solving
from crfdask.solver.values.saturation import keep_range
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
    on_sites: bool = False
    """Whether the restorers work on the four sites of a raw colour mosaic."""
    notes: tuple[str, ...] = ()

    @property
    def plane_halo(self) -> int:
        """The halo along a stack."""
        return max(one.plane_halo if isinstance(one, Solving) else 0 for one in self.restorers)

    def in_pixels(self, halo: int) -> int:
        """Return a restorer's halo in the image's pixels."""
        return 2 * halo + 2 if self.on_sites else halo

    def bytes_per_pixel(self, image: ImageKind) -> int:
        """Return the peak working memory of `restore`, per pixel of a tile with its halo."""
        if self.on_sites:
            sites = dataclasses.replace(self, on_sites=False)
            copies = 2 * np.dtype(image.dtype).itemsize
            return sites.bytes_per_pixel(mosaic.kind_of_sites(image)) // mosaic.SITES + copies
        own = dataclasses.replace(image, bands=image.bands // len(self.restorers))
        return max(restorer.bytes_per_pixel(own) for restorer in self.restorers)

    def restore(self, box: Box, image: ImageKind, region: Region, threads: int) -> list[Tile]:
        """Return the restored core of a box."""
        if self.on_sites:
            sites = [_mirrored_if_thin(mosaic.as_sites(tile, region.origin)) for tile in box]
            results = dataclasses.replace(self, on_sites=False).restore(
                sites, mosaic.kind_of_sites(image), mosaic.region_of_sites(region), threads
            )
            return [mosaic.as_mosaic(tile, region) for tile in results]
        if len(self.restorers) == 1:
            restored = _apply(self.restorers[0], box, image.nodata, region, threads)
        else:
            by_band = [
                _apply(one, [tile.band(band) for tile in box], image.nodata, region, threads)
                for band, one in enumerate(self.restorers)
            ]
            restored = [_joined(parts) for parts in zip(*by_band, strict=True)]
        for plane, tile in zip(region.planes, restored, strict=True):
            self._keep_range(box[plane], tile, image, region)
        return restored

    def restore_sample(self, sample: Sequence[Tile], image: ImageKind) -> Sequence[Tile]:
        """Return what the step alone makes of a sample. What was made before is not made again."""
        first = self.restorers[0]
        if not isinstance(first, Repair) or self.on_sites or any(map(_is_thin, sample)):
            return _restored(sample, Recipe(image, (self,)))
        # Its finder may have mended the sample already, but knows nothing of ranges.
        results = mended(sample, first, image.nodata)
        results = [dataclasses.replace(tile, pixels=tile.pixels.copy()) for tile in results]
        for before, after in zip(sample, results, strict=True):
            self._keep_range(before, after, image, Region.of_sample(before))
        return results

    def _keep_range(self, before: Tile, after: Tile, image: ImageKind, region: Region) -> None:
        if self.keeps_range and after.solved:
            models = [one.noise for one in self.restorers]
            sigmas = [m.by_intensity(b)[1].max() for m in models for b in range(len(m.band_sigmas))]
            keep_range(before, after, region, image, sigmas)


@once
def _restored(sample: Sequence[Tile], recipe: "Recipe") -> list[Tile]:
    return [recipe.restore(tile, Region.of_sample(tile)) for tile in sample]


@once
def _as_seen_after(sample: Sequence[Tile], step: Step, image: ImageKind) -> Sample:
    ones = tuple(one.rough() if isinstance(one, Repair) else one for one in step.restorers)
    results, seen = dataclasses.replace(step, restorers=ones).restore_sample(sample, image), []
    for tile, result in zip(sample, results, strict=True):
        flags, first = result.flags, ones[0]
        if flags is not None:
            flags = np.where(flags & FILLED, MISSING, flags).astype(np.uint8)
        bits = first.sample_flags(tile, image.nodata) if isinstance(first, Repair) else None
        if bits is not None:
            flags = bits if flags is None else flags | bits
        seen.append(dataclasses.replace(tile, pixels=result.pixels, flags=flags))
    return Sample(seen)


def _apply(
    restorer: Restorer, box: Box, nodata: float | None, region: Region, threads: int
) -> list[Tile]:
    if isinstance(restorer, Solving) and restorer.plane_halo:
        return restorer.restore_box(box, nodata, region, threads)
    flat = Region(region.origin, region.core)
    return [restorer.restore(box[plane], nodata, flat, threads) for plane in region.planes]


def _joined(bands: Sequence[Tile]) -> Tile:
    flags = None
    if any(part.flags is not None for part in bands):
        blank = np.zeros(bands[0].pixels.shape, np.uint8)
        flags = np.concatenate([blank if p.flags is None else p.flags for p in bands])
    pixels = np.concatenate([part.pixels for part in bands])
    return Tile(pixels, flags, any(part.solved for part in bands))


@stored("Recipe")
@dataclass(frozen=True)
class Recipe:
    """All that a tile needs to know about the job and about the rest of the image."""

    image: ImageKind
    steps: tuple[Step, ...]
    absent: tuple[str, ...] = ()
    """The kinds of damage that were looked for and not found."""
    axis: int | None = None
    """The place in a plane's index along which the steps work, if they do."""
    evidence: tuple[Evidence, ...] = ()
    """What each finder measured, and how sure it is."""

    @property
    def doubts(self) -> list[Evidence]:
        """Where less is done than was measured, because it might be the picture."""
        return doubts_among(self.evidence)

    @property
    def plane_halo(self) -> int:
        """The halo that the steps need along that axis."""
        return 0 if self.axis is None else sum(step.plane_halo for step in self.steps)

    @property
    def halo(self) -> int:
        """The halo that the steps need together."""
        return sum(step.halo for step in self.steps)

    @property
    def bytes_per_pixel(self) -> int:
        """The peak memory of `restore`, per pixel of a tile with its halo, copies included."""
        working = max((step.bytes_per_pixel(self.image) for step in self.steps), default=0)
        return working + self.image.bands * (4 * np.dtype(self.image.dtype).itemsize + 2)

    @property
    def fills(self) -> bool:
        """Whether it invents pixels, which the output must then record."""
        return any(
            OPERATIONS[step.name].fills and (not isinstance(one, Repair) or one.invents)
            for step in self.steps
            for one in step.restorers
        )

    @property
    def any_tiling_agrees(self) -> bool:
        """Whether tiles of any size give the same bits."""
        return all(
            one.any_tiling_agrees and step.halo >= step.in_pixels(one.exact_halo)
            for step in self.steps
            for one in step.restorers
        )

    def box_depth(self, shape: Sequence[int]) -> int:
        """Return the planes of a tile, as evenly as an image of this shape allows."""
        if self.axis is None:
            return 1
        count = -(-shape[self.axis] // max(4 * self.plane_halo, 16))
        return -(-shape[self.axis] // count)

    def planes_held(self, shape: Sequence[int]) -> int:
        """Return the planes of a tile with its halo."""
        held = self.box_depth(shape) + 2 * self.plane_halo
        return 1 if self.axis is None else min(held, shape[self.axis])

    def describe(self, named: Callable[[str], str] = str) -> list[str]:
        """Say in words what was measured, under the name of each step."""
        doubted = {doubt.damage for doubt in self.doubts}
        lines = [f"{kind}: none found" for kind in map(kind_of, self.absent) if kind not in doubted]
        lines += [
            one.damage + "".join(f", band {band + 1}" for band in one.bands) + f": {one.reason}"
            for one in self.evidence
            if one.damage in ("mosaic", "blur") and one.outcome == FOUND
        ]
        for step in self.steps:
            name, kind = named(step.name), kind_of(step.name)
            lines += [f"{name}: {note}" for note in step.notes]
            if step.found_stains:
                lines.append(f"{name}: the channels are separate stains, and are kept apart")
            if self.axis is not None and step.plane_halo:
                letter = self.image.lead[self.axis]
                lines.append(f"{name}: across the planes" + f" along {letter}" * (letter in "ZT"))
            for band, restorer in enumerate(step.restorers, 1):
                label = name if len(step.restorers) == 1 else f"{name}, band {band}"
                is_left = kind == "noise" and kind in doubted and not restorer.noise.sigma
                lines += [f"{label}: {line}" for line in restorer.describe() if not is_left]
        return lines + [doubt.line() for doubt in self.doubts]

    def report(self) -> Json:
        """Return the findings for a summary: in words, and each doubt with its figures."""
        return {"measured": self.describe(), "doubts": [one.to_dict() for one in self.doubts]}

    def requests_of_steps(self, requests: Sequence[Request]) -> list[Request]:
        """Return, from the requests that it was prepared for, the one behind each step."""
        parts = (part for request in requests for part in request.parts(self.image))
        return [next(p for p in parts if p.operation == step.name) for step in self.steps]

    @property
    def repairs(self) -> Self:
        """The first steps, for as long as they mend damage that they found by themselves."""
        steps = itertools.takewhile(lambda step: isinstance(step.restorers[0], Repair), self.steps)
        return dataclasses.replace(self, steps=tuple(steps), axis=None)

    def as_later_steps_see(self, sample: Sequence[Tile]) -> Sequence[Tile]:
        """Restore a sample, and hide its filled pixels, which hold no noise."""
        for step in self.steps:
            sample = _as_seen_after(sample, step, self.image)
        return sample

    def to_dict(self) -> Json:
        """Return the recipe as JSON values."""
        return {"format_version": FORMAT_VERSION, "recipe": to_json(self)}

    @classmethod
    def from_dict(cls, values: Json) -> Self:
        """Undo `to_dict`."""
        return from_json(values["recipe"], check_version(values, "The recipe"))

    def restore(self, tile: Tile, region: Region | None = None, threads: int = 1) -> Tile:
        """Run the steps on a tile with its halo, and return its core. The default is all of it."""
        return self.restore_box([tile], region or Region.whole(tile.pixels.shape), threads)[0]

    def restore_box(self, box: Box, region: Region, threads: int = 1) -> list[Tile]:
        """Do the same on consecutive planes."""
        if not self.steps:
            return [box[plane].crop(*region.core) for plane in region.planes]
        box, solved = [_mirrored_if_thin(tile) for tile in box], False
        margin, plane_margin = self.halo, sum(step.plane_halo for step in self.steps)
        for step in self.steps:
            margin, plane_margin = margin - step.halo, plane_margin - step.plane_halo
            wider = region.widened(margin, box[0].pixels.shape).deepened(plane_margin, len(box))
            infrared = [box[plane].crop(*wider.core).infrared for plane in wider.planes]
            box = step.restore(box, self.image, wider, threads)
            solved |= any(tile.solved for tile in box)
            box = [dataclasses.replace(t, infrared=i) for t, i in zip(box, infrared, strict=True)]
            region = region.within(wider).among(wider)
        return [dataclasses.replace(tile, solved=solved) for tile in box]


def _is_thin(tile: Tile) -> bool:
    return min(tile.pixels.shape[1:]) < _LEAST_SIDE


def _mirrored_if_thin(tile: Tile) -> Tile:
    if not _is_thin(tile):
        return tile
    extra = [(0, 0)] + [(0, max(_LEAST_SIDE - size, 0)) for size in tile.pixels.shape[1:]]
    return tile.mapped(lambda planes: np.pad(planes, extra, "symmetric"))
