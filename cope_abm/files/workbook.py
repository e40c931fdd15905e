"""Finding a table in an Excel workbook, and telling a formula's result from a placeholder."""

import io
import warnings
import zipfile
from collections.abc import Iterator
from datetime import date, datetime, time, timedelta
from itertools import islice
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from cope_abm.errors import InputError, require, suggest
from cope_abm.files.header import SEARCHED_ROWS, Grid, Lacking, Row, best_header
from cope_abm.files.limits import MAX_CELLS, MAX_FILE_BYTES, MAX_SHEET_ROWS, require_at_most
from cope_abm.files.numbers import Cell, as_clock
from cope_abm.files.options import key

HIGHEST_HEADER = 1000  # rows, counting blank ones with formats: each may be 16,384 wide
PLACEHOLDERS = (0, "", time(0), timedelta(0))  # the last two are a 0 in a cell for durations
UNSURE = "were saved without a new calculation, so their results may be out of date"
ALL_ZERO = "all give 0, as they would if they had never been calculated"
RECALCULATE = "Open the workbook in Excel and save it (in LibreOffice, press Ctrl+Shift+F9 first)."


def workbook_grid(data: bytes, path: Path, sheet: str | None, lacking: Lacking) -> Grid:
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            size = sum(member.file_size for member in archive.infolist())
            limit = f"{path} unpacks to more than the limit of {MAX_FILE_BYTES / 1e6:g} MB."
            require(size <= MAX_FILE_BYTES, limit)
            pending = _awaits_calculation(archive)
        with warnings.catch_warnings(action="ignore"):  # about styles and other unread parts
            return _sheet_grid(data, path, sheet, lacking, pending)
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


def _sheet_grid(
    data: bytes, path: Path, sheet: str | None, lacking: Lacking, pending: bool
) -> Grid:
    """Programs that cannot calculate store no result, or a placeholder in a `pending` workbook."""
    from openpyxl import load_workbook  # slow to import, and CSV files do without it

    written, saved = (
        load_workbook(io.BytesIO(data), read_only=True, data_only=only) for only in (False, True)
    )
    names = [each.title for each in saved.worksheets if each.sheet_state == "visible"]
    if sheet is not None:
        names = [name for name in saved.sheetnames if key(name) == key(sheet)]
        require(names, f"{path} has no sheet '{sheet}'. {suggest(str(sheet), saved.sheetnames)}")
    tops = {name: _top(saved[name], path) for name in names}
    name, header = best_header(tops, lacking, path)
    fitting = [
        n for n in names if tops[n] and not lacking(best_header({n: tops[n]}, lacking, n)[1])
    ]
    require(
        len(fitting) < 2,
        f"{path} has such a table on several sheets ({', '.join(fitting)}). "
        "Choose one with the `sheet` option.",
    )
    width, rows = max(len(header.names), len(header.labels)), list[Row]()
    uncalculated: dict[int, tuple[int, str]] = {}
    results: dict[int, list[Any]] = {}
    stored_rows = _rows(saved[name], path, width)  # parsed only as far as the last formula
    for number, row in _rows(written[name], path, width):
        if number > header.end and (places := [i for i, c in enumerate(row) if c.data_type == "f"]):
            formulas, row = row, next(cells for n, cells in stored_rows if n == number)
            for i in places:
                result = "" if row[i].value is None and row[i].data_type == "str" else row[i].value
                results.setdefault(i, []).append(result)
                if result is None or (pending and result in PLACEHOLDERS):
                    text = getattr(formulas[i].value, "text", formulas[i].value)  # of an array
                    uncalculated.setdefault(i, (number, str(text)))
        if number > header.end and set(cells := list(map(_cell, row))) != {""}:
            rows.append((number, cells))
    # LibreOffice can save placeholders again without the mark, so zeros alone are suspect too.
    zeros = [i for i, found in results.items() if len(found) > 1 and set(found) == {0}]
    stale = dict.fromkeys(results, UNSURE) if pending else dict.fromkeys(zeros, ALL_ZERO)
    return Grid(str(path), header, rows, "", uncalculated, stale)


def _top(sheet: Any, path: Path) -> list[Row]:
    """The rows in which the header is looked for, without empty cells at their end."""
    filled = (
        (number, list(map(_cell, row[: places[-1] + 1])))
        for number, row in islice(_rows(sheet, path), HIGHEST_HEADER)
        if (places := [i for i, cell in enumerate(row) if cell.value is not None])
    )
    return list(islice(filled, SEARCHED_ROWS))


def _rows(sheet: Any, path: Path, width: int | None = None) -> Iterator[tuple[int, Any]]:
    """The rows that the file holds. Without a `width`, each runs to its last formatted cell."""
    sheet.reset_dimensions()  # some programs record a size that would cut rows off
    previous, cells = None, 0
    for number, row in enumerate(sheet.iter_rows(max_col=width), 1):
        require_at_most(MAX_SHEET_ROWS, number, "rows", path)
        if row is not previous:  # all rows that the file leaves out are one object
            cells += len(row)
            require_at_most(MAX_CELLS, cells, "cells, empty ones included", path)
            yield number, row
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
