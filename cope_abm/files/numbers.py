"""Numbers as people write them: with either decimal mark, as amounts, or as durations."""

import math
import re
from datetime import timedelta

Cell = str | float  # a float comes from a workbook or a DataFrame and needs no decimal mark

DURATION = "a duration"
OTHER_MARK = {".": ",", ",": "."}
TWO_PART_CLOCK = re.compile(r"(\d+):([0-5]\d)")

# How R, pandas, Excel, Stata and people write that a value is missing.
_MISSING = {"", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "null", "none", "-", "–", "—", "."}
_PLAIN = re.compile(r"[\d.,eE+-]*")

_CODES = {"$": "USD", "US$": "USD", "€": "EUR", "£": "GBP", "₹": "INR"}
_CURRENCY = (
    r"[A-Z]{0,2}\$|[£¥€₹₩₽₺₪₱₦₫฿]|zł|Kč|kr\.?"
    r"|USD|EUR|GBP|CHF|CAD|AUD|NZD|JPY|CNY|INR|BRL|MXN|ZAR|SEK|NOK|DKK|PLN|CZK"
)
_DIGITS = r"[+−-]?[\d.,][\d.,\s'’]*?"
_AMOUNTS = [
    re.compile(rf"(?P<sign>[+−-]?)\s*(?P<unit>{_CURRENCY})\s*(?P<digits>{_DIGITS})"),
    re.compile(rf"(?P<sign>)(?P<digits>{_DIGITS})\s*(?P<unit>{_CURRENCY})"),
    # Accountants put a negative amount in brackets.
    re.compile(rf"(?P<sign>\()(?P<unit>{_CURRENCY})\s*(?P<digits>{_DIGITS})\)"),
]

_SECONDS_IN = {"days": 86_400, "hours": 3600, "minutes": 60, "seconds": 1}
_CLOCK_SECONDS = r"(?P<seconds>[0-5]\d(?:[.,]\d+)?)"
_DURATIONS = [
    re.compile(rf"(?:(?P<days>\d+) days?,? )?(?P<hours>\d+):(?P<minutes>[0-5]\d):{_CLOCK_SECONDS}"),
    re.compile(r"(?P<minutes>\d+):(?P<seconds>[0-5]\d[.,]\d+)"),  # only seconds have decimals
    re.compile(
        r"""(?=\d|PT\d)(?!\d+\s*m$)(?:PT)?    # 1h 3m 21s, or PT3M21S; 5m may be metres or millions
        (?:(?P<hours>\d+)\s*h(?:rs?|ours?)?\s*)?
        (?:(?P<minutes>\d+)\s*m(?:ins?|inutes?)?\s*)?
        (?:(?P<seconds>\d+(?:\.\d+)?)\s*s(?:ecs?|econds?)?)?""",
        re.VERBOSE | re.IGNORECASE,
    ),
]


def _number_pattern(mark: str) -> re.Pattern[str]:
    gap = rf"[{OTHER_MARK[mark]} \xa0\u2009\u202f'’]"
    grouped = rf"[1-9]\d{{0,2}}(?P<gap>{gap})\d{{3}}(?:(?P=gap)\d{{3}})*"
    plain = rf"(?:\d+(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?"
    return re.compile(rf"[+−-]?(?:{plain}|{grouped}(?:[{mark}]\d*)?)")


_NUMBER = {mark: _number_pattern(mark) for mark in ".,"}


def parse(cell: Cell, mark: str) -> float:
    """The cell's value with this decimal mark, or NaN if it has none."""
    if isinstance(cell, float):
        return cell
    match = _NUMBER[mark].fullmatch(cell)
    if not match:
        return math.nan
    if gap := match["gap"]:
        cell = cell.replace(gap, "")
    return float(cell.replace(",", ".").replace("−", "-"))


def style(cell: Cell) -> str:
    """The decimal mark of a cell that reads in one way only, and then any mark for thousands."""
    marks = [mark for mark in ".," if not math.isnan(parse(cell, mark))]
    if len(marks) != 1:
        return ""
    return marks[0] + OTHER_MARK[marks[0]] * (OTHER_MARK[marks[0]] in str(cell))


def mark_by_habit(styles: set[str], written: str, separator: str) -> str | None:
    """The decimal mark for a cell like 1,234, whose writer shows these `styles` in other cells.

    Programs write points between commas, and commas between semicolons. That mark is taken for
    thousands only from a writer who shows it in that role.
    """
    marks = {shown[0] for shown in styles if shown}
    if len(marks) != 1:
        return None
    mark, usual = marks.pop(), {",": ".", ";": ","}.get(separator)
    return mark if mark == written or written != usual or mark + written in styles else None


def currency_code(symbol: str) -> str:
    """As `split_unit` names it: USD for $."""
    return _CODES.get(symbol.strip(), symbol.strip())


def is_missing(cell: Cell) -> bool:
    return isinstance(cell, str) and cell.casefold() in _MISSING


def split_unit(cell: Cell, durations: str | None = None) -> tuple[Cell, str]:
    """An amount as its digits and currency, a duration as its seconds and DURATION.

    Any other cell comes back as it is, with no unit.
    """
    if isinstance(cell, float) or _PLAIN.fullmatch(cell):
        return cell, ""
    for pattern in _AMOUNTS:
        if match := pattern.fullmatch(cell):
            sign = match["sign"].replace("(", "-")
            return sign + match["digits"], currency_code(match["unit"])
    if durations and (match := TWO_PART_CLOCK.fullmatch(cell)):
        count = 60.0 * float(match[1]) + float(match[2])
        return count * (60 if durations == "hh:mm" else 1), DURATION
    for pattern in _DURATIONS:
        if match := pattern.fullmatch(cell):
            parts = {unit: text for unit, text in match.groupdict().items() if text}
            seconds = (_SECONDS_IN[unit] * float(n.replace(",", ".")) for unit, n in parts.items())
            return math.fsum(seconds), DURATION
    return cell, ""


def as_clock(duration: timedelta) -> str:
    """A duration as the text that `split_unit` reads, so that one rule serves every source."""
    minutes, seconds = divmod(abs(duration.total_seconds()), 60)
    sign = "-" if duration < timedelta(0) else ""
    return f"{sign}{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}".removesuffix(".000000")
