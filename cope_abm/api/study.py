"""What scenario scripts share: an output folder, parallel work and a figure of trends."""

import os
import shlex
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd
import tomli_w
from matplotlib.figure import Figure

from cope_abm.api.scenario import Scenario
from cope_abm.audit.words.phrases import listed
from cope_abm.errors import require
from cope_abm.experiments.runs.stored import load_run
from cope_abm.files.ours import write_ours
from cope_abm.files.tables import to_csv
from cope_abm.output import study_figures
from cope_abm.output.description import Block, Description, Picture, Prose, Table
from cope_abm.output.folder import fresh_folder
from cope_abm.output.meanings import TRUTHFUL_PLAY, glossary
from cope_abm.output.numerals import cell
from cope_abm.output.page import REPORT, write_page
from cope_abm.output.privacy import shareable
from cope_abm.output.provenance import record
from cope_abm.output.style import DPI, StyledFigure, house_style, save
from cope_abm.runtime.job_streams import map_with_own_streams
from cope_abm.runtime.workers import cores
from cope_abm.scenario.names import bundled_scripts

TREND = [
    *("level", "converged", "truthful", "bid_error", "effort_error", "report_error"),
    *("participation", "learned_play", "truthful_play", "principal_payoff", "principal_payoff_se"),
]


class Study:
    """The output of one script: `out`, which must be new or empty, or a new runs/NAME."""

    def __init__(self, name: str, out: str | Path | None = None) -> None:
        self.folder = fresh_folder(name) if out is None else Path(out)
        """Where everything is saved."""
        self.folder.mkdir(parents=True, exist_ok=True)
        require(
            not any(self.folder.iterdir()),
            f"{self.folder} is not empty and stays as it is: choose another --out",
        )
        self._head = Description(f"Study: {name}", "", command=_command_line())
        self._details: Sequence[str] = ()
        self._blocks: dict[tuple[str, type], Block] = {}

    def map(self, function: Callable[..., Any], jobs: Sequence[tuple[Any, ...]]) -> list[Any]:
        """`function(*job)` for each job, in order, on one process a core.

        From a random generator that they share, each job draws numbers of its own.
        """
        return map_with_own_streams(function, jobs, cores(), self.folder.name)

    def save_table(self, name: str, table: pd.DataFrame, note: str = "") -> None:
        """As CSV, and in the report, where `note` says how to read it."""
        write_ours(self.folder / f"{name}.csv", to_csv(table))
        shown = table.rename(columns=lambda column: str(column).replace("_", " "))
        self._add(name, Table(name.replace("_", " ").capitalize(), shown, note))

    def save_figure(self, name: str, figure: Figure, caption: str = "") -> None:
        """As PNG and as PDF, and in the report."""
        save(figure, png := self.folder / f"{name}.png")
        figure.set_layout_engine("none")  # the first layout serves the second file too
        save(figure, self.folder / f"{name}.pdf")
        self._add(name, Picture(name, png, caption))

    @contextmanager
    def figure(
        self, name: str, size: tuple[float, float] = (11, 4), caption: str = ""
    ) -> Iterator[Figure]:
        """An empty figure of `size` inches, which is saved when the `with` block ends.

        Within the block the user's Matplotlib settings are set aside, so that a script draws the
        same figure on every machine.
        """
        with house_style():
            yield (figure := StyledFigure(figsize=size, dpi=DPI, layout="constrained"))
            self.save_figure(name, figure, caption)

    def conclude(self, verdict: str, *details: str, scenario: Scenario | None = None) -> None:
        """Head the report with the finding in one sentence, and any further paragraphs.

        `scenario` is the one that the study's cases start from.
        """
        text = tomli_w.dumps(shareable(record(scenario._spec))) if scenario else ""
        self._head = replace(self._head, verdict=verdict, scenario=text)
        self._details = details
        self._write_report()

    def _add(self, name: str, block: Block) -> None:
        self._blocks[name, type(block)] = block
        self._write_report()

    def _write_report(self) -> None:
        """After every addition, so that a script that stops early leaves a report too."""
        blocks = [Prose("", self._details), *self._blocks.values()]
        write_page(replace(self._head, blocks=blocks), self.folder)

    def trend(self, axis: str, cases: Mapping[float, Scenario]) -> pd.DataFrame:
        """Run each case; print, save and plot how play and payoff move along `axis`."""
        require(cases, "a trend needs at least one case")
        folders = {level: self.folder / f"level={level:g}" for level in sorted(cases)}
        self.map(_run, [(cases[level]._spec.data(), folder) for level, folder in folders.items()])
        runs = {level: load_run(folder) for level, folder in folders.items()}
        rows = ({"level": level, **run._result.row()} for level, run in runs.items())
        table = pd.DataFrame(rows)[TREND]
        strategies = {level: run.strategy for level, run in runs.items()}
        figure = study_figures.trend(axis, table, strategies)
        self.save_figure("trend", figure, f"Learned play at each level of “{axis}”.")
        note = (
            f"A row is one run, at one level of “{axis}”. Each run has a report in its own folder."
        )
        self.save_table("trend", table, note)
        self._add("meanings", glossary(table.columns))
        words = [f"At {level:g}: {run._result.explanation}" for level, run in runs.items()]
        self._add("runs", Prose("Each run in words", words))
        verdict = _trend_verdict(axis, table)
        self.conclude(verdict, TRUTHFUL_PLAY, scenario=cases[min(cases)])
        shown = table.drop(columns="principal_payoff_se").rename(columns={"level": axis})
        print(shown.to_string(index=False, float_format="{:.3g}".format, na_rep="n/a"))
        print(f"\n{verdict}")
        print(f"\nFigure, table and runs: {self.folder}\nReport: {self.folder / REPORT}")
        return table


def _trend_verdict(axis: str, table: pd.DataFrame) -> str:
    levels, payoffs = table["level"], table["principal_payoff"].map(cell)
    truthful = [f"{level:g}" for level in levels[table["truthful"].eq(True)]]
    where = {0: f"at no level of “{axis}”", len(table): f"at every level of “{axis}”"}
    play = where.get(len(truthful), f"only with “{axis}” at {listed(truthful)}")
    ends = [f"{payoffs.iloc[row]} at {levels.iloc[row]:g}" for row in sorted({0, len(table) - 1})]
    text = f"Truthful play emerged {play}."
    if unsettled := int(table["converged"].ne(True).sum()):
        text += f" In {unsettled} of {len(table)} runs, convergence is not confirmed."
    return f"{text} The principal's payoff is {listed(ends)}."


def _run(settings: dict[str, Any], folder: Path) -> None:
    Scenario(**settings).run(folder)


def _command_line() -> str:
    """The running script with its options but for --out, or nothing in a notebook."""
    file = getattr(sys.modules["__main__"], "__file__", None)
    if file is None or "ipykernel" in sys.modules:
        return ""
    given = sys.argv[1:]
    options = [
        "=".join(map(_last_name, word.split("=", 1)))
        for before, word in zip(["", *given], given, strict=False)
        if "--out" not in (before, word.partition("=")[0])
    ]
    if Path(file).resolve() in bundled_scripts().values():
        return shlex.join(["cope-abm", "script", Path(file).stem, *options])
    return shlex.join(["python", Path(sys.argv[0]).name, *options])


def _last_name(word: str) -> str:
    """A file without its folders, which do not belong on a page."""
    return (Path(word).name or word) if os.path.exists(word) else word
