"""What workers do. Each task reads its own pixels, owns whole chunks, and is safe to repeat."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from crfdask.errors import InputError, RunError
from crfdask.formats import Source, open_source
from crfdask.formats.layout import PRIVATE
from crfdask.formats.location import redact
from crfdask.formats.store import Store
from crfdask.jobs.grid import Grid
from crfdask.jobs.ledger import Ledger
from crfdask.jobs.places import Folder
from crfdask.jobs.reader import Reader, as_window, count_pixels, filled_mask
from crfdask.jobs.record import digest
from crfdask.jobs.retries import is_out_of_room, retried, retried_briefly
from crfdask.jobs.spec import Job
from crfdask.solver.recipe import Recipe
from crfdask.tiling.overlap import restore_window


@dataclass(frozen=True)
class Outcome:
    """What became of one block."""

    index: int
    counts: dict[str, int] = field(default_factory=dict)
    error: str | None = None
    input_is_damaged: bool = False


@dataclass(frozen=True)
class Writer:
    """Writes the blocks of one level: restored tiles at level 0, and the pyramid above."""

    reader: Reader
    recipe: Recipe
    grid: Grid
    store: Store
    ledger: Ledger
    level: int = 0

    def at_level(self, level: int) -> Writer:
        """Return the writer of another level."""
        return dataclasses.replace(self, level=level)

    def __len__(self) -> int:
        return len(self.store.pyramid_blocks(self.level) if self.level else self.grid)

    def describe(self, index: int) -> str:
        """Name a block in words."""
        if self.level:
            return f"block {index} of pyramid level {self.level}"
        return self.grid.describe(index)

    def __call__(self, indices: Sequence[int]) -> list[Outcome]:
        return [self._attempt(index) for index in indices]

    def _attempt(self, index: int) -> Outcome:
        try:
            chunks, counts = self._reduce(index) if self.level else self._restore(index)
            retried(self.ledger.mark, self.level, index, chunks, counts)
        except Exception as error:
            if is_out_of_room(error) or isinstance(error, RunError):
                raise
            expected = isinstance(error, InputError | OSError)
            text = str(error) if expected else f"{type(error).__name__}: {error}"
            return Outcome(index, {}, redact(text), isinstance(error, InputError))
        return Outcome(index, counts)

    def _restore(self, index: int) -> tuple[dict[str, int], dict[str, int]]:
        plane, rows, columns = place = self.grid[index]
        padded = self.grid.padded(place, self.recipe.halo)
        top, left = padded.rows.start, padded.columns.start
        window, tile = self.reader.read(padded)
        tile = restore_window(self.recipe, tile, (top, left), rows, columns)
        core = window.crop(
            slice(rows.start - top, rows.stop - top),
            slice(columns.start - left, columns.stop - left),
        )
        window = as_window(tile, core, self.recipe.image.nodata)
        counts = {"solved": int(tile.solved)}
        filled = None
        if fills_pixels(self.recipe):
            counts |= count_pixels(tile)
            filled = filled_mask(tile)
        self._check_claim()
        return retried(self.store.write_tile, plane, rows, columns, window, filled), counts

    def _reduce(self, index: int) -> tuple[dict[str, int], dict[str, int]]:
        self._check_claim()
        block = self.store.pyramid_blocks(self.level)[index]
        return retried(self.store.build_block, self.level, block), {}

    def _check_claim(self) -> None:
        if not retried(self.ledger.is_claimed):
            raise RunError(
                f"{redact(self.ledger.store_url)} was removed or replaced during the run, "
                "or a worker cannot see it."
            )


def fills_pixels(recipe: Recipe) -> bool:
    """Tell whether a recipe invents pixels, which the output must then record."""
    return any(step.name == "inpaint" for step in recipe.steps)


@dataclass(frozen=True)
class Sight:
    """Asks a worker whether it sees the files that the client sees."""

    files: tuple[tuple[str, dict[str, Any], str], ...]
    store_url: str

    @classmethod
    def of(cls, job: Job, reader: Reader, store_url: str) -> Sight:
        """Note what the client sees."""
        files = [(job.input, {"series": job.series, "axes": job.axes}, _identity(reader.source))]
        if job.mask is not None:
            files.append((job.mask, {}, _identity(open_source(job.mask))))
        return cls(tuple(files), store_url)

    def __call__(self) -> str | None:
        """Say why this worker cannot take part, if it cannot."""
        for path, options, identity in self.files:
            try:
                if _identity(retried_briefly(open_source, path, **options)) != identity:
                    return f"sees another file at {redact(path)}"
            except (InputError, OSError) as error:
                return redact(f"cannot read the input {path} ({str(error).rstrip('.')})")
        with contextlib.suppress(InputError, OSError):
            if retried_briefly(self._find_lock):
                return None
        return f"cannot see the output {redact(self.store_url)}"

    def _find_lock(self) -> list[str]:
        if names := (Folder(self.store_url) / PRIVATE).names():
            return names
        raise FileNotFoundError(self.store_url)  # A shared disk may show it a moment later.


def _identity(source: Source) -> str:
    return digest(source.fingerprint())
