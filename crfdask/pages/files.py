"""Write one small file without harming another."""

from __future__ import annotations

import hashlib
import os
import re
import uuid
from collections.abc import Iterable
from pathlib import Path

from crfdask.errors import InputError, RunError
from crfdask.formats.location import is_remote, redact
from crfdask.jobs.places import absolute, contains

Place = str | os.PathLike[str]

_REPORT_MARK = re.compile(rb'<meta name="crfdask-report" content="(\w+) (\w+)">')
_HEAD_BYTES = 2048


def check_file(path: Place, *, overwrite: bool, keep: Iterable[Place | None] = ()) -> Path:
    """Return where a file will go, or raise an error before any work if it cannot or may not.

    Parameters
    ----------
    keep
        Files and folders that the file may neither replace nor lie in, even with ``overwrite``.
    """
    place = absolute(path)
    if is_remote(place):
        raise InputError(f"Cannot write {redact(place)}. Choose a path on this machine.")
    for other in (absolute(other) for other in keep if other is not None):
        if contains(other, place):
            raise InputError(f"{place} is {redact(other)}, or lies within it. Choose another name.")
    target = Path(place)
    try:
        if target.is_dir():
            raise InputError(f"{place} is a folder. Name a file.")
        parent = next(folder for folder in target.parents if folder.exists())
    except OSError as error:
        raise InputError(f"Cannot write {place}: {error.strerror}. Choose another name.") from None
    if not parent.is_dir() or not os.access(parent, os.W_OK | os.X_OK):
        raise InputError(f"Cannot write {place}: {parent} is not a folder that you can write in.")
    if os.path.lexists(target) and not (overwrite and (target.is_file() or target.is_symlink())):
        remedy = "Choose another name." if overwrite else "Use --overwrite to replace it."
        raise InputError(f"{place} exists. {remedy}")
    return target


def check_html(path: Place, *, overwrite: bool, keep: Iterable[Place | None] = ()) -> Path:
    """Like `check_file`. The suffix keeps a swapped argument from replacing an image."""
    if not os.fspath(path).lower().endswith((".html", ".htm")):
        raise InputError(f"The page {redact(os.fspath(path))} needs a name that ends in .html.")
    return check_file(path, overwrite=overwrite, keep=keep)


def check_page(path: Place, *, overwrite: bool = False, keep: Iterable[Place | None] = ()) -> Path:
    """Check, before a run, that its report can be written.

    Parameters
    ----------
    path : path
        The report.
    overwrite : bool
        Replace any file there. An earlier report on the same output is replaced in any case.
    keep : iterable of path
        The run's input, output and mask.

    Raises
    ------
    InputError
        If the report cannot be written, or would replace something else.
    """
    places = [place for place in keep if place is not None]
    is_ours = read_report_mark(path)[0] in map(place_digest, places)
    return check_html(path, overwrite=overwrite or is_ours, keep=places)


def place_digest(place: Place) -> str:
    """Return a short name for a path or URL."""
    return hashlib.sha256(os.fsencode(redact(absolute(place)))).hexdigest()[:16]


def read_report_mark(path: Place) -> tuple[str, str]:
    """Return the digests of the output and the record that a report describes, or blanks."""
    try:
        if Path(absolute(path)).is_file():
            with Path(absolute(path)).open("rb") as file:
                if found := _REPORT_MARK.search(file.read(_HEAD_BYTES)):
                    return found[1].decode(), found[2].decode()
    except OSError:
        pass
    return "", ""


def write_file(target: Path, content: bytes) -> None:
    """Write a file that appears only when it is complete."""
    partial = target.with_name(f".crfdask-{uuid.uuid4().hex}.partial")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            partial.write_bytes(content)
            partial.replace(target)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise RunError(f"Cannot write {target}: {error.strerror}. Choose another place.") from None
