"""The keys of a pipeline file, and errors that say where in the file a mistake is.

A validation library would know neither the line nor the table in which a stray key belongs.
"""

import difflib
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from crfdask.errors import InputError
from crfdask.formats.encoding import COMPRESSIONS
from crfdask.formats.read.extra_band import ALPHA_READINGS
from crfdask.jobs.cluster.spec import QUEUES
from crfdask.options import (
    FLAG,
    LINES,
    NUMBER,
    PATH,
    TABLE,
    TEXT,
    WHOLE,
    ValueType,
    list_of,
    one_of,
)
from crfdask.solver.operations import OPERATIONS
from crfdask.solver.steps.request import Request
from crfdask.stored import Json

TOP = {
    "version": WHOLE,
    "input": PATH | list_of("a list of paths", PATH),
    "output": PATH,
    "series": WHOLE | TEXT,
    "axes": TEXT,
    "alpha": one_of(*ALPHA_READINGS),
    "mask_per_band": FLAG,
    "tile": WHOLE,
    "zarr_format": WHOLE,
    "compression": one_of(*COMPRESSIONS),
    "quality": WHOLE,
    "keep_label": FLAG,
    "overwrite": FLAG,
    "steps": list_of("a list of tables, each headed [[steps]]", TABLE),
    "cluster": TABLE,
}


def step_keys(*operations: type[Request]) -> dict[str, ValueType]:
    """Return the keys of a step that is one of these operations."""
    own = {key: kind for operation in operations for key, kind in operation.own_keys().items()}
    return {"operation": one_of(*OPERATIONS), **Request.own_keys(), **own}


_CLUSTER = {"type": one_of("local", *QUEUES), "memory": TEXT, "wait": TEXT | NUMBER}
_QUEUE = _CLUSTER | {
    "jobs": WHOLE,
    "cores": WHOLE,
    **dict.fromkeys(("walltime", "queue", "account", "interface", "host"), TEXT),
    "log_directory": PATH,
    "prologue": LINES,
    "directives": LINES,
    "options": TABLE,
}
CLUSTERS = {
    "local": _CLUSTER | {"workers": WHOLE, "scheduler": PATH},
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

    def check(self, values: Mapping[str, Any], keys: Mapping[str, ValueType]) -> Json:
        """Return the values as `check_value` does. Refuse the first unknown key or wrong type."""
        checked = {}
        for key, value in values.items():
            if key not in keys:
                raise self.error(str(key), f'unknown key "{key}". {self._hint(str(key), keys)}')
            checked[key] = self.check_value(key, value, keys[key])
        return checked

    def check_value(self, key: str, value: object, kind: ValueType) -> Any:
        """Return a value of this kind, a fixed word being in lower case. Refuse any other."""
        if isinstance(value, str) and value.strip().lower() in kind.words:
            return value.strip().lower()
        if kind.accepts(value):
            return value
        nearest = _nearest(value, kind.words) if isinstance(value, str) else None
        hint = f' Did you mean "{nearest}"?' if nearest else ""
        shown = f'"{value}"' if isinstance(value, str) else str(value)
        shown = {"True": "true", "False": "false"}.get(shown, shown)
        raise self.error(key, f"{key} must be {kind.name}, not {shown}.{hint}")

    def _hint(self, key: str, keys: Mapping[str, ValueType]) -> str:
        homes = {
            "at the top of the file, above the first table": TOP,
            "in a [[steps]] table": step_keys(),
            **{
                f'in a step with operation = "{name}"': operation.own_keys()
                for name, operation in OPERATIONS.items()
            },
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
