"""What a run would make of any part of an image, without the run."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from crfdask.errors import InputError
from crfdask.grid import Rectangle, TileGrid
from crfdask.jobs.job_input import JobInput, as_window
from crfdask.jobs.retries import unreachable_is_bad_input
from crfdask.jobs.spec.pipeline import load_pipeline


class Preview:
    """A pipeline's findings on its one input, and any region as the run would restore it.

    Making it samples the whole image, as a run does. Nothing is written.

    Parameters
    ----------
    pipeline : path or dict
        As for `run`. It needs no output.

    Attributes
    ----------
    findings : list of str
        What was found and measured, and what is in doubt, in words.

    Examples
    --------
    >>> np.save("in.npy", np.random.default_rng(0).normal(100, 10, (200, 300)))
    >>> preview = crfdask.Preview({"input": "in.npy", "steps": [{"operation": "restore"}]})
    >>> preview.findings[0]
    'stripes: none found'
    >>> preview.region(slice(0, 64), slice(100, 200)).shape
    (1, 64, 100)
    """

    def __init__(self, pipeline: str | os.PathLike[str] | Mapping[str, Any]) -> None:
        job, *others = load_pipeline(pipeline, output="{parent}-{name}.zarr").jobs
        if others:
            raise InputError(f"The pipeline has {len(others) + 1} inputs. Preview one at a time.")
        with unreachable_is_bad_input():
            self._reader = JobInput.open(job.input, job.steps, **job.masking, **job.reading)
            self._recipe = self._reader.survey(job.steps)
        self.findings = self._recipe.describe()

    def region(self, rows: slice, columns: slice, plane: tuple[int, ...] = ()) -> np.ndarray:
        """Restore a rectangle, from its real surroundings.

        Parameters
        ----------
        rows, columns : slice
            Of the full resolution.
        plane : tuple of int
            An index for each axis of the file other than Y, X and the channels, in their order.

        Returns
        -------
        numpy.ndarray
            (band, row, column), in the image's dtype.
        """
        recipe, shape = self._recipe, self._reader.source.shape
        place = _checked(Rectangle(tuple(plane), rows, columns), shape)
        grid = TileGrid(shape, 1, recipe.axis)
        with unreachable_is_bad_input():
            windows, box, region = self._reader.read_box(place, grid, recipe)
        (tile,) = recipe.restore_box(box, region, os.cpu_count() or 1)
        return as_window(tile, windows[0], recipe.image.nodata).pixels


def _checked(place: Rectangle, shape: tuple[int, ...]) -> Rectangle:
    lead = shape[:-3]
    if len(place.plane) != len(lead) or not all(
        index in range(size) for index, size in zip(place.plane, lead, strict=True)
    ):
        raise InputError(f"plane {place.plane} is not among the image's {lead} planes.")
    rows, columns = (range(size)[span] for size, span in zip(shape[-2:], place[1:], strict=True))
    if not all(span and span.step == 1 for span in (rows, columns)):
        raise InputError(f"rows and columns must be a rectangle within {shape[-2]} × {shape[-1]}.")
    return Rectangle(place.plane, slice(rows.start, rows.stop), slice(columns.start, columns.stop))
