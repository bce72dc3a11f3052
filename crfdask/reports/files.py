"""Write one small file without harming another."""

import hashlib
import os
import re
from collections.abc import Iterable
from pathlib import Path

from crfdask.errors import InputError, RunError
from crfdask.formats.location import absolute, contains, is_remote, redact, write_bytes

PathLike = str | os.PathLike[str]

_REPORT_MARK = re.compile(rb'<meta name="crfdask-report" content="(\w+) (\w+)">')
_HEAD_BYTES = 2048


def check_file(path: PathLike, *, overwrite: bool, keep: Iterable[PathLike | None] = ()) -> Path:
    """Return where a file will go. It may neither replace nor lie in any of ``keep``."""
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


def check_html(path: PathLike, *, overwrite: bool, keep: Iterable[PathLike | None] = ()) -> Path:
    """Like `check_file`. The suffix keeps a swapped argument from replacing an image."""
    if not os.fspath(path).lower().endswith((".html", ".htm")):
        raise InputError(f"The page {redact(os.fspath(path))} needs a name that ends in .html.")
    return check_file(path, overwrite=overwrite, keep=keep)


def check_page(
    path: PathLike, *, overwrite: bool = False, keep: Iterable[PathLike | None] = ()
) -> Path:
    """Like `check_html`, but an earlier report on one of ``keep`` is replaced in any case."""
    places = [place for place in keep if place is not None]
    is_ours = read_report_mark(path)[0] in map(place_digest, places)
    return check_html(path, overwrite=overwrite or is_ours, keep=places)


def place_digest(place: PathLike) -> str:
    """Return a short name for a path or URL."""
    return hashlib.sha256(os.fsencode(redact(absolute(place)))).hexdigest()[:16]


def read_report_mark(path: PathLike) -> tuple[str, str]:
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
    try:
        write_bytes(str(target), content, str(target.parent))
    except OSError as error:
        raise RunError(f"Cannot write {target}: {error.strerror}. Choose another place.") from None
