"""A table of numbers in a text file, as people, spreadsheets and NumPy write one."""

import csv
import itertools
import os
import re

import numpy as np

from crfdask.errors import InputError
from crfdask.formats.text import read_text

_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?|[-+]?(nan|inf)", re.IGNORECASE)
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_COMMENT = re.compile("#(?![A-Z]+[!?/]).*")  # But not a spreadsheet's #REF! or #N/A.
_PLAIN = str.maketrans({"\u2212": "-", "\u00a0": " ", "\u200b": "", "[": " ", "]": " "})
_Rows = dict[int, list[str]]
"""The cells of each line, by its number."""


def read_table(path: str | os.PathLike[str], what: str) -> np.ndarray:
    """Read rows of numbers, less any title, headings and comments. ``what`` names it in errors."""
    lines = read_text(path, what).translate(_PLAIN).split("\n")
    name = f"{what} {path}"
    try:
        rows = _without_headings(_cells([_COMMENT.sub("", one) for one in lines]))
    except csv.Error:
        rows = {}
    if not rows:
        raise InputError(f"{name} holds no numbers. Write one row of weights on each line.")
    first, width = next((number, len(cells)) for number, cells in rows.items())
    for number, cells in rows.items():
        for cell in itertools.filterfalse(_NUMBER.fullmatch, cells):
            raise InputError(f"{name}, line {number}: {cell[:40]!r} is no number. Correct it.")
        if len(cells) != width:
            raise InputError(
                f"{name}, line {number}: it has {len(cells)} numbers, and line {first} has "
                f"{width}. Make the rows equally long."
            )
    _check_meaning(rows, name)
    return np.array([[float(cell.replace(",", ".")) for cell in row] for row in rows.values()])


def _cells(lines: list[str]) -> _Rows:
    """Split the lines. A comma that does not divide cells is a decimal point."""
    body = "\n".join(line for line in lines if not re.search(r"[^\W\deE_]", line))
    marks = [mark for mark in ";\t|" if re.search(rf'[\d."] *\{mark} *["\d.,+-]', body)]
    if "," in body and not re.search(r'[\d."] +["\d.+-]', body):
        marks.append(",")
    rows = {}
    for number, line in enumerate(lines, 1):
        cells = (
            next(csv.reader([line], delimiter=marks[0], skipinitialspace=True))
            if marks
            else line.split()
        )
        cells = [cell.strip().strip('"').strip() for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        rows[number] = cells
    return {number: cells for number, cells in rows.items() if cells}


def _without_headings(rows: _Rows) -> _Rows:
    def is_heading(number: int) -> bool:
        """Tell words from a row with a slip in it, which must not be dropped in silence."""
        numbers = [bool(_NUMBER.fullmatch(cell)) for cell in rows[number] if cell]
        is_full = len(rows[number]) == len(rows[max(rows)])
        return not any(numbers) or not (numbers[0] or (is_full and all(numbers[1:])))

    rows = {number: rows[number] for number in itertools.dropwhile(is_heading, rows)}
    while rows and not any(cells[0] for cells in rows.values()):
        rows = {number: cells[1:] for number, cells in rows.items()}
    if len(rows) < 2:
        return rows
    (_, top), *rest = rows.items()
    # pandas numbers the columns, and the rows too, under an empty corner.
    counts = [str(count) for count in range(len(top))]
    if top == ["", *counts[:-1]]:
        return {number: cells[1:] for number, cells in rest}
    return dict(rest) if len(top) > 2 and top == counts else rows


def _check_meaning(rows: _Rows, name: str) -> None:
    """Refuse what could be read in two ways."""
    cells = [(number, cell) for number, row in rows.items() for cell in row]
    commas = [(number, cell) for number, cell in cells if "," in cell]
    if commas and all(_THOUSANDS.fullmatch(cell) for _, cell in commas):
        raise InputError(
            f"{name}, line {commas[0][0]}: the comma in {commas[0][1]} may mark decimals or "
            "thousands. Write decimals with a point, and no thousands."
        )
    runs = itertools.groupby(enumerate(rows), lambda pair: pair[1] - pair[0])
    sizes = [len(list(run)) for _, run in runs]
    if len(sizes) > 1 and len(set(sizes)) == 1 and sizes[0] > 2:
        raise InputError(
            f"{name} has {len(sizes)} blocks of rows, and a text file holds one plane. Remove the "
            "empty lines, or save a stack as .npy or TIFF."
        )
