"""The names of paths and URLs, and how they relate."""

import contextlib
import os
import re
from pathlib import Path
from urllib.parse import quote, unquote


def is_remote(path: str) -> bool:
    """Return whether `path` is a URL."""
    return re.match(r"[a-zA-Z][a-zA-Z0-9+]+://", path) is not None


def is_web(path: str) -> bool:
    """Return whether `path` is on a web server, which can be read but not written."""
    return path.startswith(("http://", "https://"))


def normalise(path: str | os.PathLike[str]) -> str:
    """Return a form of `path` that means the same in any working directory."""
    text = os.fspath(path)
    if text.startswith("file://"):
        text = unquote(text.removeprefix("file://"))
    if is_remote(text):
        place, query = _split_query(text)
        return place.rstrip("/") + query
    return str(Path(text).expanduser().absolute())


def absolute(place: str | os.PathLike[str], base: Path | None = None) -> str:
    """Return a place as a worker with another working folder must name it."""
    text = os.fspath(place)
    if base is not None and not is_remote(text):
        text = str(base / Path(text).expanduser())
    text = normalise(text)
    if is_remote(text) or ".." not in Path(text).parts:
        return text
    return str(Path(text).parent.resolve() / Path(text).name)


def _split_query(path: str) -> tuple[str, str]:
    """Return a place, and the query with which a web server lets one read it and its neighbours."""
    place, mark, query = path.partition("?") if is_web(path) else (path, "", "")
    return place, mark + query


def redact(text: str) -> str:
    """Return `text` without the user, password and query of any URL in it."""
    text = re.sub(r"(?<=://)[^/\s]*@", "", text)
    return re.sub(r"(://[^\s?]*)\?[^\s'\"]*", r"\1", text)


def name_of(path: str) -> str:
    """Return the last part of a path or URL."""
    return redact(path).rsplit("/", 1)[-1] if is_remote(path) else Path(path).name


def join(path: str, *keys: str) -> str:
    """Return the location of `keys` inside a folder."""
    place, query = _split_query(path)
    spelt = [quote(key) if is_web(path) else key for key in keys if key]
    return "/".join([place, *spelt]) + query


def parent(path: str) -> str | None:
    """Return the folder that holds `path`, or None at the top of a server, bucket or disk."""
    place, query = _split_query(path)
    folder = place.rpartition("/")[0]
    return folder + query if folder and not folder.endswith("/") else None


def sibling(path: str, name: str) -> str:
    """Return the location of the file `name` in the same folder as `path`."""
    if not is_remote(path):
        return str(Path(path).with_name(name))
    place, query = _split_query(path)
    # A URL with a query is sent as it stands, and `name` may be encoded already.
    name = quote(name, safe="/%") if query else name
    return f"{place.rpartition('/')[0]}/{name}{query}"


def contains(outer: str, inner: str) -> bool:
    """Tell whether one place is another, or lies within it, by any link."""
    if is_remote(outer) or is_remote(inner):
        return f"{inner}/".startswith(f"{outer}/")
    real = Path(os.path.realpath(inner))
    for candidate in (real, *real.parents):
        with contextlib.suppress(OSError):
            if candidate.samefile(outer):
                return True
    return real.is_relative_to(os.path.realpath(outer))
