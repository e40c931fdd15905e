"""Audit mechanisms of known regret: a line for each case, then a Markdown table by family.

python tests/known_regret/table.py --count 300 --workers 2
python tests/known_regret/table.py --signals --count 100 --workers 2
python tests/known_regret/table.py --fresh --workers 2
"""

import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from statistics import median
from typing import Annotated

import torch
from typer import Option

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import fresh_rules

from cope_abm import InputError, script
from known_regret import FAMILIES, SIGNAL_FAMILIES, case
from known_regret.exam import MOST_INCONCLUSIVE, Mark, examine

COLUMNS = [
    *("Family", "Truthful", "Manipulable", "Wrong verdicts", "Inconclusive", "Regret off"),
    *("Median error of regret", "Median CPU seconds"),
]


def main(
    first: Annotated[int, Option(min=0, help="The first seed.")] = 0,
    count: Annotated[int, Option(min=1, help="The number of cases.")] = 300,
    family: Annotated[str | None, Option(help="Draw every case from this family.")] = None,
    seed: Annotated[list[int] | None, Option(min=0, help="Only this seed. Repeatable.")] = None,
    fresh: Annotated[bool, Option("--fresh", help="Take the cases of fresh_rules.")] = False,
    signals: Annotated[bool, Option("--signals", help="Take events and labels.")] = False,
    workers: Annotated[int, Option(min=1, help="The number of processes.")] = 1,
):
    """Regrets are shares of the stake. Exits with 1 if the audit fails the examination."""
    families = SIGNAL_FAMILIES if signals else FAMILIES
    if family is not None and family not in families:
        raise InputError(f"there is no family '{family}'. Choose from: {', '.join(families)}")
    mark_seed = partial(mark_of, families, family, fresh)
    marks, seeds = [], seed or range(first, len(fresh_rules.CASES) if fresh else first + count)
    with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn")) as pool:
        for mark in (pool.map if workers > 1 else map)(mark_seed, seeds):
            print(mark, flush=True)
            marks.append(mark)
    print(f"\n{markdown(marks)}\n\n{sum(mark.seconds for mark in marks):.0f} CPU seconds in all")
    undecided = sum(mark.inconclusive for mark in marks) > MOST_INCONCLUSIVE * len(marks)
    sys.exit(int(undecided or any(mark.wrong or mark.regret_is_off for mark in marks)))


def mark_of(families, family, fresh, seed):
    """A case on which the audit raises counts as a wrong verdict, and the others go on."""
    torch.set_num_threads(1)
    drawn = (
        fresh_rules.case(fresh_rules.CASES[seed]) if fresh else case(seed, family, None, families)
    )
    try:
        return examine(drawn)
    except Exception as error:
        known, nan = drawn.regret / drawn.stake, float("nan")
        return Mark(seed, drawn.family, drawn.truthful, known, repr(error), nan, nan, 0.0)


def markdown(marks):
    names = dict.fromkeys([*FAMILIES, *SIGNAL_FAMILIES, *(mark.family for mark in marks)])
    families = {name: [mark for mark in marks if mark.family == name] for name in names}
    rows = [row(name, some) for name, some in (families | {"**All**": marks}).items() if some]
    lines = [COLUMNS, ["---"] * len(COLUMNS), *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def row(name, marks):
    errors = [abs(mark.found / mark.known - 1) for mark in marks if not mark.truthful]
    return [
        name,
        sum(mark.truthful for mark in marks),
        len(errors),
        sum(mark.wrong for mark in marks),
        sum(mark.inconclusive for mark in marks),
        sum(mark.regret_is_off for mark in marks),
        f"{median(errors):.1%}" if errors else "",
        f"{median(mark.seconds for mark in marks):.1f}",
    ]


if __name__ == "__main__":
    script(main)
