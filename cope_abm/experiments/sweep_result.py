"""The result of a sweep: its table, and its description."""

from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from cope_abm.audit.words.phrases import listed
from cope_abm.output import meanings, study_figures
from cope_abm.output.description import Block, Description, Picture, Prose, Table
from cope_abm.output.formats import with_none
from cope_abm.output.page import Described

OUTCOMES = ["principal_payoff", "network_profit", "prediction_error", "payments"]
ERRORS = ["bid_error", "effort_error", "report_error"]
PLOTTED = {
    "run": [*ERRORS, "regret_mean", *OUTCOMES[:2]],
    "audit": ["regret_mean", "regret_max"],
    "evaluate": [*OUTCOMES, "centralized_network_profit", "participation"],
}
MEANINGS = {
    **{name: meaning for name, (_, meaning) in meanings.RESULTS.items()},
    "verdict": meanings.RESULTS["truthful_play"][1],
    "regret_mean": f"{meanings.REGRET} In a run it is that of the learned play.",
    "regret_max": "The same for the type that gains most.",
}
VERDICTS = {
    "run": ["converged", "truthful", "truthful_play", "learned_play"],
    "audit": ["verdict"],
    "evaluate": [],
}
AUDIT = {
    "manipulable": "confirms a gain from cheating",
    "no-gain-found": "finds no gain above its tolerance",
    "inconclusive": "cannot tell",
}


@dataclass(frozen=True)
class SweepResult(Described):
    """The results of all cells."""

    table: pd.DataFrame
    """A row for each cell. One that failed has its reason under `error`."""
    folder: Path
    """The output folder."""
    reused: int
    """How many cells were done before."""
    warnings: tuple[str, ...] = ()
    """What to know before trusting the result, as sentences."""
    _task: str = field(default="run", repr=False)
    _settings: pd.DataFrame = field(default_factory=pd.DataFrame, repr=False)  # for the page
    _command: str = field(default="", repr=False)

    @property
    def failed(self) -> int:
        """How many cells failed."""
        return int((self.table["status"] == "failed").sum())

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        cells = with_none(self.table).to_dict("records")
        return {
            "folder": str(self.folder),
            "reused": self.reused,
            "failed": self.failed,
            "warnings": list(self.warnings),
            "cells": cells,
        }

    def _describe(self) -> Description:
        keys = list(self._settings)
        table, where = self.table.assign(**self._settings), [*keys, "replicate"]
        done, plotted = table[table["status"] == "done"], PLOTTED[self._task]
        shown = [name for name in (*VERDICTS[self._task], *plotted) if name in table]
        blocks: list[Block] = []
        if len(done):
            figure = partial(study_figures.sweep, table, keys, plotted)
            blocks += [
                Picture("sweep", figure, "Each result against the first key of the grid."),
                Table("Cells", done[[*where, *shown]], "sweep.csv adds seeds and standard errors."),
            ]
        if self.failed:
            blocks.append(Table("Failed cells", table.drop(done.index)[[*where, "error"]]))
        columns = [f"{name}: {MEANINGS[name]}" for name in shown]
        return Description(
            title=f"Sweep of {', '.join(keys) or 'seeds'}",
            verdict=self._sentence(done),
            blocks=blocks,
            details=[Prose("What the columns mean", columns)] if shown else [],
            warnings=self.warnings,
            command=self._command,
        )

    def _sentence(self, done: pd.DataFrame) -> str:
        text = f"{len(done)} of {len(self.table)} cells are done"
        text += f" ({self.reused} of them from before)" if self.reused else ""
        if len(done) and self._task == "run":
            converged, truthful = (done[name].eq(True).sum() for name in ("converged", "truthful"))
            text += f". Learning converged in {converged}, and to truthful play in {truthful}"
        elif len(done) and self._task == "audit":
            counts = done["verdict"].value_counts()
            found = [f"{says} in {counts[name]}" for name, says in AUDIT.items() if name in counts]
            text += f". The audit {listed(found)}"
        return text + "."
