"""A finished run, read from its folder."""

from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from cope_abm.audit.evaluation import Evaluation
from cope_abm.audit.result import AuditResult
from cope_abm.errors import require
from cope_abm.experiments.audit import audit_agents
from cope_abm.experiments.evaluate import evaluate_play
from cope_abm.experiments.run import SUMMARY
from cope_abm.files.tables import read_table
from cope_abm.output.checkpoint import load_checkpoint
from cope_abm.output.folder import SCENARIO, read_json
from cope_abm.scenario import catalog
from cope_abm.scenario.assembly import Setup, assemble
from cope_abm.scenario.loading import parts, read_scenario, resolved

if TYPE_CHECKING:
    from cope_abm.market import Market


@dataclass(frozen=True)
class Run:
    """The summary and tables of a run, and its learned strategies to play again."""

    folder: Path
    summary: dict[str, Any] = field(repr=False)
    _data: dict[str, Any] = field(repr=False)
    _trusted: bool = field(repr=False)

    @property
    def converged(self) -> bool | None:
        return self.summary["converged"]

    @property
    def truthful(self) -> bool | None:
        return self.summary["truthful"]

    @cached_property
    def strategy(self) -> pd.DataFrame:
        return self._table("strategy.csv")

    @cached_property
    def markets(self) -> pd.DataFrame:
        return self._table("markets.csv")

    @cached_property
    def curves(self) -> pd.DataFrame:
        return self._table("curves.csv")

    def market(self, mechanism: Any = None) -> "Market":
        """A Mesa model whose agents play what they learned, under this or another mechanism."""
        return self._restore(mechanism)[1]

    def evaluate(self, mechanism: Any = None) -> Evaluation:
        """The outcomes of the learned strategies, under this or another mechanism."""
        setup, market = self._restore(mechanism)
        return evaluate_play(setup, market, setup.spec.evaluation.trials)

    def audit(self, mechanism: Any = None) -> AuditResult:
        """The regret of the learned strategies, under this or another mechanism."""
        setup, market = self._restore(mechanism)
        singles = [leader for leader in market.leaders if leader.names == 1]
        require(singles, "the audit judges single agents, and this run has only teams")
        agents = [agent for agent in singles if agent.learns] or singles
        return audit_agents(setup, agents, setup.spec.training.tolerance)

    def _restore(self, mechanism: Any) -> tuple[Setup, "Market"]:
        data = {**self._data, "stress": {"deviators": []}}
        for key, _, part in parts(data):
            replaced = key == "mechanism" and mechanism is not None
            require(
                self._trusted or replaced or not catalog.is_path(part["name"]),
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
            setup.game.mechanism.verifies_work or not self.summary["verified_work"],
            "these agents trained on verified work, so they have learned no effort or report",
        )
        load_checkpoint(self.folder, market)
        return setup, market

    def _table(self, name: str) -> pd.DataFrame:
        frame = pd.read_csv(self.folder / name)
        if "group" in frame:
            frame["group"] = read_table(self.folder / name, ["group"]).text("group")
        return frame


def load_run(folder: str | Path, *, trust_code: bool = False) -> Run:
    """Read a finished run. Nothing is executed; playing a user's own parts needs `trust_code`."""
    folder = Path(folder)
    require((folder / SCENARIO).is_file(), f"{folder} is not a run folder: it has no {SCENARIO}")
    require(
        (folder / SUMMARY).is_file(),
        f"{folder} is not finished: it has no {SUMMARY}. Continue it with `run --resume`",
    )
    return Run(folder, read_json(folder / SUMMARY), read_scenario(folder / SCENARIO), trust_code)
