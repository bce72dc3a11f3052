"""Read a pipeline: its inputs, their outputs, the steps and the cluster."""

from __future__ import annotations

import contextlib
import dataclasses
import glob
import os
import re
import string
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from crfdask.errors import InputError
from crfdask.formats import location
from crfdask.formats.location import absolute, is_remote, name_of, redact
from crfdask.formats.store.layout import WORK_SUFFIX
from crfdask.formats.text import read_text
from crfdask.jobs.cluster.queues import job_options
from crfdask.jobs.cluster.spec import QUEUES, ClusterSpec, is_address
from crfdask.jobs.retries import unreachable_is_bad_input
from crfdask.jobs.spec import keys
from crfdask.jobs.spec.files import located_psf
from crfdask.jobs.spec.job import Job, make_step
from crfdask.jobs.spec.keys import Section
from crfdask.solver.operations import OPERATIONS
from crfdask.solver.steps.request import Request
from crfdask.stored import TYPED_VERSION

_JOB_KEYS = [
    key for key in keys.TOP if key not in ("version", "input", "output", "steps", "cluster")
]
_PATH_KEYS = ("output", "mask", "noise", "psf", "scheduler", "log_directory", "input")
_BACKSLASH_HINT = "Write a Windows path in single quotes, or with forward slashes."


@dataclass(frozen=True)
class Pipeline:
    """Jobs that share their steps and one cluster."""

    jobs: tuple[Job, ...]
    cluster: ClusterSpec

    def on(self, workers: int | None, memory: str | None, scheduler: str | None) -> Pipeline:
        """Return the pipeline with its cluster changed as the command line asks."""
        cluster = self.cluster
        if workers is not None or scheduler is not None:
            cluster = ClusterSpec(workers=workers, scheduler=scheduler, memory=cluster.memory)
        return Pipeline(self.jobs, dataclasses.replace(cluster, memory=memory or cluster.memory))


def load_pipeline(
    pipeline: str | os.PathLike[str] | Mapping[str, Any],
    *,
    inputs: Sequence[str] = (),
    output: str | None = None,
    **overrides: Any,
) -> Pipeline:
    """Read and check a TOML file, or a dict of the same shape.

    The other arguments replace its keys, unless they are None. Their paths are relative to the
    working folder.
    """
    top, values, base = _read(pipeline)
    if isinstance(version := values.get("version"), int) and version > TYPED_VERSION:
        raise top.error("version", f"version {version} needs a newer crfdask. Upgrade it.")
    values = top.check(values, keys.TOP)
    _check_paths(top, values)
    for key, given in (("input", inputs), ("output", output), ("steps", None)):
        if not given and not values.get(key):
            raise top.error(key, f'"{key}" is missing or empty. See docs/pipelines.md.')
    steps, mask = _read_steps(top, values["steps"], base)
    cluster = _read_cluster(Section(top.file, top.text, "cluster"), values.get("cluster", {}), base)
    options = {key: values[key] for key in _JOB_KEYS if key in values}
    if overrides.get("compression") not in (None, "jpeg"):
        options.pop("quality", None)
    options |= {key: value for key, value in overrides.items() if value is not None}
    patterns = inputs or _as_list(values["input"])
    with _placed(top, None if inputs else "input"):
        files = [file for one in patterns for file in _expand(one, Path.cwd() if inputs else base)]
    with _placed(top, None if output else "output"):
        outputs = _name_outputs(files, output or values["output"], Path.cwd() if output else base)
    with _placed(top, None):
        jobs = tuple(
            Job(input=file, output=out, steps=steps, mask=_fill(mask, file, base), **options)
            for file, out in outputs.items()
        )
    return Pipeline(jobs, cluster)


def _read(pipeline: object) -> tuple[Section, Mapping[str, Any], Path]:
    if isinstance(pipeline, Mapping):
        return Section("pipeline", ""), pipeline, Path.cwd()
    if not isinstance(pipeline, str | os.PathLike):
        raise InputError(f"pipeline must be a path or a dict, not {type(pipeline).__name__}.")
    path = Path(pipeline).expanduser()
    text = read_text(path, "pipeline")
    try:
        return Section(str(path), text), tomllib.loads(text), path.absolute().parent
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}.{_syntax_hint(error, text)}") from None


def _syntax_hint(error: tomllib.TOMLDecodeError, text: str) -> str:
    found = re.search(r"line (\d+)", str(error))
    line = text.rstrip().split("\n")[-1] if found is None else text.split("\n")[int(found[1]) - 1]
    if "\\" in line:
        return f" {_BACKSLASH_HINT}"
    if odd := re.search("[\u201c\u201d\u2018\u2019\u00a0\u200b\u2212\u2013]", line):
        return f" Retype the character U+{ord(odd[0]):04X} as a plain quote, space or minus."
    return f" The line is: {redact(line.strip())[:80]}"


def _check_paths(section: Section, values: Mapping[str, Any]) -> None:
    # In double quotes, "scans\new.tif" is valid TOML and holds a line break.
    for key in _PATH_KEYS:
        for path in _as_list(values.get(key, [])):
            if isinstance(path, str) and re.search("[\x00-\x1f]", path):
                raise section.error(key, f"{key} holds a control character. {_BACKSLASH_HINT}")


@contextlib.contextmanager
def _placed(section: Section, key: str | None) -> Iterator[None]:
    """Give a place to errors, most of which start with the name of their key."""
    try:
        yield
    except InputError as error:
        raise section.error(key or str(error).split()[0], str(error)) from None


def _as_list(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [value]


def _portable(path: str | os.PathLike[str], base: Path) -> str:
    """Return a path with the separators of a file that was written on Windows made usable."""
    text = os.fspath(path)
    return text if is_remote(text) or os.path.lexists(base / text) else text.replace("\\", "/")


def _read_steps(
    top: Section, tables: Sequence[Mapping[str, Any]], base: Path
) -> tuple[tuple[Request, ...], str | None]:
    def locate(path: str | os.PathLike[str]) -> str:
        return absolute(_portable(path, base), base)

    steps, mask = [], None
    for number, table in enumerate(tables, 1):
        section, options = Section(top.file, top.text, "steps", number), dict(table)
        every_key = keys.step_keys(*OPERATIONS.values())
        options = section.check(options, every_key)
        if "operation" not in options:
            raise section.error(None, f"give operation as {every_key['operation'].name}.")
        section.check(options, keys.step_keys(OPERATIONS[options["operation"]]))
        _check_paths(section, options)
        if (own_mask := options.pop("mask", None)) is not None:
            if mask not in (None, own_mask):
                raise section.error("mask", "a pipeline has only one mask. Merge the two.")
            mask = own_mask
        if "noise" in options:
            options["noise"] = locate(options["noise"])
        if "psf" in options:
            options["psf"] = located_psf(options["psf"], locate)
        with _placed(section, None):
            steps.append(make_step(**options, has_mask=own_mask is not None))
    return tuple(steps), mask


def _read_cluster(section: Section, table: Mapping[str, Any], base: Path) -> ClusterSpec:
    options = dict(table)
    kind = section.check_value("type", options.pop("type", "local"), keys.CLUSTERS["local"]["type"])
    section.check(options, keys.CLUSTERS[kind])
    _check_paths(section, options)
    for key in ("scheduler", "log_directory"):
        if key in options and not is_address(os.fspath(options[key])):
            options[key] = absolute(_portable(options[key], base), base)
    with _placed(section, None):
        spec = ClusterSpec(**options, type=kind if kind in QUEUES else None)
        if kind in QUEUES:
            job_options(spec)
    return spec


def _expand(pattern: str | os.PathLike[str], base: Path) -> list[str]:
    """Return the files that a pattern matches. A name that exists is never taken for one."""
    text = _portable(pattern, base)
    place = absolute(text, base)
    if text.startswith(("http://", "https://")) or not re.search(r"[*?[]", text):
        return [place]
    if is_remote(text):
        with unreachable_is_bad_input():
            found = location.matches(place)
    elif os.path.lexists(place):
        return [place]
    else:
        # Only `root_dir` keeps brackets in the pipeline's own folder from being a pattern.
        names = glob.glob(str(Path(text).expanduser()), root_dir=base, recursive=True)  # noqa: PTH207
        found = [absolute(name, base) for name in names]
    if not (files := sorted(file for file in found if WORK_SUFFIX not in file)):
        raise InputError(f"no file matches {redact(place)}.")
    return files


def _fill(pattern: str | os.PathLike[str] | None, file: str, base: Path) -> str | None:
    """Return the path that a pattern gives for one input."""
    if pattern is None:
        return None
    text, name = _portable(pattern, base), name_of(file)
    fields = {
        "name": name,
        "series": "{series}",  # Known only once the file is open.
        "stem": re.sub(r"(?i)(?<=.)(\.ome)?(\.zarr\.zip|\.[^.]*)$", "", name),
        "parent": name_of(redact(file).removesuffix(name).rstrip("/\\")),
    }
    try:
        used = {field for _, field, _, _ in string.Formatter().parse(text) if field is not None}
        if used <= set(fields):
            return absolute(text.format(**fields), base)
    except ValueError:
        pass
    raise InputError(
        f"{redact(text)} may hold only {{stem}}, {{name}}, {{parent}} and {{series}}. "
        "Write a literal brace twice."
    )


def _name_outputs(
    files: Sequence[str], pattern: str | os.PathLike[str], base: Path
) -> dict[str, str]:
    outputs = {file: str(_fill(pattern, file, base)) for file in files}
    # A pattern may match the outputs of an earlier run, or the record of their filled pixels.
    ours = {out for file, out in outputs.items() if out != file}
    outputs = {
        file: out
        for file, out in outputs.items()
        if re.sub(r"\.filled(\.\w+)$", r"\1", file) not in ours and file not in ours
    }
    sources: dict[str, str] = {}
    for file, out in outputs.items():
        if sources.setdefault(out, file) != file:
            raise InputError(
                f"{redact(sources[out])} and {redact(file)} would both be written to "
                f"{redact(out)}. Put {{stem}}, {{name}} or {{parent}} in the output."
            )
    return outputs
