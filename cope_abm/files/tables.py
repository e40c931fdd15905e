"""The one reader for users' tables, and the CSV writer whose output it reads back."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from numbers import Number

import numpy as np
import pandas as pd

from cope_abm.errors import InputError, require, suggest
from cope_abm.files.columns import FORMULA, Table
from cope_abm.files.doubts import Doubts, named
from cope_abm.files.grid import Source, read_grid, require_aligned
from cope_abm.files.header import USUAL_NAMES, Grid, Header
from cope_abm.files.options import Reading, key
from cope_abm.files.wide import answer_columns, lengthened
from cope_abm.files.workbook import RECALCULATE

LISTED_VALUES = 6  # of those that a filter leaves out

_NEEDS_QUOTES = re.compile(r'[",;\t\r\n]')
_TOTAL = re.compile(r"(grand |sub)?totals?:?|sum(me)?:?|gesamt:?", re.IGNORECASE)


@dataclass
class Reader:
    """Reads the tables of one command, as docs/files.md says.

    A column's name or a filter applies to each table that has such a column, and one table must.
    """

    reading: Reading = field(default_factory=Reading)
    doubts: Doubts = field(default_factory=Doubts)
    _headers: list[Header] = field(default_factory=list)
    _ours: set[str] = field(default_factory=set)

    def read(
        self,
        source: Source,
        what: str,
        required: Sequence[str],
        optional: Sequence[str] = (),
        *,
        known: Collection[str] | None = None,
        last: bool = True,
    ) -> Table:
        """With the questions whose truths are `known`, even none, this may be a wide table."""
        reading, keys = self.reading, {key(name): name for name in known or ()}
        self._ours |= {*required, *optional}
        for name in (reading.columns or {}) if last else ():
            require(
                name in self._ours or name in USUAL_NAMES,  # one mapping may serve several commands
                f"`columns` (--column) takes our name first and yours second, but '{name}' is not "
                f"one of ours. {suggest(str(name), self._ours)}",
            )

        def wide_columns(header: Header) -> dict[int, str]:
            is_long = known is None or (self._places(header, "report") and not reading.wide)
            return {} if is_long else answer_columns(header, reading, keys)

        long = (*reading.question_slots, "report", "truth")  # what a wide table does without

        def lacking(header: Header) -> list[str]:
            absent = [ours for ours in required if not self._places(header, ours)]
            return [ours for ours in absent if ours not in long] if wide_columns(header) else absent

        grid = read_grid(source, what, reading, lacking)
        self._headers.append(header := grid.header)
        if absent := lacking(header):
            unnamed = [ours for ours in optional if not self._places(header, ours)]
            raise self._no_column(grid, absent, unnamed, may_be_wide=known is not None)
        wide = wide_columns(header)
        slots = [ours for ours in (*required, *optional) if not (wide and ours in long)]
        places = {ours: found for ours in slots if (found := self._places(header, ours))}
        for each in reading.filters():
            if found := header.places(each.column) or self._places(header, each.column):
                places[f"where {each.column}"] = found
        for found in places.values():
            twice = f"{grid.source}: the column '{header.names[found[0]]}' appears more than once."
            require(len(found) == 1, twice)
        chosen = {ours: found[0] for ours, found in places.items()}
        wide = {place: name for place, name in wide.items() if place not in chosen.values()}
        self._check_cells(grid, [*chosen.values(), *wide])
        table, kept = self._table(grid, chosen, escaped=not isinstance(source, pd.DataFrame))
        if last:
            self._check_options(table)
        if wide or (reading.wide and known is not None):
            return lengthened(table, replace(grid, rows=[grid.rows[i] for i in kept]), wide, keys)
        return table

    def _places(self, header: Header, ours: str) -> list[int]:
        """By the user's name for it. One that is meant for another table does not rule out ours."""
        given = self.reading.name_of(ours)
        return (header.places(given) if given else []) or header.places(ours)

    def _check_cells(self, grid: Grid, places: Sequence[int]) -> None:
        require_aligned(grid, places)
        for place in places:
            name = grid.header.names[place]
            if formula := grid.uncalculated.get(place):
                raise InputError(
                    f"{grid.source}, row {formula[0]}: '{name}' is {formula[1][:60]!r}, a formula "
                    f"that was never calculated and has no saved result. {RECALCULATE}"
                )
            if place in grid.stale:
                text = f"In {grid.source}, the formulas under '{name}' {grid.stale[place]}."
                self.doubts.doubt("formulas", f"{text} {RECALCULATE}")
        require(grid.rows, f"{grid.source} has a header but no rows.")

    def _table(
        self, grid: Grid, places: dict[str, int], *, escaped: bool
    ) -> tuple[Table, np.ndarray]:
        """The rows that pass the filters, and their indices. A note shows the others."""
        for kind in ("status", "finished", "question"):  # what a doubt or a refusal may point to
            if (place := grid.header.usual(kind)) is not None:
                places = places | {f"usual {kind}": place}
        cells = {slot: grid.column(place) for slot, place in places.items()}
        names = {slot: str(grid.header.names[place]) for slot, place in places.items()}
        rows, kept = np.array([number for number, _ in grid.rows]), np.arange(len(grid.rows))
        total = rows[-1] if any(_TOTAL.fullmatch(str(cell)) for cell in grid.rows[-1][1]) else None
        how = self.reading, self.doubts, grid.separator, escaped, total
        table = Table(grid.source, grid.header, rows, cells, names, *how)
        for each in self.reading.filters():
            if (slot := f"where {each.column}") in cells:
                failing = {cell for cell in set(cells[slot]) if not each.passes(cell)}
                out = np.array([cell in failing for cell in cells[slot][kept]])
                others = Counter(map(key, cells[slot][kept[out]]))
                shown = [f"'{cell[:40]}' ({n:,})" for cell, n in others.most_common(LISTED_VALUES)]
                values = ", ".join(shown) + " and more" * (len(others) > LISTED_VALUES)
                nothing = f"the filter on '{names[slot]}' leaves no row. It holds {values}."
                require(not out.all(), f"{grid.source}: {nothing}")
                if others:
                    table.note(
                        f"the filter left out {out.sum():,} of {len(out):,} rows, in which "
                        f"'{names[slot]}' is {values}."
                    )
                kept = kept[~out]
        return replace(table.take(kept), left_out=len(rows) - len(kept)), kept

    def _check_options(self, table: Table) -> None:
        """Some table must have each column that an option names."""
        filtered = [each.column for each in self.reading.filters()]
        options = {self.reading.name_of(ours): (ours, "--column") for ours in sorted(self._ours)}
        for name, (ours, option) in (options | dict.fromkeys(filtered, ("", "--where"))).items():
            spellings = {name, self.reading.name_of(name)}
            found = any(header.places(one) for header in self._headers for one in spellings)
            if name not in (ours, "") and not found:
                text = f"{table.source} has no column '{name}', which {option} names."
                text += table.header.hint([name])
                require(ours in ("question", "truth") and ours not in table.cells, text)
                self.doubts.doubt("columns", text)

    def _no_column(
        self, grid: Grid, absent: list[str], unnamed: list[str], *, may_be_wide: bool
    ) -> InputError:
        """Say which columns the header lacks, which it has, and the option that names them."""
        header, names = grid.header, [self.reading.name_of(ours) for ours in absent]
        usual = {ours: header.usual(ours) for ours in (*unnamed, *absent)}
        examples = {ours: str(header.names[i]) for ours, i in usual.items() if i is not None}
        for ours, name in zip(absent, names, strict=True):
            examples[ours] = header.nearest(name) or examples.get(ours, "NAME")
        place = f"{grid.source}, row {header.number}" if header.number else grid.source
        text = f"{place}: no column {named(names)}.{header.hint(names)} "
        text += self.reading.how_to_name(examples)
        if may_be_wide and "report" in absent:
            text += " If each answer has a column, name those with --wide."
        return InputError(text)


def looks_like_formula(text: str) -> bool:
    """Whether a spreadsheet would run this text, were it written to a CSV file as it stands."""
    return bool(FORMULA.match(text)) and not text.startswith("'")


def quoted(text: str) -> str:
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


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
    return quoted("'" + text if FORMULA.match(text) else text)
