"""The keys of a pipeline file, and errors that say where in the file a mistake is."""

from __future__ import annotations

import difflib
import os
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np

from crfdask.errors import InputError
from crfdask.jobs.spec import QUEUES
from crfdask.solver.noise import NoiseModel
from crfdask.solver.request import OPERATIONS, PRESETS, PRIORS


@dataclass(frozen=True)
class Kind:
    """The values that a key takes: those that pass a test, and some fixed words."""

    name: str
    accepts: Callable[[Any], bool] = lambda value: False
    words: tuple[str, ...] = ()

    def __or__(self, other: Kind) -> Kind:
        return Kind(
            f"{self.name}, or {other.name}",
            lambda value: self.accepts(value) or other.accepts(value),
            self.words + other.words,
        )


def _instance(name: str, types: Any) -> Kind:
    return Kind(name, lambda value: isinstance(value, types) and not isinstance(value, bool))


def _list_of(name: str, item: Kind) -> Kind:
    return Kind(name, lambda v: isinstance(v, list | tuple) and all(map(item.accepts, v)))


def _one_of(*words: str) -> Kind:
    quoted = ", ".join(f'"{word}"' for word in words)
    return Kind(f"one of {quoted}" if len(words) > 1 else quoted, words=words)


_TEXT = _instance("text in quotes", str)
_PATH = _instance("a path in quotes", str | os.PathLike)
_WHOLE = _instance("a whole number", Integral)
_NUMBER = _instance("a number", Real)
_FLAG = Kind("true or false", lambda value: isinstance(value, bool))
_TABLE = _instance("a table", Mapping)
_LINES = _list_of("a list of text", _TEXT)
_NUMBERS = _list_of("a list of numbers", _NUMBER)
_SIGMA = Kind("a number", lambda v: _NUMBER.accepts(v) or isinstance(v, NoiseModel | np.ndarray))
_ROWS = Kind(
    "rows of numbers", lambda v: isinstance(v, np.ndarray) or _list_of("", _NUMBERS).accepts(v)
)

TOP = {
    "version": _WHOLE,
    "input": _PATH | _list_of("a list of paths", _PATH),
    "output": _PATH,
    "series": _WHOLE | _TEXT,
    "axes": _TEXT,
    "tile": _WHOLE,
    "zarr_format": _WHOLE,
    "overwrite": _FLAG,
    "steps": _list_of("a list of tables, each headed [[steps]]", _TABLE),
    "cluster": _TABLE,
}
_STEP = {
    "operation": _one_of(*OPERATIONS),
    "sigma": _SIGMA | _NUMBERS | _one_of("auto"),
    "noise": _PATH,
    "strength": _NUMBER,
    "preset": _one_of(*PRESETS),
    "prior": _one_of(*PRIORS),
    "halo": _WHOLE | _one_of("exact"),
    "independent_channels": _FLAG,
}
STEPS = {
    "denoise": _STEP,
    "inpaint": _STEP
    | {"mask": _PATH, "missing": _NUMBER | _one_of("nan", "nodata"), "max_gap": _WHOLE},
    "deblur": _STEP | {"psf": _PATH | _ROWS},
}
_CLUSTER = {"type": _one_of("local", *QUEUES), "memory": _TEXT, "wait": _TEXT | _NUMBER}
_QUEUE = _CLUSTER | {
    "jobs": _WHOLE,
    "cores": _WHOLE,
    **dict.fromkeys(("walltime", "queue", "account", "interface", "host"), _TEXT),
    "log_directory": _PATH,
    "prologue": _LINES,
    "directives": _LINES,
    "options": _TABLE,
}
CLUSTERS = {
    "local": _CLUSTER | {"workers": _WHOLE, "scheduler": _PATH},
    **dict.fromkeys(QUEUES, _QUEUE),
}
_HEADER = re.compile(r"\s*\[\[?\s*([\w.\"'-]+)\s*\]\]?\s*(#.*)?")


@dataclass(frozen=True)
class Section:
    """One table of a pipeline, which can tell the line of each of its keys.

    Attributes
    ----------
    file, text : str
        The pipeline's name, and its TOML if it has any.
    table : str
        ``steps``, ``cluster``, or empty for the top.
    number : int
        Which of the steps, from 1.
    """

    file: str
    text: str
    table: str = ""
    number: int = 1

    def error(self, key: str | None, message: str) -> InputError:
        """Return an error that starts with the place of a key, or else of the table."""
        line = (key and self._line(key)) or self._line(None)
        inside = {"": None, "steps": f"step {self.number}"}.get(self.table, f"[{self.table}]")
        place = filter(None, (self.file, f"line {line}" if line else None, inside))
        return InputError(f"{', '.join(place)}: {message}")

    def _line(self, key: str | None) -> int | None:
        table, seen = "", 0 if self.table else 1
        assignment = re.compile(rf"""(^|[{{,.])\s*["']?{re.escape(key or "")}["']?\s*=""")
        for number, line in enumerate(self.text.split("\n"), 1):
            if header := _HEADER.fullmatch(line):
                table = header[1]
                seen += table == self.table
                here = table == self.table and seen == self.number
                if (key is None and here) or (table == key and not self.table):
                    return number
            elif key and table == self.table and seen == self.number and assignment.search(line):
                return number
        return None

    def check(self, values: Mapping[str, Any], keys: Mapping[str, Kind]) -> None:
        """Raise an error for the first unknown key or wrong type."""
        for key, value in values.items():
            if key not in keys:
                raise self.error(str(key), f'unknown key "{key}". {self._hint(str(key), keys)}')
            self.check_value(key, value, keys[key])

    def check_value(self, key: str, value: Any, kind: Kind) -> None:
        """Raise an error if a value is not of a kind."""
        if kind.accepts(value) or (isinstance(value, str) and value in kind.words):
            return
        nearest = _nearest(value, kind.words) if isinstance(value, str) else None
        hint = f' Did you mean "{nearest}"?' if nearest else ""
        shown = f'"{value}"' if isinstance(value, str) else str(value)
        shown = {"True": "true", "False": "false"}.get(shown, shown)
        raise self.error(key, f"{key} must be {kind.name}, not {shown}.{hint}")

    def _hint(self, key: str, keys: Mapping[str, Kind]) -> str:
        homes = {
            "at the top of the file, above the first table": TOP,
            "in a [[steps]] table": _STEP,
            'in a step with operation = "inpaint"': STEPS["inpaint"],
            'in a step with operation = "deblur"': STEPS["deblur"],
            "in a [cluster] that is local or has a scheduler": CLUSTERS["local"],
            'in a [cluster] with a type such as "slurm"': _QUEUE,
        }
        for home, others in homes.items():
            if key in others:
                return f"It belongs {home}."
        if nearest := _nearest(key, keys):
            return f'Did you mean "{nearest}"?'
        return f"The keys here are {', '.join(keys)}."


def _nearest(word: str, words: Iterable[str]) -> str | None:
    return next(iter(difflib.get_close_matches(word.strip().lower(), list(words), 1, 0.55)), None)
