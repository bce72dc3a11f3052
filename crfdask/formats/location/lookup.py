"""What is at a place, and whether a refusal means that nothing is."""

import contextlib
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar
from urllib.parse import unquote

from crfdask.formats.location.names import is_remote, is_web, join, name_of, parent
from crfdask.formats.location.remote import filesystem, inner_path, request
from crfdask.stored import Json

_Found = TypeVar("_Found")


def stat(path: str) -> Json | None:
    """Return the size and modification mark of a file, or None if there is no such file."""
    try:
        if not is_remote(path):
            found = Path(path).stat()
            is_folder = Path(path).is_dir()
            return None if is_folder else {"size": found.st_size, "modified": found.st_mtime_ns}
        info = request(path, "info", inner_path(path))
    except (FileNotFoundError, NotADirectoryError):
        return None
    if info["type"] != "file":
        return None
    mark = info.get("ETag") or info.get("Last-Modified") or info.get("mtime")
    return {"size": info["size"], "modified": None if mark is None else str(mark)}


def if_present(look: Callable[[str], _Found | None], path: str) -> _Found | None:
    """Call `stat` or `read_bytes` for a file that need not exist."""
    try:
        return look(path)
    except PermissionError:
        if may_be_absent(path):
            return None
        raise


def may_be_absent(path: str) -> bool:
    """Tell whether a forbidden file gets the same answer as one that is surely not there.

    A bucket that may not be listed says "forbidden" in place of "not found".
    """
    if not is_remote(path) or (folder := parent(path)) is None:
        return is_remote(path)
    # Servers forbid names by their first dot or by their suffix, so both stay.
    name = unquote(name_of(path))
    for place in (join(folder, f"{name[:1]}-absent-{name[1:]}"), path):
        with contextlib.suppress(PermissionError):
            stat(place)
            return False
    return True


def matches(url: str) -> list[str]:
    """Return the URL if there is such a file or folder, and else what it matches as a pattern."""
    system, inner = filesystem(url)
    # Where nothing may be listed, it cannot be a pattern.
    with contextlib.suppress(PermissionError):
        if not (if_present(stat, url) or list_folder(url)):
            return [system.unstrip_protocol(path) for path in request(url, "glob", inner)]
    return [url]


def list_folder(path: str) -> list[str] | None:
    """Return the names in a folder, or None if there is no such folder."""
    try:
        if not is_remote(path):
            return sorted(entry.name for entry in Path(path).iterdir())
        inner = inner_path(path)
        found = [entry.rstrip("/") for entry in request(path, "ls", inner, detail=False)]
    except (FileNotFoundError, NotADirectoryError):
        return None
    names = [entry.rsplit("/", 1)[-1] for entry in found if entry != inner]
    return sorted(map(unquote, names) if is_web(path) else names) or None
