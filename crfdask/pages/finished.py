"""A finished job, opened again: its input, its output and the record of how it was made."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from crfdask.errors import InputError
from crfdask.formats import Source, open_source
from crfdask.formats.export import read_record
from crfdask.formats.location import redact
from crfdask.formats.store import Store
from crfdask.jobs.places import absolute
from crfdask.jobs.reader import Reader
from crfdask.jobs.record import Record, check_version
from crfdask.pages import overview
from crfdask.pages.crops import read_floats
from crfdask.solver.plain import from_plain
from crfdask.solver.recipe import Recipe
from crfdask.solver.request import Request
from crfdask.solver.tile import holds_value
from crfdask.tiling.sampling import Place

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

    before: Reader
    after: Reader
    store: Store | None
    record: Record
    steps: tuple[Request, ...]
    recipe: Recipe
    facts: dict[str, Any]

    @classmethod
    def open(cls, places: Mapping[str, Any]) -> Finished:
        """Open the ``input``, ``output`` and perhaps ``mask`` of a job."""
        output = absolute(places["output"])
        store = Store.open(output) if Store.state(output) == "finished" else None
        record = read_record(output) if store is None else store.record
        if record is None:
            raise InputError(
                f"{redact(output)} is not a finished output of crfdask, so there is nothing to "
                "report. Finish the run first."
            )
        check_version(record, output)
        settings, recipe = record["settings"], Recipe.from_dict(record["recipe"])
        steps = from_plain(settings["steps"])
        choice = {name: settings[name] for name in ("series", "axes")}
        before = Reader.open(absolute(places["input"]), steps, mask=places.get("mask"), **choice)
        after = open_source(output) if store is None else store.source()
        # The job may have declared a nodata value that the file itself lacks.
        facts = open_source(before.source.path, **choice).describe()
        return cls(before, _like(after, before), store, record, steps, recipe, facts)

    def read(self, place: Place, bands: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        """Return some bands before and after, as floats with NaN where there is no signal."""
        before = read_floats(self.before, place, bands)
        for step in self.steps:
            if isinstance(value := step.missing_value, int | float):
                stored = np.nan_to_num(before).astype(self.before.kind.dtype)
                before[holds_value(stored, value)] = np.nan
        after = [
            read_floats(self.after, place._replace(plane=plane), its_bands)
            for plane, its_bands in self._locate(place.plane, bands)
        ]
        return before, np.concatenate(after)

    def unmasked(self, place: Place, bands: Sequence[int]) -> np.ndarray:
        """Return some bands of the input as a viewer shows them, damage included."""
        return read_floats(Reader(self.before.source), place, bands)

    def overview(self, plane: tuple[int, ...], bands: Sequence[int]) -> tuple[np.ndarray, bool]:
        """Return a small picture of one restored plane, and whether it is only a coarse sample."""
        if self.store is None:
            reader = overview.reduced(self.after)
        else:
            halvings = (max(self.after.source.shape[-2:]) // overview.SIDE).bit_length() - 1
            level = min(max(halvings, 0), self.store.levels - 1)
            reader = _like(self.store.source(level=level), self.before)
        is_coarse = overview.values_in_plane(reader.source) > OVERVIEW_VALUES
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


def _like(output: Source, before: Reader) -> Reader:
    """Read an output with the input's nodata value, which a PNG cannot hold."""
    return Reader(output.replace(metadata=output.metadata.replace(nodata=before.kind.nodata)))
