"""All that a command has to say about its input, gathered so that it comes in one message."""

from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from cope_abm.errors import InputError, require, suggest

# The kinds of doubt about pay, by the names that --accept takes. docs/real-crowd.md explains each.
KINDS = (
    *("columns", "contracts", "decimal", "extra", "formulas", "names", "raw"),
    *("scored", "short", "status", "total", "truths", "wild"),
)
LISTED = 50  # rows or names in one sentence


@dataclass
class Doubts:
    """A fault always stops the command, a doubt stops payments, and a note changes no pay."""

    faults: list[str] = field(default_factory=list)
    on_pay: list[tuple[str, str]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    paying: bool = False

    def doubt(self, kind: str, text: str) -> None:
        self.on_pay.append((kind, text))

    def warnings(self) -> list[str]:
        return list(dict.fromkeys([*(text for _, text in self.on_pay), *self.notes]))

    @contextmanager
    def gathered(self, accepted: Collection[str] = ()) -> Iterator[None]:
        """Refuse what the block has found, unless it is of a kind that the user has `accepted`."""
        for kind in accepted:
            require(kind in KINDS, f"--accept knows no doubt '{kind}'. {suggest(kind, KINDS)}")
        try:
            yield
        except InputError as error:
            if not (self.faults or self.on_pay):
                raise
            self.faults.append(str(error))
        doubts = [(kind, text) for kind, text in self.on_pay if kind not in accepted]
        lines = [*self.faults, *(f"[{kind}] {text}" for kind, text in doubts)]
        if doubts and self.paying:
            options = " ".join(dict.fromkeys(f"--accept {kind}" for kind, _ in doubts))
            lines.append(
                "Nobody is paid while pay is in doubt. For what you have checked and want paid as "
                f"it stands, pass {options}. --no-pay gives only the predictions."
            )
        require(not (self.faults or (doubts and self.paying)), "\n".join(dict.fromkeys(lines)))


def listed(items: Iterable[object], form: str = "{}") -> str:
    """The first `items`, each in this `form`, and the number of the rest."""
    items = list(items)
    more = f" and {len(items) - LISTED:,} more" if len(items) > LISTED else ""
    return ", ".join(map(form.format, items[:LISTED])) + more


def named(names: Iterable[object]) -> str:
    return listed(names, "'{}'")
