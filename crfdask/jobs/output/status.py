"""How far a job has come, and whether its chunks are sound."""

import contextlib
import functools
import os
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor

from crfdask.errors import InputError
from crfdask.formats.location import absolute, join, redact
from crfdask.formats.store.collection import read_parts
from crfdask.formats.store.writer import Store
from crfdask.grid import TileGrid
from crfdask.jobs.output import lock
from crfdask.jobs.output.destination import (
    DAMAGE_NOTE,
    FAILURE_NOTE,
    ExistingOutput,
    Output,
    unfinished_images,
)
from crfdask.jobs.output.ledger import Ledger
from crfdask.jobs.output.record import job_id
from crfdask.jobs.progress import Progress
from crfdask.jobs.retries import unreachable_is_bad_input
from crfdask.jobs.spec.share import owners
from crfdask.stored import Json

_MOST_CHUNKS_NAMED = 1000
_READERS = 8


def job_status(
    output: str | os.PathLike[str], *, verify: bool = False, progress: Progress | None = None
) -> Json:
    """Return the state of an output: running, stopped, finished or damaged.

    ``verify`` reads every chunk, and notes any damage in the store for the next run to repair.
    """
    place = Output(absolute(output))
    with unreachable_is_bad_input():
        running, store = lock.holder(place.store_url), _find_store(place)
        found = store or place.find_file()
        status: Json = {"output": redact(place.url), "state": "stopped"}
        if running is not None:
            where = {name: running.get(name) for name in ("host", "pid")}
            status |= {"state": "running", **where, **running.get("progress", {})}
        if parts := lock.running_parts(place.store_url):
            status |= {"state": "running", "parts_running": parts}
        if found is None or found.record is None:
            if found is None and place.private.names():
                return status | {"tiles_total": None, "tiles_done": 0}
            raise _no_job(place)
        if found.parts:
            return _of_collection(place, found, status, verify, progress)
        record = found.record
        total = len(TileGrid.of(record))
        ledger = Ledger(place.store_url, job_id(record))
        finished = found.finished and not (store and place.is_file)
        status |= {
            "input": record["input"]["path"],
            "steps": [step["operation"] for step in record["settings"]["steps"]],
            "tiles_total": total,
            "tiles_done": total if found.finished else ledger.count(0),
            "failures": (place.private.read_json(FAILURE_NOTE) or {}).get("failures", []),
        }
        if not finished:
            status |= _parts_due(place, ledger.unmarked(total), parts)
        if verify and store is None:
            raise InputError(
                f"Only a Zarr store has checksums to verify, and {redact(place.url)} is none."
            )
        if verify:
            status |= _verify(place, ledger, total, progress or Progress())
        if status["state"] != "running" and (status.get("faults") or place.needs_repair()):
            status["state"] = "damaged"
        elif status["state"] != "running" and finished:
            status["state"] = "finished"
        return status


def _parts_due(place: Output, unwritten: Iterable[int], running: list[int]) -> Json:
    """Name the parts of a job array that have work left, and are not at it."""
    if not (count := lock.parts_of(place.store_url)):
        return {}
    due = [number for number in owners(unwritten, count) if number not in running]
    return {"parts_total": count, "parts_due": due}


def _of_collection(
    place: Output, found: ExistingOutput, status: Json, verify: bool, progress: Progress | None
) -> Json:
    """Add up the images that have been begun."""
    urls = [join(place.store_url, str(number)) for number in range(len(found.parts))]
    begun = [url for url in urls if Store.state(url) in ("finished", "unfinished")]
    parts = [job_status(url, verify=verify, progress=progress) for url in begun]
    states = [part["state"] for part in parts]
    status = next((part for part in parts if part["steps"]), {}) | status
    if not found.finished:
        unwritten = unfinished_images(place.store_url, len(urls))
        status |= _parts_due(place, unwritten, status.get("parts_running", []))
    for key in ("tiles_total", "tiles_done", *["faults"] * verify):
        status[key] = sum(part[key] for part in parts)
    for key in ("damaged", "missing") * verify:
        status[key] = [f"{n}/{chunk}" for n, part in enumerate(parts) for chunk in part[key]]
    if status["state"] != "running" and "damaged" in states:
        status["state"] = "damaged"
    elif status["state"] != "running" and found.finished and not place.is_file:
        status["state"] = "finished" if states == ["finished"] * len(urls) else "damaged"
    return status | {"images_total": len(urls), "images_done": states.count("finished")}


def _find_store(place: Output) -> ExistingOutput | None:
    if Store.state(place.store_url) == "foreign" and not read_parts(place.store_url):
        raise _no_job(place)
    return place.find_store()


def _no_job(place: Output) -> InputError:
    return InputError(f"{redact(place.url)} is not the output of a crfdask run. Check the path.")


def _verify(place: Output, ledger: Ledger, tiles: int, progress: Progress) -> Json:
    store = Store.open(place.store_url)
    sizes = [tiles, *(len(store.pyramid_blocks(level)) for level in range(1, store.levels))]
    pages = [ledger.pages(level) for level in range(store.levels)]
    sound, faults = [0] * store.levels, 0
    named: dict[str, list[str]] = {"damaged": [], "missing": []}
    with (
        progress.bar("verifying", 0, sum(map(len, pages))) as advance,
        contextlib.ExitStack() as stack,
    ):
        pool = ThreadPoolExecutor(_READERS)
        stack.callback(pool.shutdown, wait=False, cancel_futures=True)
        for level, numbers in enumerate(pages):
            for audit in pool.map(functools.partial(ledger.audit, level), numbers):
                sound[level] += len(audit.sound)
                faults += len(audit.damaged) + len(audit.missing)
                for kind, keys in named.items():
                    keys += getattr(audit, kind)[: _MOST_CHUNKS_NAMED - len(keys)]
                advance(1)
    # In a finished store, a block whose mark is lost cannot be vouched for either.
    unproven = sum(sizes) - sum(sound) if store.finished else 0
    faults = max(faults, unproven)
    try:
        if faults:
            place.private.write_json(DAMAGE_NOTE, named)
        elif place.needs_repair():
            place.private.remove(DAMAGE_NOTE)
    except OSError as error:
        progress.warn(f"Cannot note the result in the store, for the next run to see: {error}")
    return {"verified": True, "tiles_done": sound[0], "faults": faults, **named}
