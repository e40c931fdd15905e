"""A run's summary: the fields of summary.json, and of `run --json`. docs/runs.md explains each."""

from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import Any, Literal

from cope_abm.audit.summary import AuditSummary, Deviation, Regret, Verdict
from cope_abm.experiments.evaluation.outcomes import Outcomes
from cope_abm.experiments.runs.label_ending import LabelEnding
from cope_abm.market.tally import PlayErrors
from cope_abm.output.formats import RESULT_FILES, as_dataclass, read_json, write_json
from cope_abm.output.migrations import upgraded_summary

SUMMARY = RESULT_FILES["run"]

Finding = Literal["truthful", "no-equilibrium", "unstable", "left", "not-reached", "undecided"]


@dataclass(frozen=True)
class RunVerdict:
    """None stands for what cannot be judged."""

    converged: bool | None
    truthful: bool | None
    finding: Finding
    explanation: str


@dataclass(frozen=True)
class RunSummary(PlayErrors, RunVerdict):
    # The audit of the learned play. Teams have none, and then `verdict` is None.
    regret: Regret
    tolerance: float | None
    verdict: Verdict | None
    best_deviation: Deviation | None

    truthful_play: AuditSummary
    outcomes: Outcomes
    groups: dict[str, PlayErrors]
    verified_work: bool
    start: str
    steps: int
    train_seconds: float
    warnings: list[str]
    labels: LabelEnding | None = None

    @staticmethod
    def read(folder: Path) -> "RunSummary":
        return RunSummary.of(read_json(folder / SUMMARY), folder)

    @staticmethod
    def of(stored: dict[str, Any], folder: Path) -> "RunSummary":
        """From the content of the summary.json in `folder`, of this release or an earlier one."""
        return as_dataclass(RunSummary, upgraded_summary(stored), folder / SUMMARY)

    def write(self, folder: Path) -> None:
        write_json(folder / SUMMARY, asdict(self))

    @property
    def errors(self) -> PlayErrors:
        return PlayErrors(**{one.name: getattr(self, one.name) for one in fields(PlayErrors)})

    def row(self) -> dict[str, Any]:
        """Its columns in a table of many runs. The regret is that of the learned play."""
        return {
            "converged": self.converged,
            "truthful": self.truthful,
            "learned_play": self.verdict,
            **{f"regret_{name}": value for name, value in vars(self.regret).items()},
            "truthful_play": self.truthful_play.verdict,
            **self.outcomes.row(),
            **vars(self.errors),
            "steps": self.steps,
            **({"labels": self.labels.ending} if self.labels else {}),
        }
