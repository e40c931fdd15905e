"""Finding the header among a table's first rows, and a column in the header."""

import re
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from difflib import get_close_matches
from functools import cached_property
from typing import TypeAlias

import numpy as np

from cope_abm.errors import require
from cope_abm.files.doubts import listed
from cope_abm.files.numbers import Cell
from cope_abm.files.options import key

SEARCHED_ROWS = 100  # for the header
TYPO_LIKENESS = 0.8  # by difflib's ratio: 'bids' passes for 'bid', but not 'age' for 'agent'

Row = tuple[int, Sequence[Cell]]  # the row's number in the file, and its trimmed cells

# What platforms call our columns. These only make suggestions: no column is read on a guess.
USUAL_NAMES = {
    "agent": r"prolific.?pid|(participant|worker|respondent|rater|user|response).?(id)?|id|name",
    "bid": r"price|quote|offer",
    "report": r"answer(\..*)?|estimate|response|rating|guess|forecast",
    "question": r"(question|item|task|round|market|hit)[\W_]?(id)?",
    "truth": r"gold|outcome|actual|ground.?truth",
    "status": r"(assignment|submission)?.?status",
    "finished": r"finished|completed?",
}
# Qualtrics puts a label under each column's name. These pairs are its own, in every survey.
_QUALTRICS_LABELS = {
    ("responseid", "response id"),
    ("startdate", "start date"),
    ("enddate", "end date"),
    ("recordeddate", "recorded date"),
    ("duration (in seconds)", "duration (in seconds)"),
    ("v1", "responseid"),
}
_NUMERIC = re.compile(r"\W{0,2}\d[\d.,: ]*\W?")


@dataclass(frozen=True)
class Header:
    """The names in row `number`. With Qualtrics' further rows, it ends in row `end`."""

    number: int
    end: int
    names: Sequence[Cell]
    labels: Sequence[Cell] = ()

    def places(self, name: str) -> list[int]:
        """The columns that have this name, or else this label."""
        return self._places.get(key(name), [])

    @cached_property
    def _places(self) -> dict[str, list[int]]:
        found: list[dict[str, list[int]]] = [{}, {}]
        for places, cells in zip(found, (self.labels, self.names), strict=True):
            for position, cell in enumerate(cells):
                places.setdefault(key(cell), []).append(position)
        return found[0] | found[1]

    def usual(self, column: str) -> int | None:
        """The first column with a name that platforms use for our `column`."""
        if column not in USUAL_NAMES:
            return None
        pattern = re.compile(rf"(\w+:)?({USUAL_NAMES[column]})")  # as in ASSIGNMENT:worker_id
        return next((i for i, name in enumerate(self.names) if pattern.fullmatch(key(name))), None)

    def nearest(self, name: str) -> str | None:
        known = {key(cell): str(cell) for cell in (*self.labels, *self.names)}
        close = get_close_matches(key(name), known, n=1, cutoff=TYPO_LIKENESS)
        return known[close[0]] if close else None

    def hint(self, missing: Sequence[str]) -> str:
        """What follows the names of `missing` columns in a message."""
        typos = "".join(f" Did you mean '{t}'?" for t in map(self.nearest, missing) if t)
        names = listed(" ".join(str(name).split())[:60] for name in self.names if name != "")
        return f"{typos} Its columns are: {names}."


Lacking: TypeAlias = Callable[[Header], list[str]]
"""Which of the columns that a command needs a header lacks."""


@dataclass(frozen=True)
class Grid:
    """The rows below a header that are not blank. Only a CSV file has a `separator`.

    A workbook may have columns with an `uncalculated` formula, given by its row and its text, and
    columns whose results may be `stale`, with the reason.
    """

    source: str
    header: Header
    rows: Sequence[Row]
    separator: str = ""
    uncalculated: Mapping[int, tuple[int, str]] = field(default_factory=dict)
    stale: Mapping[int, str] = field(default_factory=dict)

    def column(self, place: int) -> np.ndarray:
        cells = (row[place] if place < len(row) else "" for _, row in self.rows)
        return np.fromiter(cells, object, len(self.rows))


def header_at(rows: Sequence[Row]) -> Header:
    """The first of `rows` as a header, with Qualtrics' rows of labels and import ids under it."""
    (number, names), below = rows[0], rows[1:3]
    for depth, (end, cells) in enumerate(below):
        if any(str(cell).replace(" ", "").startswith('{"ImportId"') for cell in cells):
            return Header(number, end, names, below[0][1] if depth else ())
    if below and _QUALTRICS_LABELS & set(zip(map(key, names), map(key, below[0][1]), strict=False)):
        return Header(number, below[0][0], names, below[0][1])
    return Header(number, number, names)


def best_header(
    tops: Mapping[str, Sequence[Row]], lacking: Lacking, source: object
) -> tuple[str, Header]:
    """Among the first rows by each separator or of each sheet, the header and where it is.

    It is the first row that has all columns, but a title is narrower than its table. Failing that,
    a message points to the likeliest row: all words, as wide as the table, and lacking the fewest.
    """
    ranked = []
    for place, top in tops.items():
        widths, widest = Counter(_width(cells) for _, cells in top), 0
        for header in _candidates(top):
            lacks, usual = len(lacking(header)), widths.most_common(1)[0][0]
            width = _width(header.names)
            words = not any(_NUMERIC.fullmatch(str(name)) for name in header.names)
            if words or width > widest:  # numbers may name columns, but not below a header
                looks = (width >= usual > 1, words, -lacks, usual) if lacks else (width >= usual,)
                # A table of one column may have that column's name as its title too.
                order = (1, -header.number) if lacks or width > 1 else (0, header.number)
                ranked.append(((not lacks, looks, order, width), place, header))
            widest = max(widest, width)
    require(ranked, f"{source} is empty.")
    return max(ranked, key=lambda entry: entry[0])[1:]


def _candidates(top: Sequence[Row]) -> Iterator[Header]:
    end = 0
    for index, (number, _) in enumerate(top):
        if number > end:
            yield (header := header_at(top[index : index + 3]))
            end = header.end


def _width(cells: Sequence[Cell]) -> int:
    return max((i + 1 for i, cell in enumerate(cells) if cell != ""), default=0)
