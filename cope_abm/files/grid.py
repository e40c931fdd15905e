"""Finding the header and the rows of a table in a CSV file, a workbook or a DataFrame."""

import csv
import io
import re
from collections.abc import Iterable, Iterator, Sequence
from datetime import timedelta
from itertools import islice
from pathlib import Path

import pandas as pd

from cope_abm.errors import InputError
from cope_abm.files import limits
from cope_abm.files.header import (
    HEADER_SEARCH_ROWS,
    Cell,
    Grid,
    Header,
    Row,
    Wanted,
    find_header,
    header_at,
    lacking,
    no_header,
)
from cope_abm.files.limits import OverLimit, require_at_most
from cope_abm.files.numbers import as_clock
from cope_abm.files.text import decode
from cope_abm.files.workbook import workbook_grid

_SEPARATORS = ",;\t|"
_ONE_COLUMN = "\x1f"  # a separator that does not occur, so that `12,5` stays whole


def file_grid(data: bytes, path: Path, wanted: Wanted) -> Grid:
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(
            f"{path} is an old Excel file (.xls) or has a password. "
            "Save it as .xlsx without a password, or as CSV."
        )
    if data.startswith(b"PK\x03\x04"):
        return workbook_grid(data, path, wanted)
    return _csv_grid(decode(data, path, wanted.reading.encoding), path, wanted)


def frame_grid(frame: pd.DataFrame, source: str, wanted: Wanted) -> Grid:
    """Rows are numbered by the index if it holds whole numbers. A named index is a column too."""
    numbers = frame.index.tolist() if frame.index.dtype.kind in "iu" else range(len(frame))
    frame = frame.set_axis(frame.columns.get_level_values(0), axis=1)
    if levels := [name for name in frame.index.names if name and name not in frame.columns]:
        frame = frame.reset_index(levels)
    columns = [[_frame_cell(value) for value in column.tolist()] for _, column in frame.items()]
    cells = list(zip(*columns, strict=True))
    names = [str(name) for name in frame.columns]
    header = header_at(list(enumerate([names, *cells[:2]])))
    if wanted.missing(header):
        raise lacking(header, source, wanted)
    rows = islice(zip(numbers, cells, strict=True), header.end, None)
    filled = (row for row in rows if any(cell != "" for cell in row[1]))
    return Grid(header, wanted.positions(header, source), filled)


def _frame_cell(value: object) -> Cell:
    if isinstance(value, float):
        return "" if value != value else value
    if value is None or value is pd.NA or value is pd.NaT:
        return ""
    return as_clock(value) if isinstance(value, timedelta) else str(value).strip(" ")


def _csv_grid(text: str, path: Path, wanted: Wanted) -> Grid:
    require_at_most(limits.MAX_LINES, text.count("\n"), "lines", path)
    require_at_most(limits.MAX_CELLS, max(map(text.count, _SEPARATORS)), "cells", path)
    stream = io.StringIO(text)
    tops: dict[str, list[Row]] = {}
    too_large = None
    for separator in _SEPARATORS:
        tops[separator] = []
        try:
            for row in islice(_csv_rows(stream, path, separator), HEADER_SEARCH_ROWS):
                tops[separator].append(row)
        except InputError as error:  # a wrong separator may well trip over quotes
            too_large = error if isinstance(error, OverLimit) else too_large
    headers = {sep: found for sep, top in tops.items() if (found := find_header(top, wanted))}
    if not headers:
        raise too_large or no_header(tops.values(), str(path), wanted)
    separator, header = max(headers.items(), key=lambda item: len(item[1].names))
    if len(header.names) == 1:
        separator = _ONE_COLUMN
    positions = wanted.positions(header, f"{path}, row {header.number}")
    rows = _csv_rows(stream, path, separator, below=header)
    rows = _aligned(rows, header.names, list(positions.values()), separator, path)
    return Grid(header, positions, rows, separator)


def _csv_rows(
    stream: io.StringIO, path: Path, separator: str, below: Header | None = None
) -> Iterator[Row]:
    """Quotes must be in order below the header, where an open one would swallow rows."""
    stream.seek(0)
    number = 1
    if below:
        above = csv.reader(stream, delimiter=separator, skipinitialspace=True)
        while number <= below.end:
            next(above)
            number = above.line_num + 1
    first, row_start = number, stream.tell()

    def lines() -> Iterator[str]:
        """A row may span lines, so its length is checked before each of them is split."""
        for line in stream:
            length = stream.tell() - row_start
            require_at_most(limits.MAX_ROW_CHARACTERS, length, "characters", path, number)
            yield line

    reader = csv.reader(lines(), delimiter=separator, skipinitialspace=True, strict=bool(below))
    try:
        for record in reader:
            require_at_most(limits.MAX_COLUMNS, len(record), "columns", path, number)
            cells = [cell.strip() for cell in record]
            if any(cells):
                yield number, cells
            number, row_start = first + reader.line_num, stream.tell()
    except csv.Error as error:
        raise InputError(
            f"{path}, row {number}: a quotation mark is left open or has text after it, "
            f"or a cell is too long ({error})."
        ) from None


def _aligned(
    rows: Iterable[Row], header: Sequence[Cell], positions: list[int], separator: str, path: Path
) -> Iterator[Row]:
    """Refuse rows in which an unquoted separator has pushed cells out of their columns."""
    named = max(i for i, name in enumerate(header) if name) + 1
    for number, cells in rows:
        if len(cells) > named:
            # `a,1,5,` under `agent,bid,note` spills only an empty cell, yet its bid is split.
            spills = len(cells) > len(header) or any(cells[named:])
            split = separator == "," and spills and any(_is_split(cells, i) for i in positions)
            if split or any(cells[len(header) :]):
                raise InputError(
                    f"{path}, row {number}: {separator.join(map(str, cells))[:80]!r} has more "
                    "cells than the header. Put quotes around a value that holds the separator, "
                    "such as a number with a decimal comma."
                )
        yield number, cells


def _is_split(cells: Sequence[Cell], position: int) -> bool:
    pair = ",".join(map(str, cells[position : position + 2]))
    return re.fullmatch(r"[+-]?[\d.]+,\d[\d.eE+-]*", pair) is not None
