"""Finding a table in an Excel workbook, and telling a formula's result from a placeholder."""

import io
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from itertools import islice
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from cope_abm.errors import InputError, require, suggest
from cope_abm.files.header import (
    HEADER_SEARCH_ROWS,
    Cell,
    Grid,
    Row,
    Wanted,
    find_header,
    no_header,
)
from cope_abm.files.limits import MAX_CELLS, MAX_FILE_BYTES, MAX_SHEET_ROWS, require_at_most
from cope_abm.files.numbers import as_clock
from cope_abm.files.options import key

SEARCHED_ROWS = 1000  # for the header, counting blank ones with formats: each may be 16,384 wide
PLACEHOLDERS = (0, "", time(0), timedelta(0))  # the last two are a 0 in a cell for durations
RECALCULATE = "Open the workbook in Excel and save it (in LibreOffice, press Ctrl+Shift+F9 first)."


@dataclass(frozen=True)
class Formula:
    """A formula's place, its text, and the result that the file stores for it, if any."""

    row: int
    column: int
    text: str
    result: Any


def workbook_grid(data: bytes, path: Path, wanted: Wanted) -> Grid:
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            size = sum(member.file_size for member in archive.infolist())
            limit = f"{path} unpacks to more than the limit of {MAX_FILE_BYTES / 1e6:g} MB."
            require(size <= MAX_FILE_BYTES, limit)
            pending = _awaits_calculation(archive)
        with warnings.catch_warnings(action="ignore"):  # about styles and other unread parts
            return _sheet_grid(data, path, wanted, pending)
    except InputError:
        raise
    except Exception as error:  # openpyxl has no error class of its own for a damaged file
        raise InputError(
            f"{path} is damaged or is not an Excel workbook ({error}). Save it as .xlsx or CSV."
        ) from None


def _awaits_calculation(archive: zipfile.ZipFile) -> bool:
    """Whether the workbook says that its stored results are not up to date.

    The XML is read directly, since openpyxl reports `fullCalcOnLoad` as set for every file.
    """
    links = ElementTree.fromstring(archive.read("_rels/.rels"))
    main = next(each for each in links if each.attrib["Type"].endswith("/officeDocument"))
    book = ElementTree.fromstring(archive.read(main.attrib["Target"].lstrip("/")))
    flags = next((each.attrib for each in book.iterfind("{*}calcPr")), {})
    yes, no = ("1", "true"), ("0", "false")
    return (
        flags.get("fullCalcOnLoad") in yes
        or flags.get("calcCompleted") in no
        or (flags.get("calcMode") == "manual" and flags.get("calcOnSave") in no)
    )


def _sheet_grid(data: bytes, path: Path, wanted: Wanted, pending: bool) -> Grid:
    from openpyxl import load_workbook  # slow to import, and CSV files do without it

    written, saved = (
        load_workbook(io.BytesIO(data), read_only=True, data_only=only) for only in (False, True)
    )
    if (sheet := wanted.reading.sheet) is None:
        names = [each.title for each in saved.worksheets if each.sheet_state == "visible"]
    else:
        names = [name for name in saved.sheetnames if key(name) == key(sheet)]
        require(names, f"{path} has no sheet '{sheet}'. {suggest(str(sheet), saved.sheetnames)}")
    sheets = _Sheets(written, saved, path)
    tops = {name: sheets.top(name) for name in names}
    headers = {name: found for name, top in tops.items() if (found := find_header(top, wanted))}
    if not headers:
        raise no_header(tops.values(), str(path), wanted)
    require(
        len(headers) == 1,
        f"{path} has such a table on several sheets ({', '.join(headers)}). "
        "Choose one with the `sheet` option.",
    )
    name, header = headers.popitem()
    positions = wanted.positions(header, f"{path}, row {header.number}")
    formulas: list[Formula] = []
    width = max(len(header.names), len(header.labels))
    rows = [row for row in sheets.rows(name, formulas, width) if row[0] > header.end]
    notes = []
    for position in positions.values():
        column = [each for each in formulas if each.column == position and each.row > header.end]
        notes += _check_formulas(column, str(header.names[position]), path, pending)
    return Grid(header, positions, rows, notes=notes)


def _check_formulas(formulas: Sequence[Formula], name: str, path: Path, pending: bool) -> list[str]:
    """Refuse formulas that were never calculated, and return a note on doubtful ones.

    Programs that cannot calculate store no result, or else a 0 or an empty text in a workbook that
    they mark as `pending`. Any other result was calculated by someone, if perhaps from older data.
    """
    for formula in formulas:
        if formula.result is None or (pending and formula.result in PLACEHOLDERS):
            raise InputError(
                f"{path}, row {formula.row}: '{name}' is {formula.text[:60]!r}, a formula that "
                f"was never calculated and has no saved result. {RECALCULATE}"
            )
    if formulas and pending:
        doubt = "were saved without a new calculation, so their results may be out of date"
    elif len(formulas) > 1 and all(formula.result == 0 for formula in formulas):
        doubt = "all give 0, as they would if they had never been calculated"
    else:
        return []
    return [f"the formulas under '{name}' {doubt}. {RECALCULATE}"]


@dataclass
class _Sheets:
    """One workbook, opened with its formulas as `written` and with their `saved` results."""

    written: Any
    saved: Any
    path: Path
    cells_read: int = 0

    def top(self, name: str) -> list[Row]:
        """The rows in which the header is looked for, in their full width."""
        return list(islice(self.rows(name, [], height=SEARCHED_ROWS), HEADER_SEARCH_ROWS))

    def rows(
        self,
        name: str,
        formulas: list[Formula],
        width: int | None = None,
        height: int | None = None,
    ) -> Iterator[Row]:
        """The rows that are not blank, without empty cells at the end.

        Only the first `width` columns are read, of the first `height` rows that the file holds.
        Each formula is replaced by its result, and added to `formulas`.
        """
        results = self._filled(self.saved[name], width)  # parsed only as far as the last formula
        for number, row in islice(self._filled(self.written[name], width), height):
            if places := [i for i, cell in row.items() if cell.data_type == "f"]:
                stored = next(cells for n, cells in results if n == number)
                for i in places:
                    text = getattr(row[i].value, "text", row[i].value)  # arrays are objects
                    empty_text = stored[i].value is None and stored[i].data_type == "str"
                    result = "" if empty_text else stored[i].value
                    formulas.append(Formula(number, i, str(text), result))
                row = stored
            if values := {i: value for i, cell in row.items() if (value := _cell(cell)) != ""}:
                yield number, [values.get(i, "") for i in range(max(values) + 1)]

    def _filled(self, sheet: Any, width: int | None) -> Iterator[tuple[int, dict[int, Any]]]:
        """Each row's number, with the cells that the file holds for it by their column.

        openpyxl pads a row up to its last formatted cell, which may be the 16,384th.
        """
        from openpyxl.cell.read_only import EMPTY_CELL

        sheet.reset_dimensions()  # some programs record a size that would cut rows off
        previous = None
        for number, row in enumerate(sheet.iter_rows(max_col=width), 1):
            require_at_most(MAX_SHEET_ROWS, number, "rows", self.path)
            if row is not previous:  # all rows that the file leaves out are one object
                self.cells_read += len(row)
                require_at_most(MAX_CELLS, self.cells_read, "cells, empty ones included", self.path)
                yield number, {i: cell for i, cell in enumerate(row) if cell is not EMPTY_CELL}
            previous = row


def _cell(cell: Any) -> Cell:
    value = cell.value
    if isinstance(value, float):
        return value
    if isinstance(value, int) and not cell.number_format.strip("0"):
        return str(value).zfill(len(cell.number_format))  # 7 that is shown as 007
    if isinstance(value, time):
        value = datetime.combine(date.min, value) - datetime.min
    if isinstance(value, timedelta):
        return as_clock(value)
    return "" if value is None else str(value).strip()
