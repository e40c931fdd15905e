"""The audit of a scenario, with no training."""

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path

from cope_abm.audit.regret import Budget, audit_play, gain_from_bids, gain_map
from cope_abm.audit.result import AuditResult
from cope_abm.experiments.views import AuditView
from cope_abm.market import Bidder
from cope_abm.market.draws import reproducible, stream
from cope_abm.output.folder import claim
from cope_abm.output.progress import progress
from cope_abm.scenario.assembly import Setup, as_kind

FEWEST_STRATA = 24  # for each of several agents
STAKE_MARKETS = 2048
LOOKS = {"Auditing": 1, "Too close to call; auditing more finely": 4}  # times the budget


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
    rng, stake = stream(spec.seed, purpose), 0.0 if truthful else _truthful_stake(setup)
    for task, factor in LOOKS.items():
        with reproducible(spec.seed), progress(task, len(agents)) as advance:
            scaled = budget.scaled(factor)
            result = audit_play(
                agents, tolerance, rng, scaled, advance, truthful=truthful, least_stake=stake
            )
        # Learners who are paid by each other take minutes to audit more finely.
        if result.verdict != "inconclusive" or any(
            a.learns and a.payoff.needs_others for a in agents
        ):
            break
    return result


def audit_truthful(setup: Setup, out: Path | None = None) -> AuditView:
    """The audit of truthful play, saved with its map of gains if there is a folder `out`.

    Agents that follow a fixed rule keep it.
    """
    spec, agents = setup.spec, truthful_agents(setup)
    with nullcontext() if out is None else claim(out, spec, resume=False, work="audit"):
        result = audit_agents(setup, agents, spec.audit.tolerance, truthful=True)
        view = AuditView.of(replace(result, warnings=setup.warnings()))
        if out is not None:
            with reproducible(spec.seed):
                gains = gain_map(agents[0], spec.audit.tolerance, stream(spec.seed, "gain map"))
            view = replace(view, gains=gains)
            view.save(out, spec)
    return view


def bids_are_truthful(setup: Setup) -> bool:
    """A quick check that no type gains by its bid, to the tolerance at which training stops."""
    spec = setup.spec
    with reproducible(spec.seed):
        return not setup.game.mechanism.takes_bids or all(
            gain_from_bids(agent, spec.training.tolerance, stream(spec.seed, "bids"))
            == "no-gain-found"
            for agent in truthful_agents(setup)
        )


def _truthful_stake(setup: Setup) -> float:
    """The stake if everyone played truthfully.

    Among rivals whose play has ruined the market, next to nothing would be at stake, and any
    rounding would count as a gain.
    """
    market = setup.market([as_kind(group, Bidder) for group in setup.groups])
    rounds = market.play(STAKE_MARKETS, stream(setup.spec.seed, "stake"))
    stakes = [one.costs.mean() + (one.payments - one.costs).mean().abs() for one in rounds]
    return float(sum(stakes)) / len(stakes)


def truthful_agents(setup: Setup) -> list[Bidder]:
    market = setup.market(setup.recast(Bidder))
    return [leader for leader in market.leaders if type(leader) is Bidder]
