"""The verdict on a play: from each agent's gains, and the market's check, to one result."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import torch

from cope_abm.audit.budget import QUICK, Budget
from cope_abm.audit.gains import Gains
from cope_abm.audit.market_check import MarketCheck
from cope_abm.audit.response import Free
from cope_abm.audit.result import AuditResult, Gain, Regret, Verdict
from cope_abm.audit.sample import Sample, responding
from cope_abm.audit.search import Search
from cope_abm.audit.stability import stability_of
from cope_abm.audit.ties import find_tie
from cope_abm.audit.words import describe_deviation, describe_tie
from cope_abm.economy.significance import critical_t
from cope_abm.market import Bidder
from cope_abm.market.even_lots import even_lots

__all__ = ["Budget", "audit_play", "gain_map", "judge_bids", "search_play"]

PROMISES = {
    "bid": Free.BID,
    "participation": Free.PARTICIPATION,
    "effort": Free.EFFORT,
    "report": Free.REPORT,
}
WORST_FIRST: list[Verdict] = ["manipulable", "inconclusive", "no-gain-found"]
MAP_SIZE = 41  # types and bids on the map of gains
NOT_SHOWN = [  # columns that serve only the verdict and its words
    "unseen",
    "ranking",
    "gain_from_bid",
    "unconfirmed",
    "hired",
    "present_declined",
    "present_effort",
]


@even_lots()
def audit_play(
    agents: Sequence[Bidder],
    tolerance: float,
    rng: np.random.Generator,
    budget: Budget,
    advance: Callable[[], None] = lambda: None,
    *,
    truthful: bool = False,
    least_stake: float = 0.0,
    finer: int = 1,
    last: bool = True,
) -> AuditResult:
    """Audit the strategies of `agents` against everyone else's present play.

    `tolerance` is a share of the net stake, which is at least `least_stake`. If the agents are
    `truthful`, the result also says which promise breaks, or else whether bids are tied and whether
    that play is stable. A result that calls for a finer look is spared that unless this is the
    `last` one. The search for gains takes `finer` times the budget.
    """
    checks, searches, found, budget = [], [], [], budget.scaled(finer)
    for agent in agents:
        checks.append(MarketCheck(agent, budget.precision, rng))
        searches.append(Search(checks[-1].agent, tolerance, budget, rng, least_stake, len(agents)))
        found.append(searches[-1].gains())
        advance()
    shares = _shares(agents)
    result = _from_search(searches, found, shares)
    if truthful and result.verdict == "manipulable":
        result = replace(result, promises=_each_alone(searches, shares))
    result = _under_the_market(result, checks, found)
    if truthful and (last or not result.calls_for_a_finer_look):
        return _with_ties_and_stability(result, searches, finer, rng)
    return result


@even_lots()
def search_play(agents: Sequence[Bidder], tolerance: float, rng: np.random.Generator) -> Regret:
    """A quick search's regret, for a learning curve. Nothing checks it, so it gives no verdict."""
    searches = [Search(agent, tolerance, QUICK, rng) for agent in agents]
    return _from_search(searches, [search.gains() for search in searches], _shares(agents)).regret


@even_lots()
def judge_bids(agent: Bidder, tolerance: float, rng: np.random.Generator) -> tuple[Verdict, bool]:
    """The verdict on a truthful bid alone, with best responses after it, and if it is stable."""
    search = Search(agent, tolerance, Budget(strata=32, replicates=8), rng)
    gains = search.gains(over=responding(search.present.bids, search.responder, Free.ALL))
    stability = stability_of(agent, gains.tolerance, search.budget, rng)
    return gains.verdict, bool(stability.stable)


@even_lots()
def gain_map(agent: Bidder, tolerance: float, rng: np.random.Generator) -> pd.DataFrame:
    """The gain over truthful play for a grid of types and bids, with the best response after."""
    search = Search(agent, tolerance, Budget(strata=16, thorough=False), rng)
    positions = torch.linspace(0, 1, MAP_SIZE, dtype=torch.float64)
    types = agent.group.types.at(positions.clamp(0.002, 0.998))
    bids, truthful = agent.game.bid_range.at(positions), agent.placed_bids(types[:, None]).T
    sample = Sample.draw(agent, 2 * search.budget.markets, rng)
    gains = sample.rate(search.responder, Free.ALL, types, bids[:, None])
    gains = gains - sample.rate(search.responder, Free.NOTHING, types, truthful)
    grid = torch.cartesian_prod(bids, types).numpy()
    return pd.DataFrame({"type": grid[:, 1], "bid": grid[:, 0], "gain": gains.flatten().numpy()})


def _shares(agents: Sequence[Bidder]) -> np.ndarray:
    seats = np.array([float(agent.model.seats([agent]).sum()) for agent in agents])
    return seats / seats.sum()


def _from_search(
    searches: Sequence[Search], found: Sequence[Gains], shares: np.ndarray
) -> AuditResult:
    overall, law = Gains.pooled(found, shares), searches[0].agent.game.bid_range
    # The type that gained most in the ranking sample, among those with a confirmed gain if any.
    rows = overall.gainers if len(overall.gainers) else overall.table
    worst = rows.loc[rows["ranking"].idxmax()]
    # Among like types the one measured may fall below the mean by chance, but the worst cannot.
    highest = max((float(worst["regret"]), float(worst["regret_se"])), (overall.mean, overall.se))
    stands_out = worst["regret"] > critical_t(overall.samples) * worst["regret_se"]
    return AuditResult(
        verdict=min((gains.verdict for gains in found), key=WORST_FIRST.index),
        regret=Regret(overall.mean, overall.se, *highest),
        tolerance=overall.tolerance,
        payoff=float(overall.table["weight"] @ overall.table["payoff"]),
        best_deviation=describe_deviation(worst, law.high - law.low) if stands_out else None,
        by_type=overall.table.drop(columns=NOT_SHOWN),
        stake=float(shares @ [search.stake for search in searches]),
        wage=float(shares @ [search.stakes.wage for search in searches]),
        margin=overall.margin,
        unconfirmed=overall.unconfirmed,
        search_failed=any(gains.failed for gains in found),
        scope=searches[0].searched(found[0].samples),
    )


def _under_the_market(
    result: AuditResult, checks: Sequence[MarketCheck], found: Sequence[Gains]
) -> AuditResult:
    """What the search found stands only as far as the plain market bears it out."""
    evaluators = dict.fromkeys(check.agent.payoff.evaluator.name for check in checks)
    result = replace(
        result,
        evaluator=", and ".join(evaluators),
        plain_deviations=len(checks[0].plays) - 1,
        mispredicted=tuple(dict.fromkeys(doubt for check in checks for doubt in check.doubts)),
        trusted=all(check.trusted for check in checks),
    )
    if not result.trusted:
        result = replace(result, verdict="inconclusive", promises={})
    for check, gains in zip(checks, found, strict=True):
        known = gains.mean + gains.margin if result.verdict == "manipulable" else 0.0
        if gain := check.gain_above(max(gains.tolerance, known)):
            deviator = f"an agent that {gain.play}"
            result = result.beside(deviator, gain.mean, gain.se, gain.margin)
    return result


def _with_ties_and_stability(
    result: AuditResult, searches: Sequence[Search], finer: int, rng: np.random.Generator
) -> AuditResult:
    game = searches[0].agent.game
    if game.mechanism.takes_bids:
        tie = next(filter(None, (find_tie(s.agent, s.responder, rng) for s in searches)), None)
        span = game.bid_range.high - game.bid_range.low
        words = describe_tie(tie, span) if tie and result.verdict != "manipulable" else None
        result = replace(result, strict=tie is None, ties=words)
    if result.verdict == "manipulable":
        return result
    found = [
        stability_of(s.agent, result.tolerance, s.budget.scaled(1 / finer), rng) for s in searches
    ]
    return replace(result, stability=max(found, key=lambda stability: stability.multiplier))


def _each_alone(searches: Sequence[Search], shares: np.ndarray) -> dict[str, Gain]:
    """The gain from breaking each promise that the mechanism makes, and keeping the others."""
    mechanism, promises = searches[0].agent.game.mechanism, {}
    made = {
        "bid": mechanism.takes_bids,
        "participation": True,
        "effort": not mechanism.verifies_work,
        "report": not mechanism.verifies_work,
    }
    for name, free in PROMISES.items():
        if made[name]:
            found = [search.gains(free) for search in searches]
            breaks = any(gains.verdict == "manipulable" for gains in found)
            overall = Gains.pooled(found, shares)
            promises[name] = Gain(overall.mean, overall.se, breaks)
    return promises
