"""The record of how an output is made, and what differs when a run is repeated."""

import hashlib
import json
from collections.abc import Sequence

from crfdask._version import __version__
from crfdask.formats.export import is_store_name
from crfdask.formats.export.single_file import with_encoding
from crfdask.formats.location import redact, stat
from crfdask.formats.store.compressors import USUAL_COMPRESSION
from crfdask.jobs.job_input import JobInput
from crfdask.jobs.spec.job import Job
from crfdask.stored import FORMAT_VERSION, Json, from_json, to_json

Record = Json
_LONGEST_SHOWN = 40


def describe_job(job: Job, reader: JobInput) -> Record:
    """Return the part of the record that is known before any pixel is read."""
    mask = None
    if job.mask is not None and reader.mask is not None:
        mask = {"path": redact(job.mask), "fingerprint": reader.mask.source.fingerprint()}
    source: Json = {"path": redact(job.input), "fingerprint": reader.source.fingerprint()}
    if len(files := reader.source.reader.files) > 1:
        source["bytes"] = sum((stat(file) or {}).get("size") or 0 for file in files)
    record = {
        "format_version": FORMAT_VERSION,
        "version": __version__,
        "input": source,
        "mask": mask,
        "shape": reader.source.shape,
        "settings": {
            "series": job.series,
            "axes": job.axes,
            "zarr_format": job.zarr_format,
            "steps": to_json(job.steps),
            **({"alpha": job.alpha} if job.alpha not in (None, "auto") else {}),
            **({"mask_per_band": True} if job.mask_per_band else {}),
        },
    }
    usual = USUAL_COMPRESSION[job.zarr_format] if is_store_name(job.output) else "deflate"
    # Tuples become lists, as they do in a stored record.
    return json.loads(json.dumps(with_encoding(record, job.encoding.to_json(usual))))


def digest(values: object) -> str:
    """Return a short name that changes whenever JSON values do."""
    return hashlib.sha256(json.dumps(values, sort_keys=True).encode()).hexdigest()[:16]


def job_id(record: Record) -> str:
    """Name a job by all that decides its pixels."""
    files = [(record[name] or {}).get("fingerprint") for name in ("input", "mask")]
    names = ("settings", "tile", "recipe", *{"shard"} & set(record))
    return digest([*files, *(record[name] for name in names)])


def differences(old: Record, new: Record, tile: int | None) -> list[str]:
    """Say what changed between a stored record and the job that is asked for now."""
    changes = []
    if old.get("parts") != new.get("parts"):
        changes.append(f"it has {old.get('parts', 1)} image(s), and this job {new.get('parts', 1)}")
    for name in ("input", "mask"):
        before, after = old.get(name) or {}, new[name] or {}
        if before.get("fingerprint") != after.get("fingerprint"):
            was, now = before.get("path", "none"), after.get("path", "none")
            changes.append(
                f"the {name} {now} has changed" if was == now else f"the {name} was {was}, is {now}"
            )
    # By way of the working classes, so that both sides have this release's keys and defaults.
    steps = to_json(from_json(old["settings"]["steps"], old["format_version"]))
    before, after = _flat(old["settings"] | {"steps": steps}), _flat(new["settings"])
    if before["steps"] != after["steps"]:
        before, after = {"steps": before["steps"]}, {"steps": after["steps"]}
    # A collection may leave its tile to the records of its parts.
    if tile is not None and "tile" in old:
        before["tile"], after["tile"] = old["tile"], tile
    pairs = {name: (before.get(name), after.get(name)) for name in after | before}
    return changes + [_change(name, *pair) for name, pair in pairs.items() if pair[0] != pair[1]]


def encoding_differences(old: Record, new: Record, names: Sequence[str]) -> list[str]:
    """Say which of these choices of encoding changed."""
    pairs = {
        name: [record.get("encoding", {}).get(name) for record in (old, new)] for name in names
    }
    return [_change(name, *pair) for name, pair in pairs.items() if pair[0] != pair[1]]


def _flat(settings: Json) -> Json:
    steps = settings.get("steps", [])
    flat = {**settings, "steps": "+".join(step["operation"] for step in steps) or "none"}
    for number, step in enumerate(steps, 1):
        suffix = f" in step {number}" if len(steps) > 1 else ""
        flat |= {name.removesuffix("_value") + suffix: value for name, value in step.items()}
    return flat


def _change(name: str, before: object, after: object) -> str:
    was, now = _shown(before), _shown(after)
    if max(len(was), len(now)) > _LONGEST_SHOWN:
        return f"{name} has changed"
    return f"{name} was {was}, is {now}"


def _shown(value: object) -> str:
    if isinstance(value, dict) and value.get("kind") == "float":
        return str(value["value"])
    return "not given" if value is None else str(value).removesuffix(".0")
