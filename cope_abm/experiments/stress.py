"""The stress lab: each deviator in turn against a truthful crowd."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
from scipy import stats

from cope_abm.audit.deviator import compare
from cope_abm.audit.regret import gain_map
from cope_abm.audit.result import AuditResult
from cope_abm.errors import require
from cope_abm.experiments.audit import audit_agents
from cope_abm.experiments.training import attempt_length, train
from cope_abm.files.tables import to_csv
from cope_abm.files.text import write_atomically
from cope_abm.market import Bidder, Group, Market
from cope_abm.market.draws import reproducible, stream
from cope_abm.market.tally import Tally, hired_if_truthful
from cope_abm.output import study_figures
from cope_abm.output.checkpoint import History
from cope_abm.output.figures import save
from cope_abm.output.folder import claim, write_json
from cope_abm.output.progress import progress
from cope_abm.output.tensorboard_log import log_curves, open_board
from cope_abm.scenario import catalog
from cope_abm.scenario.assembly import Setup, as_kind, make_group
from cope_abm.scenario.spec import Part, Population

REPLICATES = 32
CURVE_TRIALS = 8192
CONFIRMING_SES = 3.5


@dataclass(frozen=True)
class StressResult:
    """`table` ranks the deviators by gain. `audit` is of truthful play in the deviator's seat."""

    table: pd.DataFrame
    audit: AuditResult
    folder: Path
    skipped: dict[str, str] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()

    def to_dict(self) -> dict[str, Any]:
        table = self.table.astype(object)
        return {
            "deviators": table.where(table.notna(), None).to_dict("index"),
            "skipped": self.skipped,
            "audit": self.audit.to_dict(),
            "folder": str(self.folder),
            "warnings": list(self.warnings),
        }


class StressLab:
    """Seats the deviators first, so that a bad one is refused before any work starts."""

    def __init__(self, setup: Setup, deviators: Sequence[Part]) -> None:
        self.setup, self.spec = setup, setup.spec
        self.truthful = setup.market([as_kind(group, Bidder) for group in setup.groups])
        self.deviators: dict[str, Bidder] = {}
        self.skipped: dict[str, str] = {}
        for number, part in enumerate(deviators):
            name = catalog.short_name(part)
            self._seat(f"{name}.{number}" if name in self.deviators else name, part)
        reasons = "; ".join(f"{name} {why}" for name, why in self.skipped.items())
        require(self.deviators, f"there is no deviator to run. {reasons}".strip())

    def run(self, folder: Path) -> StressResult:
        spec, seat = self.spec, self.truthful.leaders[0]
        with claim(folder, spec, resume=False), reproducible(spec.seed):
            audit = audit_agents(self.setup, [seat], spec.audit.tolerance)
            rows = {name: self._attack(name, folder, audit) for name in self.deviators}
            table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("deviator")
            table = table.sort_values("gain", ascending=False)
            result = StressResult(table, audit, folder, self.skipped, self.setup.warnings())
            gains = gain_map(seat, stream(spec.seed, "gain map"))
            write_atomically(folder / "stress.csv", to_csv(table.reset_index()))
            write_atomically(folder / "gain_map.csv", to_csv(gains))
            drawn = {
                "ranking": study_figures.ranking(table),
                "gain_map": study_figures.gain_map(gains, self.setup.game.mechanism.takes_bids),
            }
            with open_board(folder) as writer:
                for name, figure in drawn.items():
                    writer.add_image(name, save(figure, folder / f"{name}.png"), dataformats="HWC")
            write_json(folder / "stress.json", result.to_dict())
        return result

    def _seat(self, name: str, part: Part) -> None:
        """The deviator takes the place, type law and risk aversion of the first group's agents."""
        game, first = self.setup.game, self.setup.groups[0]
        entry = Population(agent=part, policies=self.spec.population[0].policies)
        group = make_group(self.spec, entry, game.economy, name, 0)
        group = replace(group, types=first.types, risk_aversion=first.risk_aversion, shared=True)
        people = Market(game, []).create(group).people
        if people > first.count:
            self.skipped[name] = f"needs {people} agents of one group, and there are {first.count}"
            return
        crowd: list[Group] = list(self.truthful.groups)
        crowd[0] = replace(crowd[0], count=first.count - people)
        self.deviators[name] = self.setup.market([replace(group, count=people), *crowd]).leaders[0]

    def _attack(self, name: str, folder: Path, audit: AuditResult) -> dict[str, Any]:
        agent, spec = self.deviators[name], self.spec
        curves = (
            self._train(agent, folder / re.sub(r"[^\w.-]", "_", name)) if agent.learns else None
        )
        with progress(f"Measuring {name}", 1):
            rng = partial(stream, spec.seed, "stress")
            found, conduct = compare(agent, self.truthful, spec.stress.trials, rng, REPLICATES)
        gain, error = found.loc["gain"]
        margin = stats.t.ppf(0.975, REPLICATES - 1) * error
        clear = abs(gain) - CONFIRMING_SES * error > audit.tolerance
        stake = audit.tolerance / spec.audit.tolerance
        return {
            "gain": gain,
            "gain_se": error,
            "gain_low": gain - margin,
            "gain_high": gain + margin,
            "verdict": "no-gain-found" if not clear else "gains" if gain > 0 else "loses",
            "principal_loss": found.at["principal_loss", "mean"],
            "principal_loss_se": found.at["principal_loss", "se"],
            "payoff": found.at["payoff", "mean"],
            "truthful_payoff": found.at["truthful_payoff", "mean"],
            "outside_promise": self._outside_promise(agent),
            "single": agent.names == 1,
            "description": conduct,
            "rounds_trained": None if curves is None else int(curves["step"].iloc[-1]),
            "rounds_needed": None if agent.names > 1 else _rounds_needed(curves, audit, stake),
        }

    def _train(self, agent: Bidder, folder: Path) -> pd.DataFrame:
        market, seed, history = agent.model, self.spec.seed, History()
        trials = min(CURVE_TRIALS, max(256, 16 * CURVE_TRIALS // self.spec.agents))

        def watch() -> None:
            found, _ = compare(agent, self.truthful, trials, partial(stream, seed, "watch"), 1)
            tally = Tally(market.seats([agent]))
            tally.add(market.round, hired_if_truthful(market.round))
            row = {"step": history.step, "gain": found.at["gain", "mean"], **tally.results()}
            history.curves.append({key: value for key, value in row.items() if value is not None})
            log_curves(writer, history.curves[-1])

        with open_board(folder) as writer:
            watch()
            length = attempt_length(market, self.spec.training.steps)
            train(market, seed, length, history, watch, f"Training {agent.group.name}")
        curves = pd.DataFrame(history.curves)
        write_atomically(folder / "curves.csv", to_csv(curves))
        return curves

    def _outside_promise(self, agent: Bidder) -> str | None:
        """Which of the paper's assumptions the attack or the scenario breaks."""
        game = self.setup.game
        broken = {
            "collusion": agent.people > 1,
            "false names": agent.names > agent.people,
            "risk aversion": agent.group.risk_aversion > 0,
            "limited liability": game.payment_floor is not None,
            "wrong belief": game.mechanism.economy is not game.economy,
            "unlike groups": any(g.types is not game.economy.types for g in self.setup.groups),
        }
        return ", ".join(name for name, is_broken in broken.items() if is_broken) or None


def _rounds_needed(curves: pd.DataFrame | None, audit: AuditResult, stake: float) -> int | None:
    """The step from which the gain stays near the audit's: within 10% of it, or 5% of the stake."""
    if curves is None:
        return None
    enough = audit.regret.mean - max(0.1 * audit.regret.mean, 0.05 * stake)
    stays = (curves["gain"] >= enough)[::-1].cummin()[::-1]
    return int(curves["step"][stays].iloc[0]) if stays.any() else None
