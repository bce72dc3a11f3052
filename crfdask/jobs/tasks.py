"""What workers do. Each task reads its own pixels, owns whole chunks, and is safe to repeat."""

from __future__ import annotations

import contextlib
import dataclasses
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

from crfdask.errors import InputError, RunError
from crfdask.formats import open_source
from crfdask.formats.location import redact
from crfdask.formats.reader import overlaps
from crfdask.formats.store.chunks import gathering
from crfdask.formats.store.writer import Store
from crfdask.grid import Rectangle, TileGrid
from crfdask.jobs.job_input import JobInput, as_window, count_pixels, filled_mask
from crfdask.jobs.output.ledger import Ledger
from crfdask.jobs.output.lock import run_of
from crfdask.jobs.retries import is_out_of_room, retried, retried_briefly
from crfdask.jobs.spec.job import Job
from crfdask.solver.recipe import Recipe
from crfdask.stored import Json
from crfdask.tiling.overlap import restore_window


@dataclass(frozen=True)
class Outcome:
    """What became of one block."""

    index: int
    counts: dict[str, int] = field(default_factory=dict)
    error: str | None = None
    input_is_damaged: bool = False

    @property
    def is_fault(self) -> bool:
        """Whether it failed for a reason that another try, or another machine, may not have."""
        return self.error is not None and not self.input_is_damaged


def first_fault(outcomes: Sequence[Outcome]) -> str | None:
    """Return the first error that is not the input's."""
    return next((outcome.error for outcome in outcomes if outcome.is_fault), None)


@dataclass(frozen=True)
class Writer:
    """Writes the blocks of one level: restored tiles at level 0, and the pyramid above."""

    reader: JobInput
    recipe: Recipe
    grid: TileGrid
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
        return self.grid[index].describe()

    def __call__(self, indices: Sequence[int]) -> list[Outcome]:
        return [self._attempt(index) for index in indices]

    def _attempt(self, index: int) -> Outcome:
        try:
            with self.ledger.while_claimed():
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
        """Restore a tile, or one after another the tiles that share a shard."""
        block, side = self.grid[index], self.store.record["tile"]
        chunks: dict[str, int] = {}
        counts: Counter[str] = Counter()
        with gathering():
            for _, _, rows in overlaps(block.rows, side):
                for _, _, columns in overlaps(block.columns, side):
                    chunks |= self._restore_tile(block.part(rows, columns), counts)
        return chunks, {**counts, "solved": min(counts["solved"], 1)}

    def _restore_tile(self, place: Rectangle, counts: Counter[str]) -> dict[str, int]:
        grid, recipe = self.grid, self.recipe
        windows, box, region = self.reader.read_box(place, grid, recipe)
        chunks: dict[str, int] = {}
        restored = restore_window(recipe, box, region)
        for tile, number, at in zip(
            restored, region.planes, place.through(grid.axis, grid.planes(place)), strict=True
        ):
            window = as_window(tile, windows[number].crop(*region.core), recipe.image.nodata)
            counts.update(count_pixels(tile) if recipe.fills else {})
            filled = filled_mask(tile) if recipe.fills else None
            chunks |= retried(self.store.write_tile, *at, window, filled)
        counts["solved"] += int(restored[0].solved)
        return chunks

    def _reduce(self, index: int) -> tuple[dict[str, int], dict[str, int]]:
        block = self.store.pyramid_blocks(self.level)[index]
        return retried(self.store.build_block, self.level, block), {}


@dataclass(frozen=True)
class VisibilityCheck:
    """Asks a worker whether it sees the files that the client sees."""

    files: tuple[tuple[str, Json, Json], ...]
    store_url: str
    run: str | None

    @classmethod
    def of(cls, job: Job, reader: JobInput, store_url: str) -> VisibilityCheck:
        """Note what the client sees."""
        files = [(job.input, job.reading, reader.source.fingerprint())]
        if job.mask is not None:
            files.append((job.mask, {}, open_source(job.mask).fingerprint()))
        return cls(tuple(files), store_url, retried(run_of, store_url))

    def __call__(self) -> str | None:
        """Say why this worker cannot take part, if it cannot."""
        for path, options, identity in self.files:
            try:
                if retried_briefly(open_source, path, **options).fingerprint() != identity:
                    return f"sees another file at {redact(path)}"
            except (InputError, OSError) as error:
                return redact(f"cannot read the input {path} ({str(error).rstrip('.')})")
        with contextlib.suppress(InputError, OSError):
            retried_briefly(self._find_lock)
            return None
        return f"cannot see the output {redact(self.store_url)}"

    def _find_lock(self) -> None:
        # A folder of the same name on the worker's own disk lacks this run's lease.
        if run_of(self.store_url) != self.run:
            raise FileNotFoundError(self.store_url)  # A shared disk may show it a moment later.
