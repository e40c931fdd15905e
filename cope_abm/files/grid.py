"""The cells of a CSV file, a workbook or a DataFrame, under the row that is their header."""

import csv
import io
import os
import re
import sys
from collections.abc import Collection, Iterator
from datetime import timedelta
from itertools import islice
from pathlib import Path
from typing import TypeAlias

import pandas as pd

from cope_abm.errors import InputError, require
from cope_abm.files import limits
from cope_abm.files.header import SEARCHED_ROWS, Grid, Lacking, Row, best_header, header_at
from cope_abm.files.numbers import Cell, as_clock
from cope_abm.files.options import Reading
from cope_abm.files.text import decode, read_bytes
from cope_abm.files.workbook import workbook_grid

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame

_SEPARATORS = ",;\t|"
_ONE_COLUMN = "\x1f"  # a separator that does not occur, so that `12,5` stays whole
_SPLIT_NUMBER = re.compile(r"[+-]?[\d.]+,\d[\d.eE+-]*")


def read_grid(source: Source, what: str, reading: Reading, lacking: Lacking) -> Grid:
    """`what` the source holds is its name in messages, if it is no file."""
    if isinstance(source, pd.DataFrame):
        return _frame_grid(source, f"the DataFrame of {what}")
    require(
        isinstance(source, str | os.PathLike),
        f"the {what} must be a path or a pandas DataFrame, not a {type(source).__name__}.",
    )
    data = read_bytes(path := Path(source).expanduser())
    require(
        not data.startswith(b"\xd0\xcf\x11\xe0"),
        f"{path} is an old Excel file (.xls) or has a password. "
        "Save it as .xlsx without a password, or as CSV.",
    )
    if data.startswith(b"PK\x03\x04"):
        return workbook_grid(data, path, reading.sheet, lacking)
    return _csv_grid(decode(data, path, reading.encoding), path, lacking)


def _frame_grid(frame: pd.DataFrame, source: str) -> Grid:
    """Rows are numbered by the index if it holds whole numbers. A named index is a column too."""
    numbers = frame.index.tolist() if frame.index.dtype.kind in "iu" else range(len(frame))
    frame = frame.set_axis(frame.columns.get_level_values(0), axis=1)
    if levels := [name for name in frame.index.names if name and name not in frame.columns]:
        frame = frame.reset_index(levels)
    columns = [map(_frame_cell, column.tolist()) for _, column in frame.items()]
    cells = list(zip(*columns, strict=True))
    header = header_at(list(enumerate([list(map(str, frame.columns)), *cells[:2]])))
    rows = islice(zip(numbers, cells, strict=False), header.end, None)
    return Grid(source, header, [row for row in rows if set(row[1]) != {""}])


def _frame_cell(value: object) -> Cell:
    if isinstance(value, float):
        return "" if value != value else value
    if value is None or value is pd.NA or value is pd.NaT:
        return ""
    return as_clock(value) if isinstance(value, timedelta) else str(value).strip(" ")


def _csv_grid(text: str, path: Path, lacking: Lacking) -> Grid:
    cells = text.count("\n") + max(map(text.count, _SEPARATORS))
    limits.require_at_most(limits.MAX_CELLS, cells, "cells", path)
    lines, usual_limit = io.StringIO(text), csv.field_size_limit(limits.MAX_FILE_BYTES)
    try:
        tops = {sep: list(islice(_rows(lines, path, sep), SEARCHED_ROWS)) for sep in _SEPARATORS}
        separator, header = best_header(tops, lacking, path)
        separator = separator if len(header.names) > 1 else _ONE_COLUMN
        rows = [] if lacking(header) else list(_rows(lines, path, separator, header.end))
    finally:
        csv.field_size_limit(usual_limit)  # it holds for the user's whole program
    return Grid(str(path), header, rows, separator)


def _rows(lines: io.StringIO, path: Path, separator: str, header_end: int = 0) -> Iterator[Row]:
    """The rows that are not blank. Below a header, an open quote would swallow some."""
    lines.seek(0)
    above = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    while above.line_num < header_end:
        next(above)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=header_end > 0)
    number = above.line_num + 1
    try:
        for record in reader:
            if any(cells := tuple(sys.intern(cell.strip()) for cell in record)):
                yield number, cells
            number = above.line_num + reader.line_num + 1
    except csv.Error:
        raise InputError(
            f"{path}, row {number}: a quotation mark is left open or has text after it."
        ) from None


def require_aligned(grid: Grid, places: Collection[int]) -> None:
    """Refuse a row in which an unquoted separator has pushed cells out of the columns `places`."""
    width = len(grid.header.names)
    named = max(i for i, name in enumerate(grid.header.names) if name != "") + 1
    for number, cells in grid.rows if grid.separator else ():
        if len(cells) > width or any(cells[named:]):
            # `a,1,5,` under `agent,bid,note` spills only an empty cell, yet its bid is split.
            pairs = (grid.separator.join(map(str, cells[i : i + 2])) for i in places)
            require(
                not any(cells[width:]) and not any(map(_SPLIT_NUMBER.fullmatch, pairs)),
                f"{grid.source}, row {number}: {grid.separator.join(map(str, cells))[:80]!r} has "
                "more cells than the header. Put quotes around a value that holds the separator, "
                "such as a number with a decimal comma.",
            )
