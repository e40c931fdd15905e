"""Wide tables, with a column for each question, as survey tools write them."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import replace
from fnmatch import fnmatchcase

from cope_abm.errors import require
from cope_abm.files.columns import WIDE, Table
from cope_abm.files.header import USUAL_NAMES, Cell, Header, Wanted
from cope_abm.files.numbers import is_missing
from cope_abm.files.options import key

_DIGITS = re.compile(r"\d+")
# What survey tools record about a response, beside its answers.
_ABOUT_THE_RESPONSE = re.compile(
    rf"(start|end|recorded).?date|timestamp|ip.?address|progress|duration.*|time taken"
    rf"|recipient.*|external.?reference|location.*|distribution.?channel|user.?language"
    rf"|(study|session).?id|{USUAL_NAMES['agent']}|{USUAL_NAMES['status']}|finished"
)


def as_wide(wanted: Wanted, header: Header, known: Collection[Cell]) -> Wanted:
    """The columns to read in place of a long table's, or the same if this is no wide table."""
    reading, slots = wanted.reading, {**wanted.required, **wanted.optional}
    if reading.name_of("report") != "report" and not reading.wide_patterns:
        return wanted
    long = (*reading.question_slots, "report", "truth")
    taken = [name for ours in ("agent", "assignment") for name in slots.get(ours, ())]
    questions = _question_columns(header, reading.wide_patterns, known, taken)
    required, optional = (
        {ours: names for ours, names in part.items() if ours not in long}
        for part in (wanted.required, wanted.optional)
    )
    required |= {WIDE + name: [name] for name in questions}
    return Wanted(required, optional, reading) if questions else wanted


def _question_columns(
    header: Header, patterns: Sequence[str], known: Collection[Cell], taken: Sequence[str]
) -> list[str]:
    """The columns that hold answers, by name or by label. Empty if this is no wide table.

    They are those that match the user's `patterns`. Without any, they are the questions whose truth
    is `known` and their like: Q7 goes with Q1, and where names have no numbers, any column does.
    Without truths either, they are the largest family of numbered columns. The columns `taken` hold
    other things.
    """
    keys, others = set(map(key, known)), {"", *map(key, taken)}
    labels = [*header.labels, *[""] * len(header.names)]
    columns = {  # each under its name, or under its label if the truths use that
        str(label if label and key(label) in keys else name): (name, label)
        for name, label in zip(header.names, labels, strict=False)
        if key(name) not in others
    }
    names = list(columns)
    if patterns:
        matches = [[name for name in names if _matches(columns[name], one)] for one in patterns]
        for pattern, found in zip(patterns, matches, strict=True):
            require(found, f"no column matches --wide '{pattern}'. There are: {header.listing()}.")
        return list(dict.fromkeys(name for found in matches for name in found))
    if header.usual("report") is not None and header.usual("question") is not None:
        return []  # a long table whose columns have other names
    named = [name for name in names if key(name) in keys]
    if not all(map(_DIGITS.search, named)):
        return [
            name for name in names if name in named or not _ABOUT_THE_RESPONSE.fullmatch(key(name))
        ]
    families = Counter(_family(name) for name in named or names if _DIGITS.search(name))
    wanted = set(families) if named else {family for family, _ in families.most_common(1)}
    found = [name for name in names if _family(name) in wanted]
    return found if named or (len(found) > 1 and header.usual("report") is None) else []


def lengthened(table: Table) -> Table:
    """A row for each answer, under `question` and `report`. Empty cells are left out."""
    columns = {
        slot.removeprefix(WIDE): cells
        for slot, cells in table.cells.items()
        if slot.startswith(WIDE)
    }
    if not columns:
        return table
    # A column of words alone, such as a consent or a comment, holds no estimates.
    questions = {name: cells for name, cells in columns.items() if not _all_words(cells)} or columns
    filled = [
        (index, name)
        for index in range(len(table.rows))
        for name, cells in questions.items()
        if cells[index] != ""
    ]
    kept = {slot: cells for slot, cells in table.cells.items() if not slot.startswith(WIDE)}
    cells = {slot: [cells[index] for index, _ in filled] for slot, cells in kept.items()}
    cells["question"] = [name for _, name in filled]
    cells["report"] = [questions[name][index] for index, name in filled]
    wide = tuple(questions)
    table.notes.append(
        f"{len(wide):,} columns, from '{wide[0]}' to '{wide[-1]}', are read as questions. "
        "--wide names others."
    )
    names = table.names | {"question": "question", "report": "answer"}
    rows = [table.rows[index] for index, _ in filled]
    return replace(table, rows=rows, cells=cells, names=names, total_row=None, wide=wide)


def _all_words(cells: Sequence[Cell]) -> bool:
    filled = [str(cell) for cell in set(cells) if not is_missing(cell)]
    return bool(filled) and not any(map(_DIGITS.search, filled))


def _matches(spellings: Sequence[Cell], pattern: str) -> bool:
    names = [key(name) for name in spellings if name != ""]
    return any(name == key(pattern) or fnmatchcase(name, key(pattern)) for name in names)


def _family(name: str) -> str:
    return _DIGITS.sub("0", key(name))
