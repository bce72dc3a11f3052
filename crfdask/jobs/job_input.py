"""A job's image and mask: files on one side, the solver's tiles on the other."""

from __future__ import annotations

import contextlib
import dataclasses
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from crfdask.errors import InputError
from crfdask.formats import DamagedInput, Source, Window, open_source
from crfdask.formats.appearance import Appearance
from crfdask.formats.axes import lead_axes
from crfdask.formats.location import redact
from crfdask.formats.metadata import usable_nodata
from crfdask.formats.read.staging import stage
from crfdask.formats.reader import overlaps
from crfdask.grid import Rectangle, TileGrid
from crfdask.jobs.mask import Mask, open_mask
from crfdask.jobs.retries import retried
from crfdask.solver.image.quantisation import Quantisation
from crfdask.solver.image.region import Region
from crfdask.solver.image.tile import FILLED, MISSING, NODATA, ImageKind, Tile
from crfdask.solver.recipe import Recipe
from crfdask.solver.steps.request import Request
from crfdask.tiling import sampling

_LEAST_SALVAGED_SIDE = 64


@dataclass(frozen=True)
class JobInput:
    """An image, and the mask of its missing pixels. Small and picklable."""

    source: Source
    mask: Mask | None = None

    @classmethod
    def open(
        cls,
        path: str,
        steps: Sequence[Request] = (),
        *,
        mask: str | None = None,
        mask_per_band: bool = False,
        **reading: Any,
    ) -> JobInput:
        """Read the headers, and raise an error if the steps or the mask do not suit the image."""
        source = open_source(path, **reading)
        if steps:
            source.check_restorable()
        elif source.dtype == bool or source.content == "bilevel":
            source = _as_bytes(source)
        for step in steps:
            source = _with_missing_value(source, step.gap_marker, mask is not None)
        reader = cls(
            source,
            None
            if mask is None
            else open_mask(mask, source, per_band=mask_per_band, reading=reading),
        )
        for step in steps:
            step.check(reader.kind, source.shape)
        return reader

    @property
    def kind(self) -> ImageKind:
        """What the solver must know about the image."""
        source = self.source
        dtype, metadata = np.dtype(source.dtype).name, source.metadata
        return ImageKind(
            source.shape[-3],
            dtype,
            metadata.nodata,
            source.is_rgb,
            metadata.bits,
            source.has_stains,
            metadata.extra_band == "infrared",
            "".join(source.axes[place] for place in lead_axes(source.axes)),
            quantisation=_quantisation(source),
            optics=tuple(
                tuple(item for item in band.items() if not isinstance(item[1], str))
                for band in metadata.optics
            ),
            voxel=tuple(metadata.micrometers(axis) or 0 for axis in "ZYX"),
        )

    @property
    def files(self) -> list[str]:
        """Every file that the image and the mask are read from."""
        return [*self.source.reader.files, *(self.mask.source.reader.files if self.mask else ())]

    @property
    def needs_staging(self) -> bool:
        """Whether a file must be decoded once before windows can be read cheaply."""
        return self.source.needs_staging or bool(self.mask and self.mask.source.needs_staging)

    def staged(self, folder: str) -> JobInput:
        """Decode into a folder whichever file needs it."""

        def fast(file: Source, name: str) -> Source:
            return retried(stage, file, f"{folder}/{name}") if file.needs_staging else file

        mask = self.mask and dataclasses.replace(self.mask, source=fast(self.mask.source, "mask"))
        return dataclasses.replace(self, source=fast(self.source, "source"), mask=mask)

    @contextlib.contextmanager
    def readable(self) -> Iterator[JobInput]:
        """Stage into a temporary folder if need be, for a look at the image outside a run."""
        with tempfile.TemporaryDirectory(prefix="crfdask-") as folder:
            yield self.staged(folder)

    def read(self, rectangle: Rectangle) -> tuple[Window, Tile]:
        """Return a window, both as the file has it and as the solver takes it."""
        window = retried(self.source.read, *rectangle)
        missing = None if self.mask is None else retried(self.mask.read, rectangle)
        tile = Tile.from_masks(window.pixels, nodata=window.masked, missing=missing)
        if self.source.metadata.extra_band == "infrared" and window.extra is not None:
            tile = dataclasses.replace(
                tile, infrared=window.extra.reshape(1, *window.extra.shape[-2:])
            )
        return window, tile

    def read_box(
        self, place: Rectangle, grid: TileGrid, recipe: Recipe
    ) -> tuple[Sequence[Window], Sequence[Tile], Region]:
        """Return, as `read` does, each plane of a place with its halo, and where the place lies."""
        padded = place.padded(recipe.halo, grid.shape)
        own, held = grid.planes(place), grid.planes(place, recipe.plane_halo)
        windows, box = zip(*map(self.read, padded.through(grid.axis, held)), strict=True)
        return windows, box, Region.of(place, padded, own, held)

    def survey(self, steps: Sequence[Request]) -> Recipe:
        """Settle the steps for this image, from a sample of it."""
        return sampling.survey(steps, self.kind, self.source.shape, self.read_salvaging)

    def read_salvaging(self, rectangles: Sequence[Rectangle]) -> list[Tile]:
        """Read windows with their damaged parts flagged as nodata. Raise if all is damaged."""
        errors: list[DamagedInput] = []
        tiles = [self._salvage(rectangle, errors) for rectangle in rectangles]
        if errors and all(tile.flagged(NODATA).all() for tile in tiles):
            raise errors[0]
        return tiles

    def _salvage(self, rectangle: Rectangle, errors: list[DamagedInput]) -> Tile:
        try:
            return self.read(rectangle)[1]
        except DamagedInput as error:
            errors.append(error)
        _, rows, columns = rectangle
        shape = (self.kind.bands, rows.stop - rows.start, columns.stop - columns.start)
        pixels, flags = np.zeros(shape, self.kind.dtype), np.full(shape, NODATA, np.uint8)
        height, width = (max(side, _LEAST_SALVAGED_SIDE) for side in self.source.block_shape)
        for _, _, at_rows in overlaps(rows, height):
            for _, _, at_columns in overlaps(columns, width):
                with contextlib.suppress(DamagedInput):
                    part = self.read(rectangle.part(at_rows, at_columns))[1]
                    pixels[:, at_rows, at_columns] = part.pixels
                    flags[:, at_rows, at_columns] = 0 if part.flags is None else part.flags
        return Tile(pixels, flags)


def as_window(tile: Tile, before: Window, nodata: float | None) -> Window:
    """Return a restored tile for writing. What could not be filled is nodata, if there is one."""
    pixels = tile.pixels
    if nodata is not None and tile.flags is not None and (left := tile.flagged(MISSING)).any():
        pixels = np.where(left, np.array(nodata).astype(pixels.dtype), pixels)
    return Window(pixels, before.masked, before.extra)


def filled_mask(tile: Tile) -> np.ndarray:
    """Return a mask of the invented pixels, for one band or for each."""
    if tile.flags is None:
        return np.zeros((1, *tile.pixels.shape[1:]), bool)
    return tile.flags & FILLED != 0


def count_pixels(tile: Tile) -> dict[str, int]:
    """Count the pixels that were filled, and those left missing, in any band."""
    if tile.flags is None:
        return {}
    bits = {"pixels_filled": FILLED, "pixels_left": MISSING}
    return {name: int((tile.flags & bit).any(axis=0).sum()) for name, bit in bits.items()}


def _quantisation(source: Source) -> Quantisation | None:
    if (header := source.jpeg) is None:
        return None
    steps, cells = (tuple(tuple(one.ravel().tolist()) for one in part) for part in header[:2])
    return Quantisation(steps, cells, header.is_ycbcr, header.corner)


def _with_missing_value(source: Source, value: float | str | None, has_mask: bool) -> Source:
    """Check that pixels can be missing, and declare their value as nodata if none is."""
    dtype, name = np.dtype(source.dtype), redact(source.path)
    if value is None:
        return source
    if isinstance(value, str):
        can_tell = source.has_alpha or source.reader.mask_bands or dtype.kind == "f"
        if has_mask or can_tell or source.metadata.nodata is not None:
            return source
        raise InputError(
            f"{name} has no nodata value, alpha or mask, so nothing says which pixels are "
            "missing. Give --missing VALUE or --mask FILE."
        )
    nodata = usable_nodata(value, dtype)
    if nodata is None:
        raise InputError(
            f"No pixel of {name} can be {value:g}, because it holds {dtype.name}. "
            "Give missing the value that the gaps have."
        )
    if source.metadata.nodata is not None:
        return source
    return source.described(nodata=nodata)


def _as_bytes(source: Source) -> Source:
    """Return a 1-bit page as 0 and 255, which a store and its viewers can take."""
    looks = source.appearance
    greys = np.array([[255, 0] if looks.white_is_zero else [0, 255]], np.uint8)
    if looks.palette is not None:
        return source
    looks = Appearance(looks.orientation, greys)
    return source.replace(appearance=looks).described(bits=1, packed=True)
