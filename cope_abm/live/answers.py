"""An export of answers and their truths, as one row for each answer, and what is wrong with it."""

import re
import shlex
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from cope_abm.errors import InputError, require
from cope_abm.files.columns import Table
from cope_abm.files.doubts import listed, named
from cope_abm.files.grid import Source
from cope_abm.files.numbers import is_missing
from cope_abm.files.options import key
from cope_abm.files.tables import Reader
from cope_abm.live.ids import Ids

LARGEST = 1e100  # of an answer or a truth, so that its square is still a number
# The states of work that stands. Qualtrics calls an ordinary response "IP Address", or 0.
_GOOD = r"|approved|accepted|awaiting.?review|submitted|completed?|finished|done|ok|paid|true|yes"
_GOOD_STATES = {"usual status": _GOOD + "|ip address|0", "usual finished": _GOOD + "|1"}


@dataclass(frozen=True)
class Cleaning:
    """What to do about bad rows. `missing` holds the cells that stand for no answer."""

    repeats: str | None = None
    missing: Sequence[str] = ()
    skip_text: bool = False
    same_ids: bool = False

    def __post_init__(self) -> None:
        require(
            self.repeats in (None, "first", "last"),
            f"`repeats` (--repeats) must be 'first' or 'last', not {self.repeats!r}",
        )

    def filled(self, cells: np.ndarray) -> np.ndarray:
        """A mask of the cells that do not stand for a missing value."""
        codes = set(map(key, self.missing))
        gaps = {cell for cell in set(cells) if is_missing(cell) or (codes and key(cell) in codes)}
        return np.array([cell not in gaps for cell in cells], bool)


@dataclass(frozen=True)
class Export:
    """`truths` has one for each question of the `table`, or NaN."""

    table: Table
    cleaning: Cleaning
    questions: list[str]  # of each row
    truths: pd.Series
    unused_truths: list[str]

    def answers(
        self, agents: list[str] | None, among: Collection[str] | None = None
    ) -> pd.DataFrame:
        """The columns question (its number), agent and report, under the index in `table`.

        A missing answer is NaN. The rows of agents who are not `among` these are left unread.
        """
        table = self.table
        rows = pd.DataFrame({"question": self.truths.index.get_indexer(self.questions)})
        rows["agent"] = np.array(agents, object)
        rows = rows if among is None else rows[rows["agent"].isin(among)]
        filled = rows.index[self.cleaning.filled(table.cells["report"][rows.index])]
        rows["report"] = _numbers(table, "report", filled)
        if len(text := filled[rows["report"][filled].isna()]):
            quoted = f"these answers are not numbers: {table.quote('report', text)}."
            if self.cleaning.skip_text:
                table.note(f"{quoted} They count as missing.")
            else:
                table.fault(f"{quoted} Correct them, or count them as missing with --skip-text.")
        _doubt_states(table.take(rows.index))
        return rows if agents is None else rows.drop(self._repeated(rows))

    def _repeated(self, rows: pd.DataFrame) -> pd.Index:
        """All but one row of an agent on a question. Of a wide table, whole rows go."""
        table, keep = self.table, self.cleaning.repeats
        ordered = rows[::-1] if keep == "last" else rows
        if not table.wide:  # a blank gives way to an answer
            ordered = ordered.iloc[np.argsort(ordered["report"].isna().to_numpy(), kind="stable")]
        repeated = ordered.index[ordered.duplicated(["question", "agent"])].sort_values()
        if len(repeated) and keep:
            table.note(f"repeated answers are left out: {table.quote('report', repeated)}.")
        elif len(repeated):
            table.fault(
                f"these agents gave a duplicate answer: {table.quote('agent', repeated)}. To keep "
                "one of each, pass --repeats first or --repeats last, or filter with --where."
            )
        if table.wide:
            return rows.index[np.isin(table.rows[rows.index], table.rows[repeated])]
        return repeated


def read_export(
    reader: Reader, source: Source, truths: Source | None, cleaning: Cleaning, needs: Sequence[str]
) -> Export:
    """The truths stand in a column of the answers, in a table of their own, or in both."""
    slots, ids = reader.reading.question_slots, Ids(cleaning.same_ids)
    given, asked = pd.Series([], dtype=float), list[str]()
    if truths is not None:
        sheet = reader.read(truths, "truths", [*slots, "truth"], last=False)
        given = _truths_in(sheet, asked := ids.questions(sheet), cleaning)
    optional = [ours for ours in ("agent", *slots, "truth") if ours not in needs]
    table = reader.read(source, "answers", [*needs, "report"], optional, known=asked)
    questions = ids.questions(table)
    unnamed = table.wide or "question" not in table.cells
    if unnamed and len(set(table.cells.get("usual question", ()))) > 1:
        name = table.names["usual question"]
        naming = reader.reading.how_to_name({"question": name})
        table.doubt("columns", f"'{name}' varies, but names no question here. {naming}")
    own = _truths_in(table, questions, cleaning)
    differ = [name for name in given.index.intersection(own.index) if own[name] != given[name]]
    require(
        not differ,
        f"{table.source} and --truths have different truths for these questions: {named(differ)}. "
        "Correct one of them.",
    )
    # The questions of a wide table count even if nobody has answered them.
    known = given.combine_first(own).reindex(list(dict.fromkeys([*table.wide, *questions])))
    unused = given.index.difference(known.index).tolist()
    require(
        truths is None or len(unused) < len(given),
        f"--truths has no truth for any question of {table.source}. Its questions are "
        f"{named(unused) or 'without a truth'}, and those of the answers {named(known.index)}. If "
        "they differ only in case or zeros, pass --same-ids.",
    )
    if unused:
        table.note(f"nobody has answered these questions, which have a truth: {named(unused)}.")
    return Export(table, cleaning, questions, known, unused)


def _truths_in(table: Table, questions: list[str], cleaning: Cleaning) -> pd.Series:
    if "truth" not in table.cells:
        return pd.Series([], dtype=float)
    filled = pd.Index(np.flatnonzero(cleaning.filled(table.cells["truth"])))
    truths = _numbers(table, "truth", filled)
    by_question = truths.groupby(np.array(questions, object)[truths.index], sort=False)
    first = by_question.transform("first")
    for index in truths.index[truths != first]:
        raise InputError(
            f"{table.where(index)}: question '{questions[index]}' has the truth {truths[index]:g} "
            f"here and {first[index]:g} in an earlier row. Each question needs a name of its own: "
            "if two columns name it, give both, as in --column question=set --column question=item."
        )
    return by_question.first()


def _numbers(table: Table, column: str, rows: pd.Index) -> pd.Series:
    values = pd.Series(table.take(rows).numbers(column, allow_text=column == "report"), rows, float)
    for index in rows[values.abs() > LARGEST]:
        raise InputError(f"{table.where(index)}: the {column} is too large to score.")
    return values


def _doubt_states(table: Table) -> None:
    """Work that was returned, rejected or left unfinished, unless a filter asks for just that."""
    for slot in sorted(_GOOD_STATES.keys() & table.cells):
        name, cells = table.names[slot], table.cells[slot]
        chosen = [each.kept for each in table.reading.filters() if key(each.column) == key(name)]
        odd = {cell for cell in set(cells) if not re.fullmatch(_GOOD_STATES[slot], key(cell))}
        if odd and not any(chosen):
            rows = listed(dict.fromkeys(table.rows[[cell in odd for cell in cells]]))
            options = [f"--where {shlex.quote(f'{name}!={cell}')}" for cell in odd]
            options = [*sorted(options), *["--missing-declined"] * table.doubts.paying]
            text = f"'{name}' shows work that may not stand, in row {rows}."
            table.doubt("status", f"{text} To leave it out, pass {' '.join(options)}.")
