"""Finding the header and the rows of a table in a CSV file or an Excel workbook."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from difflib import get_close_matches
from itertools import islice
from pathlib import Path
from typing import Any

from cope_abm.errors import InputError, require, suggest
from cope_abm.files.text import MAX_FILE_BYTES, decode, read_bytes

MAX_LINES = 5_000_000
HEADER_SEARCH_ROWS = 100

Cell = str | float  # a float comes from a workbook and needs no decimal mark
Row = tuple[int, Sequence[Cell]]  # the row's number in the file, and its trimmed cells

_SEPARATORS = ",;\t|"
_ONE_COLUMN = "\x1f"  # a separator that does not occur, so that `12,5` stays whole


@dataclass(frozen=True)
class Grid:
    """Where the wanted columns stand, and the rows below the header that are not blank."""

    positions: dict[str, int]
    rows: Iterable[Row]
    separator: str = ""


def read_grid(path: Path, columns: Sequence[str], encoding: str | None, sheet: str | None) -> Grid:
    data = read_bytes(path)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(
            f"{path} is an old Excel file (.xls) or has a password. "
            "Save it as .xlsx without a password, or as CSV."
        )
    if data.startswith(b"PK\x03\x04"):
        return _workbook_grid(data, path, columns, sheet)
    return _csv_grid(decode(data, path, encoding), path, columns)


def _key(name: Cell) -> str:
    return " ".join(str(name).split()).casefold().lstrip("' ")


def _find_header(top: Sequence[Row], columns: Sequence[str]) -> Row | None:
    """The first row with all columns; if the next has them too, the first was only a title."""
    wanted = {_key(column) for column in columns}
    header = None
    for row in top:
        if wanted <= {_key(cell) for cell in row[1]}:
            header = row
        elif header:
            break
    return header


def _positions(header: Row, path: Path, columns: Sequence[str]) -> dict[str, int]:
    keys = [_key(cell) for cell in header[1]]
    for column in columns:
        require(
            keys.count(_key(column)) == 1,
            f"{path}, row {header[0]}: the column '{column}' appears more than once.",
        )
    return {column: keys.index(_key(column)) for column in columns}


def _no_header(tops: Iterable[Sequence[Row]], path: Path, columns: Sequence[str]) -> InputError:
    """Say what is missing from the row that looks most like the header."""
    wanted = [_key(column) for column in columns]
    rows = [(n, [_key(c)[:80] for c in cells if c != ""]) for top in tops for n, cells in top]
    if not rows:
        return InputError(f"{path} is empty.")

    def likeness(row: tuple[int, list[str]]) -> tuple[int, int, int]:
        number, keys = row
        near = sum((key in keys) + len(get_close_matches(key, keys, n=1)) for key in wanted)
        return near, -number, len(keys)

    number, keys = max(rows, key=likeness)
    missing = next((column for column in columns if _key(column) not in keys), columns[0])
    others = [key for key in keys if key not in wanted] or keys
    return InputError(
        f"{path}, row {number}: no column '{missing}'. {suggest(missing, others[:100])} "
        f"The header must name: {', '.join(columns)}."
    )


def _csv_grid(text: str, path: Path, columns: Sequence[str]) -> Grid:
    require(text.count("\n") <= MAX_LINES, f"{path} is over the limit of {MAX_LINES:,} lines.")
    stream = io.StringIO(text)
    tops: dict[str, list[Row]] = {}
    for separator in _SEPARATORS:
        tops[separator] = []
        with suppress(InputError):  # a wrong separator may well trip over quotes
            for row in islice(_csv_rows(stream, path, separator), HEADER_SEARCH_ROWS):
                tops[separator].append(row)
    headers = {sep: found for sep, top in tops.items() if (found := _find_header(top, columns))}
    if not headers:
        raise _no_header(tops.values(), path, columns)
    separator, header = max(headers.items(), key=lambda item: len(item[1][1]))
    if len(header[1]) == 1:
        separator = _ONE_COLUMN
    positions = _positions(header, path, columns)
    rows = _csv_rows(stream, path, separator, below=header)
    rows = _aligned(rows, header[1], list(positions.values()), separator, path)
    return Grid(positions, rows, separator)


def _csv_rows(
    stream: io.StringIO, path: Path, separator: str, below: Row | None = None
) -> Iterator[Row]:
    """Quotes must be in order below the header, where an open one would swallow rows."""
    stream.seek(0)
    number = 1
    if below:
        above = csv.reader(stream, delimiter=separator, skipinitialspace=True)
        while number <= below[0]:
            next(above)
            number = above.line_num + 1
    first = number
    reader = csv.reader(stream, delimiter=separator, skipinitialspace=True, strict=bool(below))
    try:
        for record in reader:
            cells = [cell.strip() for cell in record]
            if any(cells):
                yield number, cells
            number = first + reader.line_num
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


def _workbook_grid(data: bytes, path: Path, columns: Sequence[str], sheet: str | None) -> Grid:
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            size = sum(member.file_size for member in archive.infolist())
        limit = f"{path} unpacks to more than the limit of {MAX_FILE_BYTES / 1e6:g} MB."
        require(size <= MAX_FILE_BYTES, limit)
        with warnings.catch_warnings(action="ignore"):  # about styles and other unread parts
            return _sheet_grid(data, path, columns, sheet)
    except InputError:
        raise
    except Exception as error:  # openpyxl has no error class of its own for a damaged file
        raise InputError(
            f"{path} is damaged or is not an Excel workbook ({error}). Save it as .xlsx or CSV."
        ) from None


def _sheet_grid(data: bytes, path: Path, columns: Sequence[str], sheet: str | None) -> Grid:
    from openpyxl import load_workbook  # slow to import, and CSV files do without it

    formulas, values = (
        load_workbook(io.BytesIO(data), read_only=True, data_only=saved) for saved in (False, True)
    )
    if sheet is None:
        names = [each.title for each in values.worksheets if each.sheet_state == "visible"]
    else:
        names = [name for name in values.sheetnames if _key(name) == _key(sheet)]
        require(names, f"{path} has no sheet '{sheet}'. {suggest(sheet, values.sheetnames)}")
    tops = {n: list(islice(_sheet_rows(formulas[n], values[n]), HEADER_SEARCH_ROWS)) for n in names}
    headers = {name: row for name, top in tops.items() if (row := _find_header(top, columns))}
    if not headers:
        raise _no_header(tops.values(), path, columns)
    require(
        len(headers) == 1,
        f"{path} has such a table on several sheets ({', '.join(headers)}). "
        "Choose one with the `sheet` option.",
    )
    name, header = headers.popitem()
    rows = [row for row in _sheet_rows(formulas[name], values[name]) if row[0] > header[0]]
    return Grid(_positions(header, path, columns), rows)


def _sheet_rows(formulas: Any, values: Any) -> Iterator[Row]:
    """Formulas give their saved result, or else their own text, so that none passes as blank."""
    formulas.reset_dimensions()  # some programs record a size that would cut rows off
    values.reset_dimensions()
    results = enumerate(values.iter_rows(), 1)  # parsed only as far as the last formula
    for number, row in enumerate(formulas.iter_rows(), 1):
        if any(cell.data_type == "f" for cell in row):
            saved = next(cells for n, cells in results if n == number)
            row = [
                cell if result.value is None and result.data_type != "str" else result
                for cell, result in zip(row, saved, strict=True)
            ]
        cells = [_sheet_cell(cell) for cell in row]
        if any(cell != "" for cell in cells):
            yield number, cells


def _sheet_cell(cell: Any) -> Cell:
    value = cell.value
    if isinstance(value, float):
        return value
    if isinstance(value, int) and not cell.number_format.strip("0"):
        return str(value).zfill(len(cell.number_format))  # 7 that is shown as 007
    return "" if value is None else str(value).strip()
