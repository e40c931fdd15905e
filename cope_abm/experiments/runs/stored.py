"""A finished run, read from its folder."""

import copy
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from cope_abm.errors import InputError, require
from cope_abm.experiments.audit import audit_agents
from cope_abm.experiments.audit_result import AuditResult
from cope_abm.experiments.evaluation.evaluate import evaluate_play
from cope_abm.experiments.evaluation.outcomes import Evaluation
from cope_abm.experiments.runs.description import describe_run
from cope_abm.experiments.runs.play import play_figures, strategy_table
from cope_abm.experiments.runs.summary import SUMMARY, RunSummary
from cope_abm.files.tables import Reader
from cope_abm.market import Market
from cope_abm.output import figures
from cope_abm.output.checkpoint import load_checkpoint
from cope_abm.output.description import Description
from cope_abm.output.formats import SCENARIO, read_json
from cope_abm.output.page import Described
from cope_abm.runtime.generators import reproducible
from cope_abm.runtime.own_code import users_errors
from cope_abm.scenario import catalog
from cope_abm.scenario.assembly import Setup, assemble
from cope_abm.scenario.loading import parts, read_scenario, resolved
from cope_abm.scenario.names import is_path
from cope_abm.scenario.spec import validate


@dataclass(frozen=True)
class Run(Described):
    """The summary and tables of a run, and its learned strategies to play again."""

    folder: Path
    """The run folder."""
    summary: dict[str, Any] = field(repr=False)
    """The content of summary.json, as docs/runs.md describes it."""
    _data: dict[str, Any] = field(repr=False)
    _trusted: bool = field(repr=False)

    @cached_property
    def _result(self) -> RunSummary:
        """The summary as an object. `summary` stays as it was stored, for users' programs."""
        return RunSummary.of(self.summary, self.folder)

    @property
    def converged(self) -> bool | None:
        """Whether the audit finds no better play. None if it cannot tell."""
        return self._result.converged

    @property
    def truthful(self) -> bool | None:
        """Whether truthful play emerged. None if that cannot be judged."""
        return self._result.truthful

    @property
    def settings(self) -> dict[str, Any]:
        """Every key of the run's scenario, with defaults for the keys that its release lacked."""
        data = validate(copy.deepcopy(self._data)).settings()
        for _, kind, part in parts(data):
            if not is_path(part["name"]):
                with suppress(InputError):
                    part.update(catalog.resolve(kind, part))
        return data

    @cached_property
    def strategy(self) -> pd.DataFrame:
        """The learned bids, with the columns group, type and bid."""
        return read_stored_table(self.folder / "strategy.csv", ["group", "type", "bid"])

    @cached_property
    def markets(self) -> pd.DataFrame:
        """Markets played with the learned strategies, with a row for each agent."""
        return read_stored_table(self.folder / "markets.csv")

    @cached_property
    def curves(self) -> pd.DataFrame:
        """The measurements during training, with a row for each measured step."""
        return read_stored_table(self.folder / "curves.csv", ["step"])

    @property
    def figures(self) -> dict[str, Figure]:
        """The figures of the folder as new Matplotlib objects. This plays the strategies again."""
        setup, market = self._restore(None)
        with reproducible(setup.spec.seed):
            drawn = play_figures(
                market, strategy_table(market), setup.spec.seed, self._result.steps
            )
        drawn["learning"] = figures.learning(self.curves)
        if (file := self.folder / "regret.csv").exists():
            mean, tolerance = self._result.regret.mean, self._result.tolerance or 0.0
            drawn["regret"] = figures.regret(read_stored_table(file), mean, tolerance)
        return drawn

    @users_errors("Run.market")
    def market(self, mechanism: Any = None) -> Market:
        """A Mesa model whose agents play what they learned, under this or another mechanism."""
        return self._restore(mechanism)[1]

    @users_errors("Run.evaluate")
    def evaluate(self, mechanism: Any = None) -> Evaluation:
        """The outcomes of the learned strategies, under this or another mechanism."""
        setup, market = self._restore(mechanism)
        return evaluate_play(market, setup.spec.seed, setup.spec.evaluation.trials)

    @users_errors("Run.audit")
    def audit(self, mechanism: Any = None) -> AuditResult:
        """The regret of the learned strategies, under this or another mechanism."""
        setup, market = self._restore(mechanism)
        singles = [leader for leader in market.leaders if leader.names == 1]
        require(singles, "the audit judges single agents, and this run has only teams")
        agents = [agent for agent in singles if agent.learns] or singles
        result = audit_agents(setup, agents, setup.spec.training.tolerance)
        return AuditResult.of(result, learned=True)

    def _describe(self) -> Description:
        return describe_run(self.folder, self._result, self._data)

    def _restore(self, mechanism: Any) -> tuple[Setup, Market]:
        data = {**self._data, "stress": {"deviators": []}}
        for key, _, part in parts(data):
            replaced = key == "mechanism" and mechanism is not None
            require(
                self._trusted or replaced or not is_path(part["name"]),
                f"to play this run, {part['name']} would have to be executed ({key}). "
                "If you trust that file, use load_run(folder, trust_code=True)",
            )
        setup = assemble(resolved(data, {} if mechanism is None else {"mechanism": mechanism}))
        market = setup.market()
        require(
            not (setup.game.mechanism.takes_bids and self.strategy["bid"].isna().all()),
            "these agents trained under a mechanism without bids, so they have learned none",
        )
        require(
            setup.game.mechanism.verifies_work or not self._result.verified_work,
            "these agents trained on verified work, so they have learned no effort or report",
        )
        load_checkpoint(self.folder, market)
        return setup, market


def read_stored_table(path: Path, needed: Sequence[str] = ()) -> pd.DataFrame:
    """A table that a run wrote, with its groups' names as the user gave them."""
    require(path.is_file(), f"{path} is missing")
    try:
        frame = pd.read_csv(path)
    except ValueError as error:
        raise InputError(f"{path} is damaged: {error}") from None
    for column in needed:
        require(column in frame, f"{path} is damaged: it has no column '{column}'")
        numeric = column == "group" or pd.api.types.is_numeric_dtype(frame[column])
        require(numeric, f"{path} is damaged: the column '{column}' does not hold numbers")
    if "group" in frame:
        frame["group"] = Reader().read(path, "run", ["group"]).text("group")
    return frame


def load_run(folder: str | Path, *, trust_code: bool = False) -> Run:
    """Read a finished run. Nothing is executed; playing a user's own parts needs `trust_code`."""
    folder = Path(folder)
    require(folder.exists(), f"{folder} is not a run folder: it does not exist")
    require((folder / SCENARIO).is_file(), f"{folder} is not a run folder: it has no {SCENARIO}")
    for other in sorted({file.name for file in folder.glob("*.json")} - {SUMMARY}):
        require((folder / SUMMARY).is_file(), f"{folder} is not a run folder: it holds {other}")
    require(
        (folder / SUMMARY).is_file(),
        f"{folder} is not finished: it has no {SUMMARY}. Continue it with `run --resume`",
    )
    return Run(folder, read_json(folder / SUMMARY), read_scenario(folder / SCENARIO), trust_code)
