"""Finished runs side by side. Their folders are only read, and none of their code is run."""

import shlex
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import takewhile
from pathlib import Path
from typing import Any

import pandas as pd

from cope_abm.audit.words.phrases import listed
from cope_abm.errors import require
from cope_abm.experiments.runs.stored import Run, load_run, read_stored_table
from cope_abm.experiments.runs.summary import SUMMARY
from cope_abm.files.ours import write_ours
from cope_abm.files.tables import to_csv
from cope_abm.output import compare_figures
from cope_abm.output.compare_figures import Drawn, conduct_by_type
from cope_abm.output.description import Description, Picture, Prose, Table
from cope_abm.output.formats import SCENARIO, with_none
from cope_abm.output.meanings import PLAY, RESULTS, STANDARD_ERRORS, TRUTHFUL_PLAY, glossary
from cope_abm.output.numerals import cell, with_error
from cope_abm.output.page import Described, write_page
from cope_abm.output.privacy import shareable_name
from cope_abm.output.scenario_words import labelled
from cope_abm.scenario import catalog
from cope_abm.scenario.loading import read_toml

MOST_COLUMNS = 6  # with more runs than this, each gets a row instead of a column
MOST_DRAWN = 12  # runs in a figure
OUTCOMES = ("principal_payoff", "network_profit", "prediction_error", "payments")
COLUMNS = [
    *(*PLAY, "learned_play", "regret", "regret_se", "truthful_play"),
    *(name + suffix for name in OUTCOMES for suffix in ("", "_se")),
    "steps",
]

Folder = str | Path | Run


@dataclass(frozen=True)
class Comparison(Described):
    """Finished runs side by side."""

    table: pd.DataFrame
    """A row for each run: the settings in which the runs differ, and their results."""
    runs: dict[str, Run] = field(repr=False)
    folder: Path | None = None
    """Where the page, the table and the figures are, if they were written."""
    _drawn: Sequence[Drawn] = field(default=(), repr=False)

    @property
    def verdict(self) -> str:
        """Where play ended truthful, in one sentence."""
        truthful, count = [name for name, run in self.runs.items() if run.truthful], len(self.runs)
        if len(truthful) in (0, count):
            return f"Truthful play emerged in {'each' if truthful else 'none'} of the {count} runs."
        if len(causes := self._dividing_settings()) == 1:
            yes, no = _conditions(*causes[0])
            return f"Truthful play emerged {yes}, and not {no}."
        named = f": {listed(truthful)}" if len(truthful) <= MOST_COLUMNS else ""
        return f"Truthful play emerged in {len(truthful)} of {count} runs{named}."

    def _dividing_settings(self) -> list[tuple[str, str, str]]:
        """Each key that has one value in all truthful runs and another in all the rest."""
        found, truthful = [], self.table["truthful"]
        if truthful.isna().any():
            return []
        for key in self.table.loc[:, :"converged"].columns[:-1]:  # the settings that differ
            yes, no = (set(self.table[key][truthful == side].map(cell)) for side in (True, False))
            if len(yes) == len(no) == 1 and yes != no:
                found.append((key, yes.pop(), no.pop()))
        return found

    @property
    def warnings(self) -> list[str]:
        """Those of all the runs."""
        found = self.runs.items()
        return [f"{name}: {text}" for name, run in found for text in run._result.warnings]

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        return {
            "verdict": self.verdict,
            "runs": with_none(self.table).to_dict("index"),
            "folder": self.folder and str(self.folder),
            "warnings": self.warnings,
        }

    def side_by_side(self) -> pd.DataFrame:
        """The table as text for people: a column a run, unless there are many."""
        shown = {}
        for key, values in self.table.items():
            if f"{key}_se" in self.table:
                shown[RESULTS[key][0]] = values.combine(self.table[f"{key}_se"], with_error)
            elif key != "folder" and key.removesuffix("_se") not in set(self.table) - {key}:
                shown[RESULTS[key][0] if key in RESULTS else key] = values.map(cell)
        text = pd.DataFrame(shown)
        if len(text) > MOST_COLUMNS:
            return text.reset_index()
        return text.T.rename_axis(index="", columns=None).reset_index()

    def _describe(self) -> Description:
        some = f" The first {MOST_DRAWN} runs are drawn." if len(self.runs) > MOST_DRAWN else ""
        play = f"The play at the end, of all agents whose types get contracts.{some}"
        training = f"How each run moved during training.{some}"
        note = f"Settings are listed where the runs differ. {STANDARD_ERRORS}"
        words = [f"{name}: {run._result.explanation}" for name, run in self.runs.items()]
        settings = _settings(self.runs.values()).drop(columns=list(self.table), errors="ignore")
        shared = settings.iloc[0].rename_axis("Key").reset_index(name="Value")
        folders = list(self.runs)  # by their names, since a page shows no local path
        anew = [shlex.join(["cope-abm", "run", str(Path(one, SCENARIO))]) for one in folders]
        again = shlex.join(["cope-abm", "compare", *folders])
        commands = ["# Beside the runs' folders:", again, "\n# Each run anew:", *anew]
        return Description(
            title=f"{len(self.runs)} runs compared",
            verdict=self.verdict,
            blocks=[
                Picture(
                    "play", partial(compare_figures.play, self._drawn), f"{play} {TRUTHFUL_PLAY}"
                ),
                Table("Side by side", self.side_by_side(), note),
            ],
            details=[
                Prose("Each run in words", words),
                Picture("learning", partial(compare_figures.learning, self._drawn), training),
                glossary(self.table.columns),
                Table("What the runs share", shared),
            ],
            warnings=self.warnings,
            command="\n".join(commands),
        )

    def save(self, folder: Path) -> "Comparison":
        """Write report.html, compare.csv and the figures into a new or empty folder."""
        require(
            not folder.exists() or (folder.is_dir() and not any(folder.iterdir())),
            f"{folder} is not an empty folder and stays as it is: choose another --out",
        )
        folder.mkdir(parents=True, exist_ok=True)
        write_ours(folder / "compare.csv", to_csv(self.table.reset_index()))
        write_page(self._describe(), folder)
        return replace(self, folder=folder)


def compare(*folders: Folder | Iterable[Folder], out: str | Path | None = None) -> Comparison:
    """Put finished runs side by side, and write their page into `out` if that is given.

    Each argument is a `Run`, a run folder, a folder of run folders, or a list of those.
    """
    given = [one for some in folders for one in ([some] if isinstance(some, Folder) else some)]
    found = {run.folder.resolve(): run for one in given for run in _runs_in(one)}
    require(len(found) >= 2, f"a comparison takes at least two different runs, not {len(found)}")
    runs = dict(zip(map(shareable_name, _names(list(found))), found.values(), strict=True))
    settings = _settings(runs.values())
    differing = settings.loc[:, settings.astype(str).nunique(dropna=False) > 1]
    table = differing.join(pd.DataFrame(map(_results, runs.values())))
    drawn = [_drawn(name, run) for name, run in list(runs.items())[:MOST_DRAWN]]
    comparison = Comparison(table.set_axis(pd.Index(list(runs), name="run")), runs, _drawn=drawn)
    return comparison if out is None else comparison.save(Path(out))


def _conditions(key: str, *values: str) -> list[str]:
    """Each value of a setting as a phrase. A part's keys are left out if its name tells enough."""
    names = [value.partition(" (")[0] for value in values]
    shown = names if len(set(names)) == len(names) else values
    return [f"under {one}" if key == "mechanism" else f"with {key} = {one}" for one in shown]


def _runs_in(source: Folder) -> list[Run]:
    if isinstance(source, Run):
        return [source]
    folder = Path(source).expanduser()
    if not (folder / SUMMARY).exists() and (inside := sorted(folder.glob(f"*/**/{SUMMARY}"))):
        return [load_run(summary.parent) for summary in inside]
    return [load_run(folder)]


def _names(folders: Sequence[Path]) -> list[str]:
    """The folders' names, or if two are alike, their paths from where they part."""
    names = [folder.name for folder in folders]
    if len(set(names)) == len(names):
        return names
    levels = zip(*(folder.parts for folder in folders), strict=False)
    shared = len(list(takewhile(lambda parts: len(set(parts)) == 1, levels)))
    return [Path(*folder.parts[shared:]).as_posix() for folder in folders]


def _settings(runs: Iterable[Run]) -> pd.DataFrame:
    """A row a run. An edited file of the user's shows as another digest of its code."""
    rows = []
    for run in runs:
        code = read_toml(run.folder / SCENARIO).get("provenance", {}).get("code", {})
        digests = {f"code of {key}": digest for key, digest in code.items()}
        rows.append(labelled(run.settings) | digests)
    return pd.DataFrame(rows, dtype=object).infer_objects()


def _results(run: Run) -> dict[str, Any]:
    row = run._result.row()
    row |= {"regret": row["regret_mean"], "regret_se": row["regret_mean_se"]}
    return {name: row[name] for name in COLUMNS} | {"folder": str(run.folder)}


def _drawn(name: str, run: Run) -> Drawn:
    columns = ["type", "requested_effort", "accepted", "effort"]
    markets = read_stored_table(run.folder / "markets.csv", columns)[columns]
    mechanism = catalog.short_name(run.settings["mechanism"])
    return Drawn(name, mechanism, run.strategy, run.curves, conduct_by_type(markets))
