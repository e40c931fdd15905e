"""The columns of a table that has been read, as names or as numbers."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from cope_abm.errors import InputError, require
from cope_abm.files import numbers
from cope_abm.files.doubts import LISTED, Doubts, listed
from cope_abm.files.header import Header
from cope_abm.files.numbers import DURATION, Cell, mark_by_habit, parse, split_unit, style
from cope_abm.files.options import Reading

# Apostrophes before a formula's first character count too, which makes the escape reversible.
FORMULA = re.compile(r"'*[=+\-@\t\r\n]")
_NUMBER_COLUMNS = ("bid", "effort", "fee", "penalty", "bonus", "report", "truth")
_SAY = "Give the `decimal` option: --decimal . or --decimal ,"

Indices = Sequence[int] | np.ndarray


@dataclass(frozen=True)
class Table:
    """The wanted columns of a source, under our names. `rows` holds its own number for each row."""

    source: str
    header: Header
    rows: np.ndarray = field(repr=False)
    cells: dict[str, np.ndarray] = field(repr=False)
    names: dict[str, str]  # what the source calls each column
    reading: Reading
    doubts: Doubts
    separator: str
    escaped: bool  # whether text may carry the apostrophe that `to_csv` puts before a formula
    total_row: int | None  # the last row, if it is labelled as a total
    left_out: int = 0
    wide: tuple[str, ...] = ()  # the questions, if its source has a column for each

    def note(self, text: str) -> None:
        self.doubts.notes.append(f"In {self.source}, {text}")

    def doubt(self, kind: str, text: str) -> None:
        self.doubts.doubt(kind, f"In {self.source}, {text}")

    def fault(self, text: str) -> None:
        self.doubts.faults.append(f"In {self.source}, {text}")

    def where(self, index: int) -> str:
        return f"{self.source}, row {self.rows[index]}"

    def quote(self, column: str, indices: Indices) -> str:
        """Rows with their cells, as in `row 7 (9292), row 9 (-999) and 3 more`."""

        def one(index: int) -> str:
            question = f", {self.cells['question'][index]}" if self.wide else ""
            return (
                f"row {self.rows[index]}{question} ({self._text(self.cells[column][index])[:40]})"
            )

        return listed([*map(one, indices[:LISTED]), *indices[LISTED:]])

    def take(self, indices: Indices) -> "Table":
        cells = {column: cells[indices] for column, cells in self.cells.items()}
        return replace(self, rows=self.rows[indices], cells=cells)

    def text(self, column: str, *, allow_blank: bool = False) -> list[str]:
        cells = [self._text(cell) for cell in self.cells[column]]
        if not allow_blank and "" in cells:
            raise self._refusal(column, cells.index(""), "is empty.")
        return cells

    def numbers(
        self, column: str, *, allow_blank: bool = False, allow_text: bool = False
    ) -> np.ndarray:
        """Amounts lose their currency and durations become seconds.

        Where they are allowed, a blank or `NA` is NaN, and so is any other text.
        """
        cells = self.cells[column]
        bare, units = self._split(column)
        if allow_text and 2 * (timed := units == DURATION).sum() < len(units):
            bare[timed], units[timed] = "", ""  # `40s` among ages is text
        point, comma = (np.array([parse(cell, mark) for cell in bare], float) for mark in ".,")
        values = np.where(np.isnan(point), comma, point)
        if len(twofold := np.flatnonzero((point < comma) | (point > comma))):
            marks = self._marks(column, bare, twofold, np.abs(values))
            values[twofold] = np.where(marks == ",", comma[twofold], point[twofold])
        for index in np.flatnonzero(~np.isfinite(values)).tolist():
            if not (allow_text or (allow_blank and numbers.is_missing(cells[index]))):
                raise self._refusal(column, index, _unreadable(str(cells[index])))
            values[index] = math.nan
        if units.any():
            self._check_units(column, units, values)
        if len(values) and self.rows[-1] == self.total_row and values[-1] != 0:
            require(
                not math.isclose(values[-1], np.nansum(values[:-1]), rel_tol=0.01),
                f"{self.where(-1)}: {cells[-1]!r} is the total of '{self.names[column]}'. "
                "Delete this row.",
            )
        return values

    def unit(self, column: str) -> str:
        """The currency that its amounts are written in, if any."""
        return next(filter(None, self._split(column)[1]), "")

    def how_to_drop(self, column: str, *indices: int) -> str:
        """Advice on a filter against one of these rows: by an unusual status, or by `column`."""
        condition = f"{self.names[column]}!={str(self.cells[column][indices[0]])[:60]}"
        for slot in self.cells.keys() & {"usual status", "usual finished"}:
            usual = Counter(self.cells[slot]).most_common(1)[0][0]
            if any(self.cells[slot][index] != usual for index in indices):
                condition = f"{self.names[slot]}={usual}"
        return self.reading.how_to_filter(condition)

    def _text(self, cell: Cell) -> str:
        if isinstance(cell, float):
            return str(cell).removesuffix(".0")  # pandas stores the id 7 so if another is missing
        return cell[1:] if self.escaped and cell[:1] == "'" and FORMULA.match(cell) else cell

    def _split(self, column: str) -> tuple[np.ndarray, np.ndarray]:
        pairs = (split_unit(cell, self.reading.durations) for cell in self.cells[column])
        bare, units = np.fromiter(pairs, (object, 2), len(self.rows)).T
        return bare, units

    def _marks(
        self, column: str, bare: np.ndarray, twofold: np.ndarray, sizes: np.ndarray
    ) -> np.ndarray:
        """The decimal mark of each cell that reads in two ways, as 1,234 does.

        The writer's other cells decide, then the user's option, then the custom of a point, and
        then the other writers. Each worker writes its own answers and bids. The last reading is
        always in doubt, and so is a point among `sizes` that are more like thousands. A single
        other writer decides nothing against those sizes.
        """
        by_worker = column in ("report", "bid")
        writers = self.cells.get("agent", self.rows) if by_worker else [column] * len(bare)
        habits: dict[object, set[str]] = defaultdict(set)
        styles = {cell: style(cell) for cell in set(bare)}
        for writer, cell in zip(writers, bare, strict=True):
            habits[writer].add(styles[cell])
        for other in self.cells.keys() & set(_NUMBER_COLUMNS) - {column}:
            habits[other] = {style(cell) for cell in set(self._split(other)[0])}
        shown = [habit for habit in habits.values() if any(habit)]
        common, clear = set().union(*shown), np.delete(np.nan_to_num(sizes), twofold)
        usual = np.median(clear) if len(clear) else 0.0
        printed = 2 * sum(str(cell)[-4:-3] == "." for cell in bare) > len(bare)  # by a program

        marks, doubtful, unknown = [], list[int](), list[int]()
        for index in twofold.tolist():
            own, written = habits[writers[index]], bare[index][-4]
            like_thousands = usual > abs(parse(bare[index], written)) * math.sqrt(1000)
            mark = mark_by_habit(own, written, self.separator) or self.reading.decimal
            if not mark and written == "." and self.separator != ";" and not any(own):
                mark = "."
                doubtful += [index] * bool(like_thousands and not printed)
            elif not mark:
                mark = mark_by_habit(common, written, self.separator)
                hearsay = len(shown) == 1 and like_thousands == (mark == written)
                (doubtful if mark and not hearsay else unknown).append(index)
            marks.append(mark)
        problem = f"'{self.names[column]}' is ambiguous between decimals and thousands"
        if doubtful:
            self.doubt("decimal", f"{problem}: {self.quote(column, doubtful)}. {_SAY}")
        if unknown:
            self.fault(f"{problem}: {self.quote(column, unknown)}. {_SAY}")
        return np.array(marks)

    def _check_units(self, column: str, units: np.ndarray, values: np.ndarray) -> None:
        """A plain number may stand among amounts. Among durations, its unit would be a guess."""
        first, cells = int(np.flatnonzero(units)[0]), self.cells[column]
        needs_unit = (units != "") | ((units[first] == DURATION) & (abs(values) > 0))
        for index in np.flatnonzero(needs_unit & (units != units[first])).tolist():
            other = f"row {self.rows[first]} has {cells[first]!r}"
            problem = f"is {cells[index]!r}, but {other}: a column must keep to one unit."
            raise self._refusal(column, index, problem)
        if units[first] == DURATION:
            self.note(f"the durations under '{self.names[column]}' are read as seconds.")

    def _refusal(self, column: str, index: int, problem: str) -> InputError:
        cell = f"{self.where(index)}: '{self.names[column]}'"
        return InputError(f"{cell} {problem} {self.how_to_drop(column, index)}")


def _unreadable(cell: str) -> str:
    why = "which is not a finite number."
    if numbers.TWO_PART_CLOCK.fullmatch(cell):
        why = "which is ambiguous. Give the `durations` option, 'mm:ss' or 'hh:mm'."
    return f"is {cell[:60]!r}, {why}" if cell else "is empty."
