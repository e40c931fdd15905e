"""The stress lab: each deviator in turn against a truthful crowd."""

import operator
import re
from collections.abc import Callable, Sequence
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from cope_abm.audit.findings import Findings
from cope_abm.economy.significance import critical_t
from cope_abm.errors import require
from cope_abm.experiments.audit import audit_agents, map_of_gains
from cope_abm.experiments.audit_result import AuditResult
from cope_abm.experiments.deviators.attack import Outcome, attack
from cope_abm.experiments.deviators.gain import REPLICATES
from cope_abm.experiments.deviators.stress_result import StressResult
from cope_abm.files.ours import write_ours
from cope_abm.files.tables import to_csv
from cope_abm.market import Bidder, Group, Lineup, Market
from cope_abm.output.folder import claim
from cope_abm.output.formats import RESULT_FILES, write_json
from cope_abm.output.page import write_page
from cope_abm.output.scenario_words import with_market
from cope_abm.output.tensorboard_log import log_image, open_board
from cope_abm.runtime.workers import cores, parallel_map
from cope_abm.scenario import catalog
from cope_abm.scenario.assembly import Setup, as_kind, make_group
from cope_abm.scenario.spec import Part, Population

# A learner within either of these shares has found the audit's gain.
NEAR_THE_GAIN, NEAR_THE_STAKE = 0.1, 0.05
EQUILIBRIUM = {"no-gain-found": True, "manipulable": False}  # by the verdict on a shared play


class StressLab:
    """Seats the deviators first, so that a bad one is refused before any work starts."""

    def __init__(self, setup: Setup, deviators: Sequence[Part]) -> None:
        self.setup, self.spec = setup, setup.spec
        self.crowd = [as_kind(group, Bidder) for group in setup.groups]
        self.deviators: dict[str, Bidder] = {}
        self.skipped: dict[str, str] = {}
        for number, part in enumerate(deviators):
            name = catalog.short_name(part)
            self._admit(f"{name}.{number}" if name in self.deviators else name, part)
        reasons = "; ".join(f"{name} {why}" for name, why in self.skipped.items())
        require(self.deviators, f"there is no deviator to run. {reasons}".strip())

    def run(self, folder: Path) -> StressResult:
        with claim(folder, self.spec, resume=False, work="stress"):
            outcomes, audit, gains = self._work(folder)
            for name, outcome in outcomes.items():
                if self._is_single(name):
                    deviator = f"the deviator '{name}', which {outcome.conduct},"
                    gain, error = outcome.table.loc["gain"]
                    audit = audit.beside(deviator, gain, error, self._margin(error))
            rows = {name: self._row(name, outcome, audit) for name, outcome in outcomes.items()}
            table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("deviator")
            herds = (
                _herd(o, o.audit, rows[name]) | _herds(o) for name, o in outcomes.items() if o.audit
            )
            result = StressResult(
                table=table.sort_values("gain", ascending=False),
                audit=AuditResult.of(audit, gains=gains),
                folder=folder,
                skipped=self.skipped,
                warnings=self.setup.warnings(),
                herd=next(herds, None),
                gains=gains,
            )
            self._save(result, gains)
        return result

    def _admit(self, name: str, part: Part) -> None:
        """The deviator takes the place, type law and risk aversion of the first group's agents."""
        game, first = self.setup.game, self.crowd[0]
        entry = Population(agent=part, policies=self.spec.population[0].policies)
        group = make_group(self.spec, entry, game.economy, name, 0)
        group = replace(group, types=first.types, risk_aversion=first.risk_aversion, shared=True)
        people = Market(Lineup(game, [])).create(group).people
        if people > first.count:
            self.skipped[name] = f"needs {people} agents of one group, and there are {first.count}"
        elif group.kind.in_unison and not game.work_is_free:
            self.skipped[name] = "cannot skip work that is verified or enforced"
        else:
            self.deviators[name] = self.setup.market([replace(group, count=people)]).leaders[0]

    def _work(self, folder: Path) -> tuple[dict[str, Outcome], Findings, pd.DataFrame]:
        """Every attack, the audit and the map of gains, the longest first."""
        setup, first, jobs = self.setup, self.crowd[0], {}
        for name, agent in self.deviators.items():
            crowd = [replace(first, count=first.count - agent.people), *self.crowd[1:]]
            home = folder / re.sub(r"[^\w.-]", "_", name)
            jobs[name] = partial(attack, setup, agent.group, crowd, home)
        length = {name: a.learns * a.patience * a.names**2 for name, a in self.deviators.items()}
        names = sorted(jobs, key=lambda name: -length[name])
        learners = sum(agent.learns for agent in self.deviators.values())
        work: list[Callable[[], Any]] = [jobs[name] for name in names]
        work.insert(learners, partial(_audit_and_map, setup, self.crowd))
        workers = cores() if learners else 1  # fixed rules are done before a worker has started
        done = parallel_map(operator.call, [(job,) for job in work], workers, "Stressing")
        audit, gains = done.pop(learners)
        return {name: done[names.index(name)] for name in self.deviators}, audit, gains

    def _is_single(self, name: str) -> bool:
        agent = self.deviators[name]
        return agent.names == 1 and not agent.group.kind.in_unison

    def _margin(self, error: float) -> float:
        """Half the width of a gain's interval. All deviators' intervals share the one level."""
        return critical_t(REPLICATES, tests=2 * len(self.deviators)) * error

    def _row(self, name: str, outcome: Outcome, audit: Findings) -> dict[str, Any]:
        found, curves, single = outcome.table, outcome.curves, self._is_single(name)
        gain, error = found.loc["gain"]
        margin = self._margin(error)
        return {
            "gain": gain,
            "gain_se": error,
            "gain_low": gain - margin,
            "gain_high": gain + margin,
            "verdict": _verdict(gain - margin, gain + margin, audit.tolerance),
            "principal_loss": found.at["principal_loss", "mean"],
            "principal_loss_se": found.at["principal_loss", "se"],
            "payoff": found.at["payoff", "mean"],
            "truthful_payoff": found.at["truthful_payoff", "mean"],
            "outside_promise": self._outside_promise(self.deviators[name]),
            "single": single,
            "description": outcome.conduct,
            "rounds_trained": None if curves is None else int(curves["step"].iloc[-1]),
            "rounds_needed": _rounds_needed(curves, audit) if single else None,
        }

    def _save(self, result: StressResult, gains: pd.DataFrame) -> None:
        folder = result.folder
        write_ours(folder / "stress.csv", to_csv(result.table.reset_index()))
        write_ours(folder / "gain_map.csv", to_csv(gains))
        write_page(with_market(result._describe(), self.spec.data()), folder)
        with open_board(folder) as board:
            for name in ("ranking", "gain_map"):
                log_image(board, name, (folder / f"{name}.png").read_bytes())
        write_json(folder / RESULT_FILES["stress"], result.to_dict())

    def _outside_promise(self, agent: Bidder) -> str | None:
        """Which of the paper's assumptions the attack or the scenario breaks."""
        game = self.setup.game
        broken = {
            "collusion": agent.people > 1 or agent.group.kind.in_unison,
            "false names": agent.names > agent.people,
            "risk aversion": agent.group.risk_aversion > 0,
            "limited liability": game.payment_floor is not None,
            "wrong belief": game.mechanism.economy is not game.economy,
            "unlike groups": any(g.types is not game.economy.types for g in self.setup.groups),
        }
        return ", ".join(name for name, is_broken in broken.items() if is_broken) or None


def _verdict(low: float, high: float, tolerance: float) -> str:
    """What the interval of a deviator's gain shows."""
    if low > tolerance:
        return "gains"
    if high > tolerance:
        return "inconclusive"
    return "loses" if high < -tolerance else "no-gain-found"


def _audit_and_map(setup: Setup, crowd: list[Group]) -> tuple[Findings, pd.DataFrame]:
    spec, seat = setup.spec, setup.market(crowd).leaders[0]
    audit = audit_agents(setup, [seat], spec.audit.tolerance, truthful=True)
    return audit, map_of_gains(setup, seat)


def _herds(outcome: Outcome) -> dict[str, Any]:
    """On labels: the label that pays the herd most, and how each of them fares."""
    variants = [
        {
            **one.parameters,
            "payoff": one.table.at["payoff", "mean"],
            "equilibrium": EQUILIBRIUM.get(one.audit.verdict),
        }
        for one in outcome.variants
        if one.audit
    ]
    return {"variant": dict(outcome.parameters), "variants": variants} if variants else {}


def _herd(outcome: Outcome, audit: Findings, row: dict[str, Any]) -> dict[str, Any]:
    """Whether the play that everyone shares is an equilibrium, and whether it pays more."""
    equilibrium = EQUILIBRIUM.get(audit.verdict)
    holds = {
        True: "holds against the audit, which finds no gain above its tolerance in leaving it",
        False: "is no equilibrium: one who leaves it gains {0.mean:.2g} on average",
        None: "may or may not be an equilibrium: the audit cannot tell",
    }[equilibrium].format(audit.regret)
    pays = {
        "gains": "more than",
        "loses": "less than",
        "no-gain-found": "no more than",
        "inconclusive": "too noisy to tell from",
    }
    herd = f"The best-paid herd, which {outcome.conduct}," if outcome.variants else "The herd"
    return {
        "equilibrium": equilibrium,
        "pays_more": None if row["verdict"] == "inconclusive" else row["verdict"] == "gains",
        "regret": asdict(audit.regret),
        "explanation": f"{herd} {holds}. It pays each agent {row['payoff']:.3g}, which is "
        f"{pays[row['verdict']]} the {row['truthful_payoff']:.3g} of truthful play.",
    }


def _rounds_needed(curves: pd.DataFrame | None, audit: Findings) -> int | None:
    """The step from which the learner's gain stays near the audit's."""
    if curves is None:
        return None
    best = audit.regret.mean
    enough = best - max(NEAR_THE_GAIN * best, NEAR_THE_STAKE * audit.stake)
    stays = (curves["gain"] >= enough)[::-1].cummin()[::-1]
    return int(curves["step"][stays].iloc[0]) if stays.any() else None
