"""A finished job, opened again: its input, its output and the record of how it was made."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from crfdask.errors import InputError
from crfdask.formats import Source, open_source
from crfdask.formats.export.single_file import read_record
from crfdask.formats.location import absolute, join, redact
from crfdask.formats.store.collection import read_parts
from crfdask.formats.store.writer import Store
from crfdask.grid import Rectangle
from crfdask.jobs.job_input import JobInput
from crfdask.jobs.output.record import Record
from crfdask.reports.crops import read_floats
from crfdask.reports.draw import overview
from crfdask.solver.image.tile import holds_value
from crfdask.solver.recipe import Recipe
from crfdask.solver.steps.request import Request
from crfdask.stored import Json, check_version, from_json

# Decoding this many values for the overview takes some seconds.
OVERVIEW_VALUES = 2**29


@dataclass(frozen=True)
class Finished:
    """Reads the same pixels before and after, whatever the output's format did to their axes.

    Attributes
    ----------
    store : Store, optional
        The output, if it is a Zarr store.
    facts : dict
        The input's `Source.describe`.
    """

    before: JobInput
    after: JobInput
    store: Store | None
    record: Record
    steps: tuple[Request, ...]
    recipe: Recipe
    facts: Json

    @classmethod
    def open(cls, places: Mapping[str, Any]) -> Self:
        """Open the ``input``, ``output`` and perhaps ``mask`` of a job."""
        output = absolute(places["output"])
        parts = read_parts(output)
        if parts:  # The report shows the first image that was restored.
            output = join(output, str(parts["record"]["first"]))
        store = Store.open(output) if Store.state(output) == "finished" else None
        record = read_record(output) if store is None else store.record
        if record is None:
            raise InputError(
                f"{redact(output)} is not a finished output of crfdask, so there is nothing to "
                "report. Finish the run first."
            )
        version = check_version(record, redact(output))
        settings, recipe = record["settings"], Recipe.from_dict(record["recipe"])
        steps = from_json(settings["steps"], version)
        choice = {name: settings.get(name) for name in ("series", "axes", "alpha")} | {
            "version": version
        }
        before = JobInput.open(
            absolute(places["input"]),
            steps,
            mask=places.get("mask"),
            mask_per_band="mask_per_band" in settings,
            **choice,
        )
        page = f"page {record['first'] + 1}" if record.get("first") else None
        after = open_source(output, series=page) if store is None else store.source()
        # The job may have declared a nodata value that the file itself lacks.
        facts = open_source(before.source.path, **choice).describe()
        return cls(before, _like(after, before), store, record, steps, recipe, facts)

    def read(self, rectangle: Rectangle, bands: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        """Return some bands before and after, as floats with NaN where there is no signal."""
        before = read_floats(self.before, rectangle, bands)
        for step in self.steps:
            if isinstance(value := step.gap_marker, int | float):
                stored = np.nan_to_num(before).astype(self.before.kind.dtype)
                before[holds_value(stored, value)] = np.nan
        after = [
            read_floats(self.after, rectangle._replace(plane=plane), its_bands)
            for plane, its_bands in self._locate(rectangle.plane, bands)
        ]
        return before, np.concatenate(after)

    def unmasked(self, rectangle: Rectangle, bands: Sequence[int]) -> np.ndarray:
        """Return some bands of the input as a viewer shows them, damage included."""
        return read_floats(JobInput(self.before.source), rectangle, bands)

    def overview(self, plane: tuple[int, ...], bands: Sequence[int]) -> tuple[np.ndarray, bool]:
        """Return a small picture of one restored plane, and whether it is only a coarse sample."""
        if self.store is None:
            reader = overview.reduced(self.after)
        else:
            halvings = (max(self.after.source.shape[-2:]) // overview.SIDE).bit_length() - 1
            level = min(max(halvings, 0), self.store.levels - 1)
            reader = _like(self.store.source(level=level), self.before)
        is_coarse = math.prod(reader.source.shape[-3:]) > OVERVIEW_VALUES
        parts = [
            overview.probe(reader, *where, OVERVIEW_VALUES)
            if is_coarse
            else overview.shrink(reader, *where)
            for where in self._locate(plane, bands)
        ]
        return np.concatenate(parts), is_coarse

    def _locate(
        self, plane: tuple[int, ...], bands: Sequence[int]
    ) -> list[tuple[tuple[int, ...], list[int]]]:
        """Find bands of the input in the output. A GeoTIFF, for one, holds planes as bands."""
        source, (*lead, depth) = self.before.source, self.after.source.shape[:-2]
        if source.shape[:-2] == (*lead, depth):
            return [(plane, list(bands))]
        stride = math.prod((*lead, depth)) // math.prod(source.shape[:-3])
        first = int(np.ravel_multi_index(plane, source.shape[:-3])) * stride if plane else 0
        found = [np.unravel_index(first + band, (*lead, depth)) for band in bands]
        return [(tuple(map(int, index[:-1])), [int(index[-1])]) for index in found]


def _like(output: Source, before: JobInput) -> JobInput:
    """Read an output with the input's nodata value, which a PNG cannot hold."""
    return JobInput(output.described(nodata=before.kind.nodata))
