"""What a user can say about how a table is to be read."""

import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from cope_abm.errors import InputError, require

Where = Mapping[str, Any] | str | Sequence[str]
"""{"Status": "APPROVED"}, {"Status": ["APPROVED", "TIMED-OUT"]}, "Status!=RETURNED" or a list."""

_CONDITION = re.compile(r"(.+?)(!=|==|=)(.*)", re.DOTALL)
_WHOLE_NUMBER = re.compile(r"(-?\d+)\.0+")


def key(name: object) -> str:
    """A column's name or a filter's value, without the case and spacing that people vary."""
    text = " ".join(unicodedata.normalize("NFC", str(name)).split()).casefold().lstrip("' ")
    return whole[1] if (whole := _WHOLE_NUMBER.fullmatch(text)) else text


@dataclass
class Filter:
    """A row stays if its cell is among `kept`, or `kept` is empty, and is not among `dropped`."""

    column: str
    kept: set[str] = field(default_factory=set)
    dropped: set[str] = field(default_factory=set)

    def passes(self, cell: object) -> bool:
        value = key(cell)
        return value not in self.dropped and (value in self.kept or not self.kept)


@dataclass(frozen=True)
class Reading:
    """The reading options of docs/files.md. `columns` maps our names to those in the table.

    Only the question may be named by several columns.
    """

    columns: Mapping[str, str | Sequence[str]] | None = None
    where: Where | None = None
    encoding: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    durations: str | None = None
    wide: str | Sequence[str] | None = None
    items: str | Sequence[str] | None = None

    def __post_init__(self) -> None:
        require(
            self.decimal in (None, ".", ","), f"`decimal` must be '.' or ',', not {self.decimal!r}."
        )
        require(
            self.durations in (None, "mm:ss", "hh:mm"),
            f"`durations` must be 'mm:ss' or 'hh:mm', not {self.durations!r}.",
        )
        require(
            self.columns is None or isinstance(self.columns, Mapping),
            f"`columns` must be a mapping such as {{'agent': 'WorkerId'}}, not {self.columns!r}.",
        )
        for ours, names in (self.columns or {}).items():
            require(
                len(several(names)) == 1 or (ours == "question" and names),
                f"`columns` (--column) must name one column for '{ours}', not {names!r}. Only the "
                "question may have several.",
            )
        self.filters()

    @property
    def question_slots(self) -> list[str]:
        """Our names for the columns that together name a question."""
        count = len(several((self.columns or {}).get("question", "question")))
        return ["question", *(f"question {number}" for number in range(2, count + 1))]

    def name_of(self, column: str) -> str:
        """What the user's table calls our `column`."""
        if column in self.question_slots:
            names = several((self.columns or {}).get("question", "question"))
            return names[self.question_slots.index(column)]
        return several((self.columns or {}).get(column, column))[0]

    def filters(self) -> list[Filter]:
        """One filter for each column that `where` names."""
        found: dict[str, Filter] = {}
        for column, keep, value in _conditions(self.where):
            entry = found.setdefault(key(column), Filter(column))
            (entry.kept if keep else entry.dropped).add(key(value))
        return list(found.values())

    def flags(self) -> list[str]:
        """These options as the command line takes them."""
        pairs = [("--wide", pattern) for pattern in several(self.wide)]
        pairs += [("--items", pattern) for pattern in several(self.items)]
        for ours, names in (self.columns or {}).items():
            pairs += [("--column", f"{ours}={name}") for name in several(names)]
        for column, keep, value in _conditions(self.where):
            pairs.append(("--where", f"{column}{'=' if keep else '!='}{value}"))
        for name in ("encoding", "decimal", "sheet", "durations"):
            if value := getattr(self, name):
                pairs.append((f"--{name}", str(value)))
        return [word for pair in pairs for word in pair]

    def how_to_name(self, names: Mapping[str, str]) -> str:
        flags = " ".join(f"--column {_quoted(f'{ours}={name}')}" for ours, name in names.items())
        return f"Say which column is which, as in {flags} (`columns` in Python)."

    def how_to_filter(self, condition: str) -> str:
        return f"To leave rows out, filter them, as in --where {_quoted(condition)} (`where`)."


def several(given: object) -> list[str]:
    """No value, one or many, as a list of texts."""
    if isinstance(given, Iterable) and not isinstance(given, str):
        return list(map(str, given))
    return [] if given is None else [str(given)]


def _conditions(where: Where | None) -> Iterable[tuple[str, bool, object]]:
    """Each condition as its column, whether it keeps or drops, and its value."""
    if isinstance(where, Mapping):
        for column, values in where.items():
            many = isinstance(values, Iterable) and not isinstance(values, str)
            values = list(values) if many else [values]
            require(values, f"`where` gives no value for '{column}'.")
            yield from ((str(column), True, "" if value is None else value) for value in values)
    elif where is not None:
        for text in where if isinstance(where, list | tuple) else [where]:
            match = _CONDITION.fullmatch(text) if isinstance(text, str) else None
            if not match:
                raise InputError(f"`where` takes COLUMN=VALUE or COLUMN!=VALUE, not {text!r}.")
            yield match[1].strip(), match[2] != "!=", match[3]


def _quoted(text: str) -> str:
    """As it can be typed: shells leave `!` alone only between single quotes."""
    if re.fullmatch(r"[\w.=-]+", text):
        return text
    return f"'{text}'" if "!" in text else f'"{text}"'
