"""The ids of workers and questions, which several tables must spell alike."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field

from cope_abm.errors import InputError
from cope_abm.files.columns import Table
from cope_abm.files.doubts import listed
from cope_abm.files.options import key

_LEADING_ZEROS = re.compile(r"(?<![\d.,])0+(?=\d)")
JOINT = " / "  # between the parts of a question's name


@dataclass
class Ids:
    """Spreadsheets and platforms change case, spaces and zeros, as in `02`, `2.0` and `a.JPG`.

    Such twins are in doubt, unless the user says to `merge` them into the first that was read.
    """

    merge: bool = False
    _first: dict[str, str] = field(default_factory=dict)

    def of(self, table: Table, names: Sequence[str]) -> list[str]:
        """`names` has one for each row of `table`."""
        spelled, twins = {}, []
        for row, name in zip(table.rows.tolist(), names, strict=True):
            if name not in spelled:
                own = unicodedata.normalize("NFC", name)  # an accent may be a character of its own
                first = self._first.setdefault(_LEADING_ZEROS.sub("", key(name)), own)
                spelled[name] = first if self.merge else own
                if spelled[name] != first:
                    twins.append(f"'{own}' (row {row}) and '{first}'")
        if twins:
            text = "these ids count as different, but differ only in case, spaces or zeros"
            table.doubt("names", f"{text}: {listed(twins)}. If they are the same, pass --same-ids.")
        return [spelled[name] for name in names]

    def seats(self, table: Table) -> dict[str, int]:
        """The index of each agent in a table that may hold it once."""
        seats: dict[str, int] = {}
        for index, name in enumerate(self.of(table, table.text("agent"))):
            if (first := seats.setdefault(name, index)) != index:
                raise InputError(
                    f"{table.where(index)}: duplicate agent '{name}', first in row "
                    f"{table.rows[first]}. {table.how_to_drop('agent', index, first)}"
                )
        return seats

    def questions(self, table: Table) -> list[str]:
        """Each row's question, which is empty if the table names none."""
        slots = [slot for slot in table.reading.question_slots if slot in table.cells]
        parts = [self.of(table, table.text(slot, allow_blank=True)) for slot in slots]
        names = [JOINT.join(row) for row in zip(*parts, strict=True)] or [""] * len(table.rows)
        named = set(names) - {""}
        if len(named) > 1 and "" in names:
            raise InputError(f"{table.where(names.index(''))}: the question's name is empty.")
        return [named.pop()] * len(names) if len(named) == 1 else names
