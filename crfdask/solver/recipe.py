"""A chain of operations, settled once for a whole image and then applied to each tile."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from crfdask.errors import InputError
from crfdask.solver.canvas import Region
from crfdask.solver.deblurring import Deblurring
from crfdask.solver.denoising import Denoising
from crfdask.solver.inpainting import Inpainting
from crfdask.solver.noise import NoiseModel, resolve_noise
from crfdask.solver.plain import from_plain, stored, to_plain
from crfdask.solver.request import Request
from crfdask.solver.tile import FILLED, MISSING, ImageKind, Tile

FORMAT_VERSION = 1
_OPERATIONS: dict[str, Any] = {"denoise": Denoising, "inpaint": Inpainting, "deblur": Deblurring}
# An image thinner than this is mirrored out to it, so that it holds enough patches.
_LEAST_SIDE = 24


class Operation(Protocol):
    """Denoising, inpainting or deblurring, ready to run on tiles."""

    @property
    def noise(self) -> NoiseModel: ...
    @property
    def exact_halo(self) -> int: ...
    @property
    def default_halo(self) -> int: ...
    def bytes_per_pixel(self, kind: ImageKind) -> int: ...
    def restore(self, tile: Tile, nodata: float | None, region: Region, threads: int) -> Tile: ...


@stored
@dataclass(frozen=True)
class Step:
    """One request: an operation on all bands together, or one operation for each band."""

    name: str
    operations: tuple[Operation, ...]
    halo: int

    def restore(self, tile: Tile, nodata: float | None, region: Region, threads: int) -> Tile:
        """Return the restored core of a tile."""
        if len(self.operations) == 1:
            return self.operations[0].restore(tile, nodata, region, threads)
        parts = [
            operation.restore(_one_band(tile, band), nodata, region, threads)
            for band, operation in enumerate(self.operations)
        ]
        flags = None
        if any(part.flags is not None for part in parts):
            blank = np.zeros(parts[0].pixels.shape, np.uint8)
            flags = np.concatenate([blank if p.flags is None else p.flags for p in parts])
        pixels = np.concatenate([part.pixels for part in parts])
        return Tile(pixels, flags, any(part.solved for part in parts))


@stored
@dataclass(frozen=True)
class Recipe:
    """All that a tile needs to know about the job and about the rest of the image."""

    image: ImageKind
    steps: tuple[Step, ...]

    @property
    def halo(self) -> int:
        """The halo that the steps need together."""
        return sum(step.halo for step in self.steps)

    @property
    def bytes_per_pixel(self) -> int:
        """The peak memory of `restore`, per pixel of a tile with its halo, copies included."""
        working = max(
            operation.bytes_per_pixel(
                dataclasses.replace(self.image, bands=self.image.bands // len(step.operations))
            )
            for step in self.steps
            for operation in step.operations
        )
        return working + self.image.bands * (4 * np.dtype(self.image.dtype).itemsize + 2)

    def describe(self) -> list[str]:
        """Say in words what was measured: the noise, and the share of missing pixels."""
        lines = []
        for step in self.steps:
            for band, operation in enumerate(step.operations, 1):
                label = step.name if len(step.operations) == 1 else f"{step.name}, band {band}"
                if hasattr(operation, "describe"):
                    lines.append(f"{label}: {operation.describe()}")
                if step.name != "inpaint" or operation.noise.sigma:
                    lines.append(f"{label}: {operation.noise.describe()}")
        return lines

    def to_dict(self) -> dict[str, Any]:
        """Return the recipe as JSON values."""
        return {"format_version": FORMAT_VERSION, "recipe": to_plain(self)}

    @classmethod
    def from_dict(cls, values: dict[str, Any]) -> Recipe:
        """Undo `to_dict`."""
        if values.get("format_version") != FORMAT_VERSION:
            raise InputError("These settings were stored by a newer crfdask. Upgrade to use them.")
        recipe: Recipe = from_plain(values["recipe"])
        return recipe

    def restore(self, tile: Tile, region: Region | None = None, threads: int = 1) -> Tile:
        """Run the steps on a tile with its halo, and return its core. The default is all of it."""
        region = region or Region.whole(tile.pixels.shape)
        tile, solved = _mirrored_if_thin(tile), False
        margin = self.halo
        for step in self.steps:
            margin -= step.halo
            wider = region.widened(margin, tile.pixels.shape)
            tile = step.restore(tile, self.image.nodata, wider, threads)
            solved |= tile.solved
            region = region.within(wider)
        return dataclasses.replace(tile, solved=solved)


def needs_sample(requests: Sequence[Request], image: ImageKind) -> bool:
    """Tell whether `prepare` has to see pixels."""
    return any(_OPERATIONS[r.operation].needs_sample(r, image) for r in requests)


def check_requests(requests: Sequence[Request], image: ImageKind, shape: Sequence[int]) -> None:
    """Raise an error if the requests cannot suit an image of this kind and shape."""
    for request in requests:
        if request.sigma is not None:
            resolve_noise(request.sigma, image.bands)
        if request.psf is not None and any(np.greater(np.shape(request.psf), shape[-2:])):
            rows, columns = np.shape(request.psf)
            raise InputError(
                f"psf ({rows}×{columns}) is larger than the image ({shape[-2]}×{shape[-1]}). "
                "Crop it to its bright part, and check that the two are not swapped."
            )


def prepare(requests: Sequence[Request], image: ImageKind, sample: Sequence[Tile]) -> Recipe:
    """Measure what the requests leave open on a sample of the image."""
    steps: list[Step] = []
    for index, request in enumerate(requests):
        steps.append(_prepare_step(request, image, sample))
        if needs_sample(requests[index + 1 :], image):
            so_far = Recipe(image, (steps[-1],))
            sample = [_measured_only(so_far.restore(tile)) for tile in sample]
    return Recipe(image, tuple(steps))


def _prepare_step(request: Request, image: ImageKind, sample: Sequence[Tile]) -> Step:
    make = _OPERATIONS[request.operation].prepare
    if request.independent_channels and image.bands > 1:
        single = dataclasses.replace(image, bands=1, is_rgb=False)
        operations = tuple(
            make(_for_band(request, image, band), single, [_one_band(t, band) for t in sample])
            for band in range(image.bands)
        )
    else:
        operations = (make(request, image, sample),)
    if isinstance(request.halo, int):
        return Step(request.operation, operations, request.halo)
    halo = max(op.exact_halo if request.halo else op.default_halo for op in operations)
    return Step(request.operation, operations, halo)


def _for_band(request: Request, image: ImageKind, band: int) -> Request:
    if request.sigma is None:
        return request
    return dataclasses.replace(request, sigma=resolve_noise(request.sigma, image.bands).band(band))


def _one_band(tile: Tile, band: int) -> Tile:
    flags = tile.flags
    if flags is not None and len(flags) > 1:
        flags = flags[band : band + 1]
    return Tile(tile.pixels[band : band + 1], flags)


def _measured_only(tile: Tile) -> Tile:
    """Hide filled pixels from later estimates: they hold no noise."""
    if tile.flags is None:
        return tile
    return Tile(tile.pixels, np.where(tile.flags & FILLED, MISSING, tile.flags).astype(np.uint8))


def _mirrored_if_thin(tile: Tile) -> Tile:
    extra = [(0, 0)] + [(0, max(_LEAST_SIDE - size, 0)) for size in tile.pixels.shape[1:]]
    if not np.any(extra):
        return tile
    flags = None if tile.flags is None else np.pad(tile.flags, extra, "symmetric")
    return Tile(np.pad(tile.pixels, extra, "symmetric"), flags)
