"""How exact the learners and the audit are: the tables of docs/learning.md and docs/verdicts.md."""

import pandas as pd

from cope_abm.runtime.workers import cores
from docs.remake.cells import ROUGH, digits
from docs.remake.lab import PRINTED, Lab
from docs.remake.tables import Cell, Measured, rows_of

ERRORS = {"Bid error": "bid_error", "Effort error": "effort_error", "Report error": "report_error"}


def random_worlds(lab: Lab) -> Measured:
    folder = lab.program("benchmarks/random_worlds.py", "--quick", "--out=out")
    worlds = pd.read_csv(folder / "out/worlds.csv")
    table = {
        label: {
            "Median": Cell(digits(worlds[key].median(), 1), ROUGH),
            "Worst": Cell(digits(worlds[key].max(), 2), ROUGH),
        }
        for label, key in ERRORS.items()
    }
    truthful = int(worlds["truthful"].eq(True).sum())
    return table | {"Worlds that end truthful": {"In all": Cell(str(truthful), absolute=1)}}


def three_learners(lab: Lab) -> Measured:
    printed = (lab.program("benchmarks/learners.py") / PRINTED).read_text("utf-8")
    return {
        f"{row['Agent']}, {row['Cost'].lower()}": {
            **{column: Cell(row[column], ROUGH) for column in ERRORS},
            "Within the limits": Cell(row["Within the limits"]),
        }
        for row in rows_of(printed)
    }


def known_regret(lab: Lab) -> Measured:
    """No verdict may be wrong, and no regret off. The program itself fails if one is."""
    table = {}
    for options in ("--count 300", "--signals --count 100", "--fresh"):
        folder = lab.program(
            "tests/known_regret/table.py", *options.split(), f"--workers={cores()}"
        )
        total = rows_of((folder / PRINTED).read_text("utf-8"))[-1]
        counts = "Truthful", "Manipulable", "Wrong verdicts", "Regret off"
        table[f"`{options}`"] = {
            **{column: Cell(total[column]) for column in counts},
            "Inconclusive": Cell(total["Inconclusive"], absolute=2),
            "Median error of regret": Cell(total["Median error of regret"], ROUGH),
        }
    return table
