"""Finding the header among a table's first rows, and the wanted columns in it."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from difflib import get_close_matches
from functools import cached_property

from cope_abm.errors import InputError, require
from cope_abm.files.options import Reading, key

HEADER_SEARCH_ROWS = 100
LISTED_COLUMNS = 60  # in a message; a Mechanical Turk batch has its answers near column 30
TYPO_LIKENESS = 0.8  # by difflib's ratio: 'bids' passes for 'bid', but not 'age' for 'agent'

Cell = str | float  # a float comes from a workbook or a DataFrame and needs no decimal mark
Row = tuple[int, Sequence[Cell]]  # the row's number in the file, and its trimmed cells

# What platforms call our columns. These only make suggestions: no column is read on a guess.
USUAL_NAMES = {
    "agent": r"prolific.?pid|(participant|worker|respondent|rater|user|response).?(id)?|id|name",
    "bid": r"price|quote|offer",
    "report": r"answer(\..*)?|estimate|response|rating|guess|forecast",
    "question": r"(question|item|task|round|market|hit).?(id)?",
    "truth": r"gold|outcome|actual|ground.?truth",
    "status": r"(assignment)?status",
    "finished": r"finished|complete",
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

    def listing(self) -> str:
        names = [" ".join(str(name).split())[:60] for name in self.names if name != ""]
        more = f" and {len(names) - LISTED_COLUMNS} more" if names[LISTED_COLUMNS:] else ""
        return ", ".join(names[:LISTED_COLUMNS]) + more


class MissingColumn(InputError):
    """No row has all the wanted columns. `header` is the one that looks most like a header."""

    header: Header


@dataclass(frozen=True)
class Wanted:
    """For each of our columns, the names that it may have in the table, the best first."""

    required: Mapping[str, Sequence[str]]
    optional: Mapping[str, Sequence[str]] = field(default_factory=dict)
    reading: Reading = field(default_factory=Reading)

    def missing(self, header: Header) -> list[str]:
        return [ours for ours, names in self.required.items() if not any(map(header.places, names))]

    def positions(self, header: Header, source: str) -> dict[str, int]:
        positions = {}
        for ours, names in {**self.required, **self.optional}.items():
            if name := next(filter(header.places, names), None):
                places = header.places(name)
                require(len(places) == 1, f"{source}: the column '{name}' appears more than once.")
                positions[ours] = places[0]
        return positions


@dataclass(frozen=True)
class Grid:
    """Where the wanted columns stand, and the rows below the header that are not blank."""

    header: Header
    positions: dict[str, int]
    rows: Iterable[Row]
    separator: str = ""
    notes: Sequence[str] = ()


def header_at(rows: Sequence[Row]) -> Header:
    """The first of `rows` as a header, with Qualtrics' rows of labels and import ids under it."""
    (number, names), below = rows[0], rows[1:3]
    for depth, (end, cells) in enumerate(below):
        if any(str(cell).replace(" ", "").startswith('{"ImportId"') for cell in cells):
            return Header(number, end, names, below[0][1] if depth else ())
    if below and _QUALTRICS_LABELS & set(zip(map(key, names), map(key, below[0][1]), strict=False)):
        return Header(number, below[0][0], names, below[0][1])
    return Header(number, number, names)


def find_header(top: Sequence[Row], wanted: Wanted) -> Header | None:
    """The first row with all columns; if the next has them too, the first was only a title."""
    found = None
    for header in _candidates(top):
        if not wanted.missing(header):
            found = header
        elif found:
            break
    return found


def no_header(tops: Iterable[Sequence[Row]], source: str, wanted: Wanted) -> InputError:
    """Point to the row that looks most like a header: as wide as the table, and all words."""
    ranked = []
    for top in filter(None, tops):
        usual_width = Counter(_width(cells) for _, cells in top).most_common(1)[0][0]
        for header in _candidates(top):
            words = not any(_NUMERIC.fullmatch(str(name)) for name in header.names)
            known = (len(wanted.required) - len(wanted.missing(header))) * words
            wide = _width(header.names) >= usual_width
            split = wide and usual_width > 1  # by the right separator
            ranked.append(((known, split and words, wide, usual_width, -header.number), header))
    if not ranked:
        return InputError(f"{source} is empty.")
    header = max(ranked, key=lambda entry: entry[0])[1]
    return lacking(header, f"{source}, row {header.number}", wanted)


def lacking(header: Header, place: str, wanted: Wanted) -> InputError:
    """Say which columns `header` lacks, which it has, and the option that names them."""
    missing = {ours: wanted.required[ours][0] for ours in wanted.missing(header)}
    typos = {ours: header.nearest(name) for ours, name in missing.items()}
    examples = {}
    for ours, typo in typos.items():
        usual = header.usual(ours)
        examples[ours] = typo or ("NAME" if usual is None else str(header.names[usual]))
    names = " or ".join(f"'{name}'" for name in missing.values())
    hint = "".join(f" Did you mean '{key(typo)}'?" for typo in typos.values() if typo)
    error = MissingColumn(
        f"{place}: no column {names}.{hint} Its columns are: {header.listing()}. "
        + wanted.reading.how_to_name(examples)
    )
    error.header = header
    return error


def _candidates(top: Sequence[Row]) -> Iterable[Header]:
    end = 0
    for index, (number, _) in enumerate(top):
        if number > end:
            yield (header := header_at(top[index : index + 3]))
            end = header.end


def _width(cells: Sequence[Cell]) -> int:
    return max((i + 1 for i, cell in enumerate(cells) if cell != ""), default=0)
