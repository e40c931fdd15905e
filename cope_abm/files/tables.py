"""The one reader for users' tables, and the CSV writer whose output it reads back."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from numbers import Number
from pathlib import Path

import numpy as np
import pandas as pd

from cope_abm.errors import InputError, require
from cope_abm.files.grid import Cell, read_grid

# Apostrophes before a formula's first character count too, which makes the escape reversible.
_FORMULA = re.compile(r"'*[=+\-@\t\r\n]")
_NEEDS_QUOTES = re.compile(r'[",;\t\r\n]')
_TOTAL = re.compile(r"(grand |sub)?totals?:?|sum(me)?:?|gesamt:?", re.IGNORECASE)
_OTHER_MARK = {".": ",", ",": "."}
_USUAL_MARK = {",": ".", ";": ","}  # by separator
_NAME_COLUMN = "agent"  # a name such as 1.1 says nothing about the decimal mark


def _number_pattern(mark: str) -> re.Pattern[str]:
    gap = rf"[{_OTHER_MARK[mark]} \xa0\u2009\u202f'’]"
    grouped = rf"[1-9]\d{{0,2}}(?P<gap>{gap})\d{{3}}(?:(?P=gap)\d{{3}})*"
    return re.compile(rf"[+−-]?(?:(?:\d+|{grouped})(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?")


_NUMBER = {mark: _number_pattern(mark) for mark in ".,"}
_EITHER_WAY = re.compile(r"[+−-]?[1-9]\d{0,2}([.,])\d{3}")


def _parse(cell: Cell, mark: str) -> float:
    """The cell's value with this decimal mark, or NaN if it has none."""
    if isinstance(cell, float):
        return cell
    match = _NUMBER[mark].fullmatch(cell)
    if not match:
        return math.nan
    if gap := match["gap"]:
        cell = cell.replace(gap, "")
    return float(cell.replace(",", ".").replace("−", "-"))


def _shown_mark(cells: Sequence[Cell]) -> tuple[str, str] | None:
    """The decimal mark of the first cell that reads in one way only, and that cell."""
    for cell in cells:
        if isinstance(cell, str) and ("." in cell or "," in cell):
            marks = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(cell)]
            if len(marks) == 1:
                return marks[0], cell
    return None


@dataclass(frozen=True)
class Table:
    """The wanted columns of a file. `rows` holds the file's own number for each row."""

    path: Path
    rows: list[int] = field(repr=False)
    _cells: dict[str, list[Cell]] = field(repr=False)
    _separator: str
    _decimal: str | None
    _last_says_total: bool

    def where(self, index: int) -> str:
        return f"{self.path}, row {self.rows[index]}"

    def text(self, column: str) -> list[str]:
        cells = [str(cell) for cell in self._cells[column]]
        if "" in cells:
            raise InputError(f"{self.where(cells.index(''))}: '{column}' is empty.")
        return [cell[1:] if cell[0] == "'" and _FORMULA.match(cell) else cell for cell in cells]

    def numbers(self, column: str, *, allow_blank: bool = False) -> np.ndarray:
        cells = self._cells[column]
        mark = self._decimal or self._infer_mark(column)
        values = np.array([_parse(cell, mark) for cell in cells], dtype=np.float64)
        for index in np.flatnonzero(~np.isfinite(values)).tolist():
            if cells[index] != "" or not allow_blank:
                problem = self._problem(cells[index], mark)
                raise InputError(f"{self.where(index)}: '{column}' {problem}")
        if self._last_says_total and values[-1] != 0:
            require(
                not math.isclose(values[-1], np.nansum(values[:-1]), rel_tol=0.01),
                f"{self.where(-1)}: {cells[-1]!r} is the total of '{column}'. Delete this row.",
            )
        return values

    def _infer_mark(self, column: str) -> str:
        """The column's own cells decide, then the other columns, then the separator."""
        others = [name for name in self._cells if name not in (column, _NAME_COLUMN)]
        evidence = (_shown_mark(self._cells[name]) for name in (column, *others))
        shown, witness = next(filter(None, evidence), ("", ""))
        mark = shown or "."
        usual = _USUAL_MARK.get(self._separator, mark)
        if mark == usual and shown:
            return mark
        # What is left: no evidence, or evidence that goes against the separator's custom.
        if shown:
            doubtful = "" if _OTHER_MARK[mark] in witness else _OTHER_MARK[mark]
        else:
            doubtful = "," if usual == "." else ".,"
        for index, cell in enumerate(self._cells[column]):
            match = _EITHER_WAY.fullmatch(cell) if isinstance(cell, str) else None
            if match and match[1] in doubtful:
                raise InputError(
                    f"{self.where(index)}: '{column}' is {cell!r}, which is ambiguous: "
                    f"'{match[1]}' may mark decimals or thousands. "
                    "Give the `decimal` option, '.' or ','."
                )
        return mark

    def _problem(self, cell: Cell, mark: str) -> str:
        if cell == "":
            return "is empty."
        value = f"is {str(cell)[:60]!r}"
        if math.isfinite(_parse(cell, _OTHER_MARK[mark])):
            source = "the `decimal` option says" if self._decimal else "other cells show"
            return f"{value}, but {source} that the decimal mark is '{mark}'."
        if str(cell).startswith("="):
            return f"{value}, a formula with no saved result. Open and save the file in Excel."
        return f"{value}, which is not a finite number."


def read_table(
    path: Path,
    columns: Sequence[str],
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> Table:
    """Read `columns` from a CSV file or an Excel workbook, as docs/files.md describes."""
    require(decimal in (None, ".", ","), f"`decimal` must be '.' or ',', not {decimal!r}.")
    grid = read_grid(path, columns, encoding, sheet)
    rows: list[int] = []
    cells: dict[str, list[Cell]] = {column: [] for column in columns}
    targets = [(cells[column], position) for column, position in grid.positions.items()]
    row: Sequence[Cell] = ()
    for number, row in grid.rows:
        rows.append(number)
        for target, position in targets:
            target.append(row[position] if position < len(row) else "")
    require(rows, f"{path} has a header but no rows.")
    says_total = any(_TOTAL.fullmatch(str(cell)) for cell in row)
    return Table(path, rows, cells, grid.separator, decimal, says_total)


def to_csv(frame: pd.DataFrame) -> str:
    """CSV in full precision, in which a spreadsheet finds no formula."""
    columns = [[_csv_cell(v) for v in (name, *values.tolist())] for name, values in frame.items()]
    # A lone empty cell is quoted, or its row would be a blank line.
    return "".join((",".join(row) or '""') + "\n" for row in zip(*columns, strict=True))


def _csv_cell(value: object) -> str:
    if isinstance(value, float | int | Number):
        return "" if value != value else str(value)
    if value is None or value is pd.NA or value is pd.NaT:
        return ""
    text = str(value)
    if _FORMULA.match(text):
        text = "'" + text
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text
