"""The columns of a table that has been read, as names or as numbers."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from cope_abm.errors import InputError, require
from cope_abm.files.header import Cell
from cope_abm.files.numbers import (
    DURATION,
    EITHER_WAY,
    OTHER_MARK,
    TWO_PART_CLOCK,
    is_missing,
    parse,
    shown_mark,
    split_unit,
)
from cope_abm.files.options import Reading

# Apostrophes before a formula's first character count too, which makes the escape reversible.
FORMULA = re.compile(r"'*[=+\-@\t\r\n]")

_USUAL_MARK = {",": ".", ";": ","}  # by separator
# A name such as 1.1 shows no decimal mark.
_NOT_NUMBERS = ("agent", "question", "assignment", "promise", "terms", "where ", "clue ")
WIDE = "answers to "  # starts our name for each column of answers in a wide table


@dataclass(frozen=True)
class Table:
    """The wanted columns of a source, under our names. `rows` holds its own number for each row."""

    source: str
    rows: list[int] = field(repr=False)
    cells: dict[str, list[Cell]] = field(repr=False)
    names: dict[str, str]  # what the source calls each column
    reading: Reading
    separator: str
    escaped: bool  # whether text may carry the apostrophe that `to_csv` puts before a formula
    total_row: int | None  # the last row, if it is labelled as a total
    notes: list[str]  # what the user should know of how it was read; `numbers` adds to them
    left_out: int = 0
    wide: tuple[str, ...] = ()  # the questions, if its source has a column for each

    def warnings(self) -> list[str]:
        return [f"In {self.source}, {note}" for note in dict.fromkeys(self.notes)]

    def where(self, index: int) -> str:
        return f"{self.source}, row {self.rows[index]}"

    def take(self, indices: Sequence[int]) -> "Table":
        return replace(
            self,
            rows=[self.rows[i] for i in indices],
            cells={column: [cells[i] for i in indices] for column, cells in self.cells.items()},
            left_out=self.left_out + len(self.rows) - len(indices),
        )

    def text(self, column: str, *, allow_blank: bool = False) -> list[str]:
        cells = [_as_text(cell) for cell in self.cells[column]]
        if not allow_blank and "" in cells:
            raise self._refusal(column, cells.index(""), "is empty.")
        if not self.escaped:
            return cells
        return [cell[1:] if cell[:1] == "'" and FORMULA.match(cell) else cell for cell in cells]

    def numbers(
        self, column: str, *, allow_blank: bool = False, allow_text: bool = False
    ) -> np.ndarray:
        """Amounts lose their currency and durations become seconds.

        Where they are allowed, a blank or `NA` is NaN, and so is any other text.
        """
        cells = self.cells[column]
        bare, units = self._split(column)
        if allow_text and 2 * units.count(DURATION) < len(units):  # `40s` among ages is text
            bare = [
                "" if unit == DURATION else cell for cell, unit in zip(bare, units, strict=True)
            ]
            units = ["" if unit == DURATION else unit for unit in units]
        mark = self.reading.decimal or self._infer_mark(column, bare)
        values = np.array([parse(cell, mark) for cell in bare], dtype=np.float64)
        for index in np.flatnonzero(~np.isfinite(values)).tolist():
            if not (allow_text or (allow_blank and is_missing(cells[index]))):
                raise self._unreadable(column, index, bare[index], mark)
            values[index] = math.nan
        if any(units):
            self._check_units(column, units, values)
        if self.rows and self.rows[-1] == self.total_row and values[-1] != 0:
            require(
                not math.isclose(values[-1], np.nansum(values[:-1]), rel_tol=0.01),
                f"{self.where(-1)}: {cells[-1]!r} is the total of '{self.names[column]}'. "
                "Delete this row.",
            )
        return values

    def unit(self, column: str) -> str:
        """The currency that its amounts are written in, if any."""
        return next(filter(None, self._split(column)[1]), "")

    def filter_between(self, first: int, second: int) -> str | None:
        """A condition on the table's question or status that would keep one of two rows."""
        questions = self.cells.get("clue question")
        if questions and questions[first] != questions[second]:
            return f"{self.names['clue question']}={_as_text(questions[first])}"
        one, other = self.filter_against(first), self.filter_against(second)
        return None if one == other else one or other

    def filter_against(self, index: int) -> str | None:
        """A condition that keeps the table's usual status, if row `index` has another."""
        for slot in ("clue status", "clue finished"):
            if statuses := self.cells.get(slot):
                usual = Counter(statuses).most_common(1)[0][0]
                if statuses[index] != usual:
                    return f"{self.names[slot]}={usual}"
        return None

    def _split(self, column: str) -> tuple[list[Cell], list[str]]:
        pairs = [split_unit(cell, self.reading.durations) for cell in self.cells[column]]
        return [bare for bare, _ in pairs], [unit for _, unit in pairs]

    def _check_units(self, column: str, units: list[str], values: np.ndarray) -> None:
        """A plain number may stand among amounts. Among durations, its unit would be a guess."""
        first = next(index for index, unit in enumerate(units) if unit)
        for index, unit in enumerate(units):
            plain_is_fine = units[first] != DURATION or not abs(values[index]) > 0
            if unit != units[first] and (unit or not plain_is_fine):
                cells = self.cells[column]
                problem = (
                    f"is {cells[index]!r}, but row {self.rows[first]} has {cells[first]!r}: "
                    "a column must keep to one unit."
                )
                raise self._refusal(column, index, problem)
        if units[first] == DURATION:
            self.notes.append(f"the durations under '{self.names[column]}' are read as seconds.")

    def _infer_mark(self, column: str, bare: Sequence[Cell]) -> str:
        """The column's own cells decide, then the other columns, then the separator."""
        others = [n for n in self.cells if n != column and not n.startswith(_NOT_NUMBERS)]
        evidence = (shown_mark(split_unit(cell)[0] for cell in self.cells[n]) for n in others)
        shown, witness = shown_mark(bare) or next(filter(None, evidence), ("", ""))
        mark = shown or "."
        usual = _USUAL_MARK.get(self.separator, mark)
        if mark == usual and shown:
            return mark
        # What is left: no evidence, or evidence that goes against the separator's custom.
        if shown:
            doubtful = "" if OTHER_MARK[mark] in witness else OTHER_MARK[mark]
        else:
            doubtful = "," if usual == "." else ".,"
        for index, cell in enumerate(bare):
            match = EITHER_WAY.fullmatch(cell) if isinstance(cell, str) else None
            if match and match[1] in doubtful:
                raise InputError(
                    f"{self._cell(column, index)} is {self.cells[column][index]!r}, which is "
                    f"ambiguous: '{match[1]}' may mark decimals or thousands. "
                    "Give the `decimal` option, '.' or ','."
                )
        return mark

    def _unreadable(self, column: str, index: int, bare: Cell, mark: str) -> InputError:
        if bare == "":
            return self._refusal(column, index, "is empty.")
        value = f"is {str(self.cells[column][index])[:60]!r}"
        if math.isfinite(parse(bare, OTHER_MARK[mark])):
            source = "the `decimal` option says" if self.reading.decimal else "other cells show"
            problem = f"but {source} that the decimal mark is '{mark}'."
        elif TWO_PART_CLOCK.fullmatch(str(bare)):
            problem = "which is ambiguous. Give the `durations` option, 'mm:ss' or 'hh:mm'."
        elif str(bare).startswith("="):
            problem = "a formula and not its result. Open and save the file in a spreadsheet."
        else:
            return self._refusal(column, index, f"{value}, which is not a finite number.")
        return InputError(f"{self._cell(column, index)} {value}, {problem}")

    def _refusal(self, column: str, index: int, problem: str) -> InputError:
        """The problem of one cell, and a filter that would leave its row out."""
        own = f"{self.names[column]}!={str(self.cells[column][index])[:60]}"
        advice = self.reading.how_to_filter(self.filter_against(index) or own)
        return InputError(f"{self._cell(column, index)} {problem} {advice}")

    def _cell(self, column: str, index: int) -> str:
        return f"{self.where(index)}: '{self.names[column]}'"


def _as_text(cell: Cell) -> str:
    """pandas stores the id 7 as 7.0 if another id is missing."""
    return cell if isinstance(cell, str) else str(cell).removesuffix(".0")
