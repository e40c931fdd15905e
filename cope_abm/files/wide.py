"""Wide tables, with a column for each question, as survey tools write them."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import replace
from fnmatch import fnmatchcase

from cope_abm.files.columns import WIDE, Table
from cope_abm.files.header import Cell, Header
from cope_abm.files.options import key

_DIGITS = re.compile(r"\d+")


def question_columns(
    header: Header, patterns: Sequence[str], known: Collection[Cell], taken: Sequence[str]
) -> list[str]:
    """The columns that hold answers, or none if this is no wide table.

    They are those that match the user's `patterns`. Without any, they are the questions whose truth
    is `known`, and the columns that are numbered as those are: Q7 goes with Q1. Without truths
    either, they are the largest family of numbered columns. The columns `taken` hold other things.
    """
    names = [str(name) for name in header.names if key(name) not in {"", *map(key, taken)}]
    if patterns:
        return [name for name in names if any(_matches(name, one) for one in patterns)]
    if header.usual("report") is not None and header.usual("question") is not None:
        return []  # a long table whose columns have other names
    keys = set(map(key, known))
    named = [name for name in names if key(name) in keys]
    families = Counter(_family(name) for name in named or names if _DIGITS.search(name))
    wanted = set(families) if named else {family for family, _ in families.most_common(1)}
    found = [name for name in names if key(name) in keys or _family(name) in wanted]
    return found if named or (len(found) > 1 and header.usual("report") is None) else []


def lengthened(table: Table) -> Table:
    """A row for each answer, under `question` and `report`. Empty cells are left out."""
    questions = [slot for slot in table.cells if slot.startswith(WIDE)]
    if not questions:
        return table
    filled = [
        (index, slot)
        for index in range(len(table.rows))
        for slot in questions
        if table.cells[slot][index] != ""
    ]
    kept = {slot: cells for slot, cells in table.cells.items() if not slot.startswith(WIDE)}
    cells = {slot: [cells[index] for index, _ in filled] for slot, cells in kept.items()}
    cells["question"] = [table.names[slot] for _, slot in filled]
    cells["report"] = [table.cells[slot][index] for index, slot in filled]
    first, last = (table.names[questions[end]] for end in (0, -1))
    table.notes.append(
        f"{len(questions):,} columns, from '{first}' to '{last}', are read as questions. "
        "--wide names others."
    )
    names = table.names | {"question": "question", "report": "answer"}
    rows = [table.rows[index] for index, _ in filled]
    return replace(table, rows=rows, cells=cells, names=names, total_row=None, wide=True)


def _matches(name: str, pattern: str) -> bool:
    return key(name) == key(pattern) or fnmatchcase(key(name), key(pattern))


def _family(name: str) -> str:
    return _DIGITS.sub("0", key(name))
