"""The one reader for users' tables, and the CSV writer whose output it reads back."""

import os
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from numbers import Number
from pathlib import Path
from typing import NamedTuple, TypeAlias

import pandas as pd

from cope_abm.errors import InputError, require, suggest
from cope_abm.files.columns import FORMULA, Table
from cope_abm.files.grid import file_grid, frame_grid
from cope_abm.files.header import USUAL_NAMES, Cell, Grid, Header, MissingColumn, Wanted
from cope_abm.files.options import Filter, Reading, key
from cope_abm.files.text import read_bytes
from cope_abm.files.wide import as_wide, lengthened

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame

LISTED_VALUES = 6  # of those that a filter leaves out

_ALSO_NAMED = {"assignment": ["AssignmentId"]}  # as Mechanical Turk exports it
_NEEDS_QUOTES = re.compile(r'[",;\t\r\n]')
_TOTAL = re.compile(r"(grand |sub)?totals?:?|sum(me)?:?|gesamt:?", re.IGNORECASE)


class Request(NamedTuple):
    """A table and our names for its columns.

    `expected` ones may be lacking only if no column looks as if it held them. A table that
    `may_be_wide` can have a column for each question in place of `question` and `report`.
    """

    source: Source
    required: Sequence[str]
    optional: Sequence[str] = ()
    expected: Sequence[str] = ()
    may_be_wide: bool = False


def read_table(
    source: Source,
    columns: Sequence[str],
    reading: Reading | None = None,
    *,
    optional: Sequence[str] = (),
    what: str = "input",
) -> Table:
    """Read `columns` from a CSV file, an Excel workbook or a DataFrame, as docs/files.md says."""
    return read_tables({what: Request(source, columns, optional)}, reading or Reading())[0]


def read_tables(requests: Mapping[str, Request], reading: Reading) -> list[Table]:
    """Several tables under one set of options, by what each holds.

    A column's name or a filter applies to each table that has such a column, and one table must.
    The questions of an earlier table help to find the columns of a wide one.
    """
    ours = {
        name for one in requests.values() for name in (*one.required, *one.optional, *one.expected)
    }
    for name in reading.columns or {}:
        require(
            name in ours or name in USUAL_NAMES,  # one mapping may serve several commands
            f"`columns` (--column) takes our name first and yours second, but '{name}' is not "
            f"one of ours. {suggest(str(name), ours)}",
        )

    def names(column: str) -> list[str]:
        """The user's name for it. One that was given for another table does not rule out ours."""
        given = reading.name_of(column)
        if given not in (column, "") and len(requests) == 1:
            return [given]
        return [given or column, column, *_ALSO_NAMED.get(column, ())]

    filters = {f"where {each.column}": each for each in reading.filters()}
    filtered = {slot: [each.column, reading.name_of(each.column)] for slot, each in filters.items()}
    grids: list[tuple[str, Grid]] = []
    tables: list[Table] = []
    for what, request in requests.items():
        required = {column: names(column) for column in (*request.expected, *request.required)}
        optional = {column: names(column) for column in request.optional} | filtered
        known = [
            name for one in tables if "question" in one.cells for name in one.cells["question"]
        ]
        grids.append(_grid(request, what, Wanted(required, optional, reading), known))
        escaped = not isinstance(request.source, pd.DataFrame)
        tables.append(lengthened(_table(*grids[-1], filters, reading, escaped=escaped)))
    for column in sorted(ours):
        name = reading.name_of(column)
        if name not in (column, "") and not any(grid.header.places(name) for _, grid in grids):
            if column == "agent" or any(column in one.required for one in requests.values()):
                raise _unknown_column(*grids[-1], name, "`columns` (--column)")
            tables[-1].notes.append(f"there is no column '{name}', which --column names.")
    for slot, each in filters.items():
        if not any(slot in grid.positions for _, grid in grids):
            raise _unknown_column(*grids[-1], each.column, "`where` (--where)")
    return tables


def _grid(request: Request, what: str, wanted: Wanted, known: Sequence[Cell]) -> tuple[str, Grid]:
    """What messages call the source, and its cells."""
    source = request.source
    if isinstance(source, pd.DataFrame):
        label = f"the DataFrame of {what}"
        find = partial(frame_grid, source, label)
    else:
        require(
            isinstance(source, str | os.PathLike),
            f"the {what} must be a path or a pandas DataFrame, not a {type(source).__name__}.",
        )
        path = Path(source).expanduser()
        label, find = str(path), partial(file_grid, read_bytes(path), path)
    if request.may_be_wide and (patterns := wanted.reading.wide_patterns):
        wanted = replace(wanted, required={**wanted.required, "report": [f"--wide {patterns[0]}"]})
    try:
        return label, find(wanted)
    except MissingColumn as error:
        if instead := _second_choice(request, wanted, error.header, known):
            return label, find(instead)
        if request.may_be_wide and "report" in wanted.missing(error.header):
            raise InputError(
                f"{error} If each question has a column, name those with --wide."
            ) from None
        raise


def _second_choice(
    request: Request, wanted: Wanted, header: Header, known: Sequence[Cell]
) -> Wanted | None:
    """What to read from a table with this `header`, which lacks some of the `wanted` columns."""
    reading, missing = wanted.reading, wanted.missing(header)
    lacking = [
        column
        for column in request.expected
        if column in missing and (header.usual(column) is None or reading.name_of(column) == "")
    ]
    required = {ours: names for ours, names in wanted.required.items() if ours not in lacking}
    instead = replace(wanted, required=required)
    if request.may_be_wide and "report" in missing:
        instead = as_wide(instead, header, known)
    return None if instead.missing(header) else instead


def _unknown_column(source: str, grid: Grid, name: str, option: str) -> InputError:
    typo = grid.header.nearest(name)
    return InputError(
        f"{source} has no column '{name}', which {option} names. "
        + (f"Did you mean '{typo}'? " if typo else "")
        + f"Its columns are: {grid.header.listing()}."
    )


def _table(
    source: str, grid: Grid, filters: Mapping[str, Filter], reading: Reading, *, escaped: bool
) -> Table:
    # A status or a question is read as well, so that a refusal can propose a filter on it.
    clues = {f"clue {kind}": grid.header.usual(kind) for kind in ("status", "finished", "question")}
    positions = grid.positions | {slot: i for slot, i in clues.items() if i is not None}
    rows: list[int] = []
    cells: dict[str, list[Cell]] = {slot: [] for slot in positions}
    targets = [(cells[slot], position) for slot, position in positions.items()]
    row: Sequence[Cell] = ()
    for number, row in grid.rows:
        rows.append(number)
        for target, position in targets:
            target.append(row[position] if position < len(row) else "")
    require(rows, f"{source} has a header but no rows.")
    table = Table(
        source=source,
        rows=rows,
        cells=cells,
        names={slot: str(grid.header.names[i]) for slot, i in positions.items()},
        reading=reading,
        separator=grid.separator,
        escaped=escaped,
        total_row=rows[-1] if any(_TOTAL.fullmatch(str(cell)) for cell in row) else None,
        notes=list(grid.notes),
    )
    for slot in (slot for slot in filters if slot in cells):
        table = _filtered(table, slot, filters[slot])
    return table


def _filtered(table: Table, slot: str, condition: Filter) -> Table:
    """The rows that pass, with a note that shows the others, among which a slip would be."""
    cells, name = table.cells[slot], table.names[slot]
    passes = {cell: condition.passes(cell) for cell in set(cells)}
    kept = [index for index, cell in enumerate(cells) if passes[cell]]
    others = Counter(key(cell) for cell in cells if not passes[cell])
    shown = [f"'{value[:40]}' ({count:,})" for value, count in others.most_common(LISTED_VALUES)]
    values = ", ".join(shown) + (" and more" if len(others) > LISTED_VALUES else "")
    require(kept, f"{table.source}: the filter on '{name}' leaves no row. It holds {values}.")
    if others:
        table.notes.append(
            f"the filter left out {others.total():,} of {len(cells):,} rows, in which '{name}' is "
            f"{values}."
        )
    return table.take(kept)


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
