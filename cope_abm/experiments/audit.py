"""The audit of a scenario, with no training."""

from collections.abc import Sequence
from dataclasses import replace

from cope_abm.audit.regret import Budget, audit_play, gain_from_bids
from cope_abm.audit.result import AuditResult
from cope_abm.market import Bidder
from cope_abm.market.draws import reproducible, stream
from cope_abm.output.progress import progress
from cope_abm.scenario.assembly import Setup

FEWEST_STRATA = 24  # for each of several agents
LOOKS = {"Auditing": 1, "Too close to call; auditing more finely": 6}  # times the budget


def audit_agents(
    setup: Setup,
    agents: Sequence[Bidder],
    tolerance: float,
    purpose: str = "audit",
    *,
    truthful: bool = False,
) -> AuditResult:
    """The audit of the present play of `agents`, with a second look if the first cannot tell."""
    spec, budget = setup.spec, Budget().scaled(setup.spec.audit.effort)
    if len(agents) > 1:  # their errors average out in the mean
        budget = replace(budget, strata=max(FEWEST_STRATA, budget.strata // len(agents)))
    rng = stream(spec.seed, purpose)
    for task, factor in LOOKS.items():
        with reproducible(spec.seed), progress(task, len(agents)) as advance:
            scaled = budget.scaled(factor)
            result = audit_play(agents, tolerance, rng, scaled, advance, truthful=truthful)
        if result.verdict != "inconclusive":
            break
    return result


def audit_truthful(setup: Setup) -> AuditResult:
    """The audit of truthful play. Agents that follow a fixed rule keep it."""
    result = audit_agents(setup, truthful_agents(setup), setup.spec.audit.tolerance, truthful=True)
    return replace(result, warnings=setup.warnings())


def bids_are_truthful(setup: Setup) -> bool:
    """A quick check that no type gains by its bid, to the tolerance at which training stops."""
    spec = setup.spec
    with reproducible(spec.seed):
        return not setup.game.mechanism.takes_bids or all(
            gain_from_bids(agent, spec.training.tolerance, stream(spec.seed, "bids"))
            == "no-gain-found"
            for agent in truthful_agents(setup)
        )


def truthful_agents(setup: Setup) -> list[Bidder]:
    market = setup.market(setup.recast(Bidder))
    return [leader for leader in market.leaders if type(leader) is Bidder]
