"""The record of how an output is made, and what differs when a run is repeated."""

from __future__ import annotations

import hashlib
import json
from typing import Any

from crfdask._version import __version__
from crfdask.errors import InputError
from crfdask.formats.location import redact
from crfdask.jobs.reader import Reader
from crfdask.jobs.spec import Job
from crfdask.solver.plain import to_plain

FORMAT_VERSION = 1
Record = dict[str, Any]
_LONGEST_SHOWN = 40


def describe_job(job: Job, reader: Reader) -> Record:
    """Return the part of the record that is known before any pixel is read."""
    mask = None
    if job.mask is not None and reader.mask is not None:
        mask = {"path": redact(job.mask), "fingerprint": reader.mask.fingerprint()}
    record = {
        "format_version": FORMAT_VERSION,
        "version": __version__,
        "input": {"path": redact(job.input), "fingerprint": reader.source.fingerprint()},
        "mask": mask,
        "shape": reader.source.shape,
        "settings": {
            "series": job.series,
            "axes": job.axes,
            "zarr_format": job.zarr_format,
            "steps": to_plain(job.steps),
        },
    }
    # Tuples become lists, as they do in a stored record.
    plain: Record = json.loads(json.dumps(record))
    return plain


def check_version(record: Record, place: str) -> None:
    """Refuse a record that this version may misread."""
    version = record.get("format_version")
    if not isinstance(version, int) or version > FORMAT_VERSION:
        raise InputError(
            f"{redact(place)} was written by a newer crfdask ({record.get('version')}). "
            "Upgrade crfdask to use it."
        )


def digest(values: Any) -> str:
    """Return a short name that changes whenever JSON values do."""
    return hashlib.sha256(json.dumps(values, sort_keys=True).encode()).hexdigest()[:16]


def job_id(record: Record) -> str:
    """Name a job by all that decides its pixels."""
    files = [(record[name] or {}).get("fingerprint") for name in ("input", "mask")]
    return digest([*files, *(record[name] for name in ("settings", "tile", "recipe"))])


def differences(old: Record, new: Record, tile: int | None) -> list[str]:
    """Say what changed between a stored record and the job that is asked for now."""
    changes = []
    for name in ("input", "mask"):
        before, after = old.get(name) or {}, new[name] or {}
        if before.get("fingerprint") != after.get("fingerprint"):
            was, now = before.get("path", "none"), after.get("path", "none")
            changes.append(
                f"the {name} {now} has changed" if was == now else f"the {name} was {was}, is {now}"
            )
    before, after = _flat(old.get("settings", {})), _flat(new["settings"])
    if before["steps"] != after["steps"]:
        before, after = {"steps": before["steps"]}, {"steps": after["steps"]}
    if tile is not None:
        before["tile"], after["tile"] = old.get("tile"), tile
    # A setting that the record lacks did not exist when it was written.
    return changes + [
        _change(name, before[name], value)
        for name, value in after.items()
        if before.get(name, value) != value
    ]


def _flat(settings: dict[str, Any]) -> dict[str, Any]:
    steps = settings.get("steps", [])
    flat = {**settings, "steps": "+".join(step["operation"] for step in steps)}
    for number, step in enumerate(steps, 1):
        suffix = f" in step {number}" if len(steps) > 1 else ""
        flat |= {name.removesuffix("_value") + suffix: value for name, value in step.items()}
    return flat


def _change(name: str, before: Any, after: Any) -> str:
    was, now = _shown(before), _shown(after)
    if max(len(was), len(now)) > _LONGEST_SHOWN:
        return f"{name} has changed"
    return f"{name} was {was}, is {now}"


def _shown(value: Any) -> str:
    if isinstance(value, dict) and value.get("kind") == "float":
        return str(value["value"])
    return "not given" if value is None else str(value).removesuffix(".0")
