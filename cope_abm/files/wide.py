"""Wide tables, with a row for each worker and a column for each answer, as surveys have them."""

import re
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from fnmatch import fnmatchcase

import numpy as np

from cope_abm.errors import InputError, require
from cope_abm.files.columns import Table
from cope_abm.files.doubts import named
from cope_abm.files.header import Grid, Header
from cope_abm.files.numbers import is_missing
from cope_abm.files.options import Reading, key, several

# What Qualtrics records about a response or a page, under names that start like a question's.
_TOOLS_OWN = re.compile(
    r"q_(recaptcha|relevantid|ballotbox|duplicate|totaldur|url|language|terminate|chl).*"
    r"|.*_(first.click|last.click|page.submit|click.count|do(_.*)?)"
)
_ITEM = re.compile(r"item|question|task|input|stimul|image|img|photo|picture")
_NUMBERING = re.compile(r"\d+|(?<=[\W_])[a-z]$")  # what tells item3 from item4, or item_c


def answer_columns(header: Header, reading: Reading, known: Mapping[str, str]) -> dict[int, str]:
    """The places that --wide names, or else a truth, with the name of each one's question.

    `known` has the truths' questions by their `key`. They may use a column's name or its label.
    """
    patterns, labels = several(reading.wide), dict(enumerate(header.labels))
    places = _matching(header, patterns) if patterns else range(len(header.names))
    questions = {
        i: str(labels[i] if key(labels.get(i, "")) in known else header.names[i]) for i in places
    }
    return {i: known.get(key(q), q) for i, q in questions.items() if patterns or key(q) in known}


def lengthened(table: Table, grid: Grid, columns: dict[int, str], known: Collection[str]) -> Table:
    """A row for each answer, under `question` and `report`. `grid` has the rows of `table`."""
    header, items = grid.header, list(filter(None, several(table.reading.items)))
    for option, patterns in [("--wide", several(table.reading.wide)), ("--items", items)]:
        for pattern in patterns:
            problem = f"{table.source}: no column matches {option} '{pattern}'."
            require(_matching(header, [pattern]), problem + header.hint([]))
    if items:
        places, item_places = (_in_order(header, p) for p in (columns, _matching(header, items)))
        require(
            len(places) == len(item_places),
            f"{table.source}: --wide names {len(places)} columns, but --items {len(item_places)}.",
        )
        questions, wide = np.stack([grid.column(i) for i in item_places], 1), tuple[str, ...]()
    else:
        # A column of words alone, such as a consent or a comment, holds no estimates.
        places = [i for i in columns if not _all_words(grid.column(i))] or list(columns)
        wide = tuple(columns[i] for i in places)
        require(len(set(wide)) == len(wide), f"{table.source}: a question has two columns.")
        questions = np.tile(np.array(wide, object), (len(table.rows), 1))
        if table.reading.items is None:
            _refuse_own_items(grid, places, known)
    answers = np.stack([grid.column(i) for i in places], 1)
    given = (answers != "") | ((questions != "") & bool(items))
    long = table.take(given.nonzero()[0])
    cells = long.cells | {"question": questions[given], "report": answers[given]}
    table.note(f"{named(header.names[i] for i in places)} hold the answers. --wide names others.")
    names = table.names | {"question": "question", "report": "answer"}
    return replace(long, cells=cells, names=names, total_row=None, wide=wide)


def _refuse_own_items(grid: Grid, answers: Sequence[int], known: Collection[str]) -> None:
    """Numbered columns hold items if no row has one twice, and they are named so or recur."""
    families = defaultdict(list)
    for place, name in enumerate(grid.header.names):
        if place not in answers and name != "":
            families[_NUMBERING.sub("*", key(name))].append(place)
    for family, places in families.items():
        if len(places) >= len(answers) > 1:
            rows = zip(*map(grid.column, places), strict=True)
            filled = [tuple(key(cell) for cell in row if cell != "") for row in rows]
            values = {cell for row in filled for cell in row}
            recur = 2 * len(values) <= sum(map(len, filled)) or values.issuperset(known or [""])
            distinct = all(len(set(row)) == len(row) for row in filled)
            if len(set(filled) - {()}) > 1 and (_ITEM.search(family) or (distinct and recur)):
                raise InputError(
                    f"In {grid.source}, the columns '{family}' seem to hold each row's own items. "
                    f"If so, pass --items '{family}'. If each column of answers is the same "
                    "question in every row, pass --items ''."
                )


def _matching(header: Header, patterns: Sequence[str]) -> list[int]:
    """By name or by label. A survey tool's own column matches only its full name."""
    found = [place for pattern in patterns for place in header.places(pattern)]
    for spellings in (header.names, header.labels):
        found += [
            place
            for place, name in enumerate(spellings[: len(header.names)])
            if name != "" and any(fnmatchcase(key(name), key(one)) for one in patterns)
            if not _TOOLS_OWN.fullmatch(key(header.names[place]))
        ]
    return sorted(set(found))


def _in_order(header: Header, places: Collection[int]) -> list[int]:
    """By the numbers in their names, since an export may put item10 before item2."""
    return sorted(places, key=lambda i: list(map(int, re.findall(r"\d+", str(header.names[i])))))


def _all_words(cells: np.ndarray) -> bool:
    filled = "".join(str(cell) for cell in set(cells) if not is_missing(cell))
    return bool(filled) and not re.search(r"\d", filled)
