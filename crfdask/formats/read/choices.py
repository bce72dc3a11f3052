"""What a caller chooses about the reading of a file."""

from dataclasses import dataclass

from crfdask.errors import InputError
from crfdask.formats import location
from crfdask.stored import FORMAT_VERSION


@dataclass(frozen=True)
class ReadOptions:
    """How to read a file. `crfdask.open_image` documents the first three.

    Attributes
    ----------
    version
        Read as the release that wrote this format version did, to finish one of its runs.
    in_part
        Read as the releases did that missed part of a CZI or a world file, or took a preview,
        for the same reason.
    """

    series: int | str | None = None
    axes: str | None = None
    alpha: str | None = None
    version: int = FORMAT_VERSION
    in_part: bool = False


def choose_series(path: str, names: list[str], series: int | str | None, default: int = 0) -> int:
    """Return the place of the image that `series` names, by number or by name."""
    if series is None:
        return default
    if isinstance(series, str) and series in names and not series.isdigit():
        return names.index(series)
    if str(series).isdecimal() and int(series) < len(names):
        return int(series)
    choices = ", ".join(f"{i} ({name})" if name else str(i) for i, name in enumerate(names[:20]))
    raise InputError(f"{location.redact(path)} has no series {series!r}. Choose from {choices}.")
