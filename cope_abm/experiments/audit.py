"""The audit of a scenario, with no training."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import pandas as pd

from cope_abm.audit.budget import Budget
from cope_abm.audit.exploitability import audit_play, gain_map, judge_bids
from cope_abm.audit.findings import Findings
from cope_abm.audit.stakes import mean_net_stake
from cope_abm.experiments.audit_result import AuditResult
from cope_abm.files.ours import write_ours
from cope_abm.files.tables import to_csv
from cope_abm.market import Bidder
from cope_abm.market.evaluators import pays_by_others
from cope_abm.output.folder import claim
from cope_abm.output.formats import RESULT_FILES, write_json
from cope_abm.output.page import write_page
from cope_abm.output.scenario_words import with_market
from cope_abm.runtime.generators import reproducible, stream
from cope_abm.runtime.progress import progress
from cope_abm.scenario.assembly import Setup, as_kind

FEWEST_STRATA = 24  # for each of several agents
LOOKS = {"Auditing": 1, "Too close to call; auditing more finely": 4}  # times the budget
# The rungs of a last look that plays out whole markets. Higher ones would take up to an hour, and
# learners, who end near the tolerance, would nearly always climb them.
AFFORDABLE = range(2)


def audit_agents(
    setup: Setup,
    agents: Sequence[Bidder],
    tolerance: float,
    purpose: str = "audit",
    *,
    truthful: bool = False,
) -> Findings:
    """The audit of the present play of `agents`, with a second look if the first cannot tell."""
    spec, budget = setup.spec, Budget().scaled(setup.spec.audit.effort)
    if len(agents) > 1:  # their errors average out in the mean
        budget = replace(budget, strata=max(FEWEST_STRATA, budget.strata // len(agents)))
    rng, stake = stream(spec.seed, purpose), 0.0 if truthful else _truthful_stake(setup)
    # Learners who are paid by each other take minutes to audit more finely.
    slow = any(agent.learns for agent in agents) and pays_by_others(setup.game)
    for task, finer in LOOKS.items():
        last = slow or finer == max(LOOKS.values())
        if last and agents[0].payoff.evaluator.needs_others:
            budget = replace(budget, rungs=AFFORDABLE)
        with reproducible(spec.seed), progress(task, len(agents)) as advance:
            given = agents, tolerance, rng, budget, advance
            result = audit_play(
                *given, truthful=truthful, least_stake=stake, finer=finer, last=last
            )
        if last or not result.calls_for_a_finer_look:
            break
    return result


def findings_on_truthful_play(setup: Setup) -> Findings:
    """Agents that follow a fixed rule keep it, and all others play truthfully."""
    found = audit_agents(setup, truthful_agents(setup), setup.spec.audit.tolerance, truthful=True)
    return replace(found, rules_set_aside=setup.all_fixed)


def audit_truthful(setup: Setup, out: Path | None = None) -> AuditResult:
    """The audit of truthful play, saved with its map of gains if there is a folder `out`."""
    if out is None:
        return AuditResult.of(findings_on_truthful_play(setup), warnings=setup.warnings())
    with claim(out, setup.spec, resume=False, work="audit"):
        result, gains = audit_truthful(setup), map_of_gains(setup, truthful_agents(setup)[0])
        result = replace(result, gains=gains)
        write_ours(out / "regret.csv", to_csv(result.by_type))
        write_ours(out / "gain_map.csv", to_csv(gains))
        write_page(with_market(result._describe(), setup.spec.data()), out)
        write_json(out / RESULT_FILES["audit"], result.to_dict())  # last: it marks the end
    return result


def map_of_gains(setup: Setup, agent: Bidder) -> pd.DataFrame:
    spec = setup.spec
    with reproducible(spec.seed):
        return gain_map(agent, spec.audit.tolerance, stream(spec.seed, "gain map"))


def objection_to_bids(setup: Setup) -> str | None:
    """What a quick check finds against truthful bids, at the tolerance of training."""
    spec = setup.spec
    with reproducible(spec.seed):
        for agent in truthful_agents(setup) if setup.game.is_free("bid") else ():
            verdict, stable = judge_bids(agent, spec.training.tolerance, stream(spec.seed, "bids"))
            if verdict != "no-gain-found":
                return "truthful bids are no best response"
            if not stable:
                return "truthful bids may be unstable"
    return None


def _truthful_stake(setup: Setup) -> float:
    """The net stake if everyone played truthfully.

    Among rivals whose play has ruined the market, next to nothing would be at stake, and any
    rounding would count as a gain.
    """
    market = setup.market([as_kind(group, Bidder) for group in setup.groups])
    rng = stream(setup.spec.seed, "stake")
    with reproducible(setup.spec.seed):
        total = sum(
            agent.group.count * mean_net_stake(agent.payoff, rng) for agent in market.leaders
        )
    return total / setup.spec.agents


def truthful_agents(setup: Setup) -> list[Bidder]:
    """Whom the audit judges. If all follow fixed rules, nobody would be left: so then, everyone."""
    everyone = [as_kind(group, Bidder) for group in setup.groups]
    market = setup.market(everyone if setup.all_fixed else setup.recast(Bidder))
    return [leader for leader in market.leaders if type(leader) is Bidder]
