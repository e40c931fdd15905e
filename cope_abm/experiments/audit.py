"""The audit of a scenario, with no training."""

from collections.abc import Sequence
from dataclasses import replace

from cope_abm.audit.regret import Budget, audit_play
from cope_abm.audit.result import AuditResult
from cope_abm.market import Bidder
from cope_abm.market.draws import reproducible, stream
from cope_abm.output.progress import progress
from cope_abm.scenario.assembly import Setup


def audit_agents(
    setup: Setup, agents: Sequence[Bidder], tolerance: float, purpose: str = "audit"
) -> AuditResult:
    spec, budget = setup.spec, Budget().scaled(setup.spec.audit.effort)
    if len(agents) > 1:  # their errors average out in the mean
        budget = replace(budget, strata=max(32, budget.strata // len(agents)))
    rng = stream(spec.seed, purpose)
    for task, factor in [("Auditing", 1), ("Too close to call; auditing on more markets", 6)]:
        with reproducible(spec.seed), progress(task, len(agents)) as advance:
            result = audit_play(agents, tolerance, rng, budget.scaled(factor), advance)
        if result.verdict != "inconclusive":
            break
    return result


def audit_truthful(setup: Setup) -> AuditResult:
    market = setup.market(setup.recast(Bidder))
    agents = [leader for leader in market.leaders if type(leader) is Bidder]
    result = audit_agents(setup, agents, setup.spec.audit.tolerance)
    return replace(result, warnings=setup.warnings())
