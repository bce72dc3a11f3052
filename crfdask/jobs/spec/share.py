"""Which share of the work one job of a job array takes: ``--part K/N``."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

from crfdask.errors import InputError


@dataclass(frozen=True)
class Share:
    """Part `number` of `count`, from 1. Work is dealt in turn, so blank areas are shared too."""

    number: int
    count: int

    @classmethod
    def parse(cls, text: str) -> Self:
        """Read ``K/N``, in which 0 stands for N."""
        found = re.fullmatch(r"(\d{1,9})/(\d{1,9})", text.strip())
        number, count = map(int, found.groups()) if found else (0, 0)
        if not count or number > count:
            raise InputError(
                f"--part must be K/N with K from 0 to N, such as 3/8, not {text!r}. "
                "K is the index in the job array, and N its size."
            )
        return cls(number or count, count)

    def __str__(self) -> str:
        return f"{self.number}/{self.count}"

    @property
    def places(self) -> slice:
        """Its own among all tiles or files."""
        return slice(self.number - 1, None, self.count)

    def has(self, place: int) -> bool:
        """Tell whether a tile or a file is its own."""
        return place % self.count == self.number - 1


WHOLE = Share(1, 1)
"""The share of a file that one part restores alone."""


def owners(places: Iterable[int], count: int) -> list[int]:
    """Return which of `count` parts these tiles or files belong to."""
    return sorted({place % count + 1 for place in places})
