"""The values that options take, whether a file or a program gives them."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Integral, Real
from types import UnionType
from typing import Any

from crfdask.errors import InputError


@dataclass(frozen=True)
class ValueType:
    """The values that a key takes: those that pass a test, and some fixed words."""

    name: str
    accepts: Callable[[Any], bool] = lambda value: False
    words: tuple[str, ...] = ()

    def __or__(self, other: ValueType) -> ValueType:
        return ValueType(
            f"{self.name}, or {other.name}",
            lambda value: self.accepts(value) or other.accepts(value),
            self.words + other.words,
        )


def option(default: object, takes: ValueType | None = None, **other_keys: ValueType) -> Any:
    """Declare a field of a request, with the values that it `takes` as a key of a pipeline's step.

    The `other_keys` have no field of their own, and are read into this one.
    """
    return field(default=default, metadata={"takes": takes, "other_keys": other_keys})


def instance(name: str, types: type | UnionType) -> ValueType:
    return ValueType(name, lambda value: isinstance(value, types) and not isinstance(value, bool))


def list_of(name: str, item: ValueType) -> ValueType:
    return ValueType(name, lambda v: isinstance(v, list | tuple) and all(map(item.accepts, v)))


def one_of(*words: str) -> ValueType:
    quoted = ", ".join(f'"{word}"' for word in words)
    return ValueType(f"one of {quoted}" if len(words) > 1 else quoted, words=words)


def whole_number(name: str, value: object, least: int, alternative: str = "") -> int:
    """Return an argument as an int, or raise an error that names it."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(
            f"{name} must be a whole number of at least {least}{alternative}, not {value!r}."
        )
    return int(value)


def check_choice(name: str, value: object, choices: Sequence[str]) -> str:
    """Return the choice that a word in any letter case names, or raise an error."""
    if not isinstance(value, str) or value.strip().lower() not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}.")
    return value.strip().lower()


def non_negative(name: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) < math.inf:
        raise InputError(f"{name} must be a finite number of at least 0, not {value!r}.")
    return float(value)


TEXT = instance("text in quotes", str)
PATH = instance("a path in quotes", str | os.PathLike)
WHOLE = instance("a whole number", Integral)
NUMBER = instance("a number", Real)
FLAG = ValueType("true or false", lambda value: isinstance(value, bool))
TABLE = instance("a table", Mapping)
LINES = list_of("a list of text", TEXT)
NUMBERS = list_of("a list of numbers", NUMBER)
