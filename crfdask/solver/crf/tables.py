"""Read the tables of stages in the folder ``schedules``, which ``benchmarks/tune.py`` writes.

The first line names the columns, which are fields of `Stage`; a dash keeps a field's default.
A row with ``repeat`` stands for that many stages, whose variance falls geometrically to
``last_variance`` and which match at every second stage.
"""

import functools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from crfdask.solver.crf.stage import Stage

FOLDER = Path(__file__).parent / "schedules"
Row = dict[str, Any]


def read_rows(name: str) -> list[Row]:
    """Return the rows of a table."""
    lines = (FOLDER / f"{name}.txt").read_text(encoding="utf-8").splitlines()
    columns, *rows = (line.split() for line in lines)
    return [
        {
            column: float(cell) if "." in cell else int(cell)
            for column, cell in zip(columns, row, strict=True)
            if cell != "-"
        }
        for row in rows
    ]


def expand(rows: Sequence[Row]) -> tuple[Stage, ...]:
    """Return the stages that some rows stand for."""
    stages = []
    for row in map(dict, rows):
        count, first = row.pop("repeat", 1), row.pop("variance")
        fall = row.pop("last_variance", first) / first
        for index in range(count):
            variance = round(first * fall ** (index / max(count - 1, 1)), 6)
            stages.append(Stage(variance=variance, rematch=index % 2 == 0, **row))
    return tuple(stages)


@functools.cache
def load(name: str) -> tuple[Stage, ...]:
    """Return the stages of a table."""
    return expand(read_rows(name))
