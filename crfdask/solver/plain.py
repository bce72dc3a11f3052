"""Frozen dataclasses to and from JSON values, so that settings are stored without pickles."""

from __future__ import annotations

import dataclasses
import math
from typing import Any, TypeVar

import numpy as np

from crfdask.errors import InputError

_Class = TypeVar("_Class", bound=type)
_STORED: dict[str, type] = {}


def stored(cls: _Class) -> _Class:
    """Allow a dataclass in stored records. Its name and its fields become part of the format."""
    _STORED[cls.__name__] = cls
    return cls


def to_plain(value: Any) -> Any:
    """Return a value made of dicts, lists, strings and finite numbers."""
    if dataclasses.is_dataclass(value):
        fields = {f.name: to_plain(getattr(value, f.name)) for f in dataclasses.fields(value)}
        return {"kind": type(value).__name__, **fields}
    if isinstance(value, np.ndarray | np.generic):
        return to_plain(value.tolist())
    if isinstance(value, tuple | list):
        return [to_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return {"kind": "float", "value": str(value)}
    return value


def from_plain(value: Any) -> Any:
    """Undo `to_plain`. Lists come back as tuples."""
    if isinstance(value, list):
        return tuple(from_plain(item) for item in value)
    if not isinstance(value, dict):
        return value
    fields = {name: from_plain(item) for name, item in value.items() if name != "kind"}
    try:
        if value["kind"] == "float":
            return float(value["value"])
        return _STORED[value["kind"]](**fields)
    except (KeyError, TypeError) as error:
        raise InputError(
            f"The stored settings are damaged or come from a newer crfdask ({error}). "
            "Upgrade crfdask, or make them again."
        ) from None


def as_tuples(array: Any) -> Any:
    """Return an array as nested tuples of floats, which a frozen dataclass can hold."""
    return from_plain(to_plain(np.asarray(array, float)))
