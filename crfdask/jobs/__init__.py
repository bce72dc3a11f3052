"""Plan a run, start a cluster, submit the tiles, and resume what was interrupted."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

from crfdask.errors import RunError

if TYPE_CHECKING:
    from distributed import Client

__all__ = ["run"]


def run(
    pipeline: str | os.PathLike[str] | Mapping[str, Any],
    *,
    client: Client | None = None,
    progress: Callable[[str, int, int], object] | None = None,
    cancel: threading.Event | None = None,
) -> dict[str, Any]:
    """Run a pipeline, or continue it if it was interrupted.

    Parameters
    ----------
    pipeline : path or dict
        A TOML file, or a dict of the same shape whose paths are relative to the working folder.
    client : distributed.Client, optional
        A cluster to use in place of the pipeline's own. It is left open.
    progress : callable, optional
        Called from any thread with a stage, the blocks done and their total. With a total of 0,
        the text is a line of news.
    cancel : threading.Event, optional
        Set it to stop the run with a `RunError`. What is written is kept for the next run.

    Returns
    -------
    dict
        The summary that ``crfdask run --json`` prints: ``tiles_total``, ``tiles_computed``,
        ``tiles_skipped``, ``seconds``, and under ``jobs`` one summary for each input.

    Raises
    ------
    InputError
        If the pipeline, or its only input, is not valid.
    RunError
        If an input failed, once all others are done. Its ``summary`` attribute has the summary.

    Examples
    --------
    >>> np.save("in.npy", np.random.default_rng(0).normal(100, 10, (64, 64)))
    >>> job = {"input": "in.npy", "output": "out.zarr", "steps": [{"operation": "denoise"}]}
    >>> crfdask.run(job)["tiles_computed"]
    1
    """
    # A scheduler imports this package to read a task, and must not wait for Numba and Zarr.
    from crfdask.jobs.batch import run_pipeline
    from crfdask.jobs.cluster.manager import Stopped
    from crfdask.jobs.progress import Watched
    from crfdask.jobs.spec.pipeline import load_pipeline

    try:
        return run_pipeline(
            load_pipeline(pipeline), client=client, progress=Watched(progress, cancel)
        )
    except Stopped:
        raise RunError("Cancelled. Nothing is lost; the same run continues from here.") from None
