"""What scenario scripts share: an output folder, parallel work and a figure of trends."""

import io
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from cope_abm.api.scenario import Scenario
from cope_abm.errors import InputError, require
from cope_abm.experiments.stored_run import load_run
from cope_abm.experiments.workers import cores, run_jobs
from cope_abm.files.tables import to_csv
from cope_abm.files.text import write_atomically
from cope_abm.output import study_figures
from cope_abm.output.folder import fresh_folder
from cope_abm.output.progress import progress

TREND = ("converged", "truthful", "bid_error", "effort_error", "report_error", "participation")


class Study:
    """The output of one script: `out`, which must be new or empty, or a new runs/NAME."""

    def __init__(self, name: str, out: str | Path | None = None) -> None:
        self.folder = fresh_folder(name) if out is None else Path(out)
        self.folder.mkdir(parents=True, exist_ok=True)
        require(
            not any(self.folder.iterdir()),
            f"{self.folder} is not empty and stays as it is: choose another --out",
        )

    def map(self, function: Callable[..., Any], jobs: Sequence[tuple[Any, ...]]) -> list[Any]:
        """`function(*job)` for each job, in order, on one process a core."""
        if len(jobs) == 1 or cores() == 1:
            return [function(*job) for job in jobs]
        results = {}
        with progress(self.folder.name, len(jobs)) as advance:
            for number, result, error in run_jobs(function, jobs, cores(), None):
                if error:
                    raise InputError(error)
                results[number] = result
                advance()
        return [results[number] for number in range(len(jobs))]

    def save_table(self, name: str, table: pd.DataFrame) -> None:
        write_atomically(self.folder / f"{name}.csv", to_csv(table))

    def save_figure(self, name: str, figure: Figure) -> None:
        """As PNG and as PDF."""
        for kind in ("png", "pdf"):
            figure.savefig(buffer := io.BytesIO(), format=kind, dpi=120)
            write_atomically(self.folder / f"{name}.{kind}", buffer.getvalue())
            figure.set_layout_engine("none")  # the first layout serves the second too

    def trend(self, axis: str, cases: Mapping[float, Scenario]) -> pd.DataFrame:
        """Run each case; print, save and plot how play and payoff move along `axis`."""
        folders = {level: self.folder / f"level={level:g}" for level in sorted(cases)}
        self.map(_run, [(cases[level].settings, folder) for level, folder in folders.items()])
        runs = {level: load_run(folder) for level, folder in folders.items()}
        table = pd.DataFrame(
            {
                "level": level,
                **{key: run.summary[key] for key in TREND},
                "truthful_play": run.summary["truthful_play"]["verdict"],
                "principal_payoff": run.summary["outcomes"]["principal_payoff"],
                "principal_payoff_se": run.summary["outcomes"]["standard_errors"][
                    "principal_payoff"
                ],
            }
            for level, run in runs.items()
        )
        self.save_table("trend", table)
        strategies = {level: run.strategy for level, run in runs.items()}
        self.save_figure("trend", study_figures.trend(axis, table, strategies))
        shown = table.drop(columns="principal_payoff_se").rename(columns={"level": axis})
        print(shown.to_string(index=False, float_format="{:.3g}".format, na_rep="n/a"))
        print(f"\nFigure, table and runs: {self.folder}")
        return table


def _run(settings: dict[str, Any], folder: Path) -> None:
    Scenario(**settings).run(folder)
