"""The verdict on a play: from each agent's gains to one result."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
import torch

from cope_abm.audit.budget import QUICK, Budget
from cope_abm.audit.response import Free
from cope_abm.audit.result import AuditResult, Gain, Regret, Verdict
from cope_abm.audit.sample import Sample, responding
from cope_abm.audit.search import Gains, Search
from cope_abm.audit.ties import find_tie
from cope_abm.audit.words import describe_deviation, describe_tie
from cope_abm.market import Bidder
from cope_abm.market.even_lots import even_lots

__all__ = ["QUICK", "Budget", "audit_play", "gain_from_bids", "gain_map"]

MEAN_SES, TYPE_SES = 3, 5  # standard errors that confirm a gain; more where many types are tried
PROMISES = {
    "bid": Free.BID,
    "participation": Free.PARTICIPATION,
    "effort": Free.EFFORT,
    "report": Free.REPORT,
}
MAP_SIZE = 41  # types and bids on the map of gains
FOR_WORDS = ["ranking", "gain_from_bid", "hired", "present_declined", "present_effort"]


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
) -> AuditResult:
    """Audit the strategies of `agents` against everyone else's present play.

    `tolerance` is a share of the stake, which is at least `least_stake`. If the agents are
    `truthful`, the result also says which promise breaks, and whether bids are tied.
    """
    searches, found = [], []
    for agent in agents:
        searches.append(Search(agent, tolerance, budget, rng, least_stake))
        found.append(searches[-1].gains())
        advance()
    market = agents[0].model
    shares = np.array([float(market.seats([agent]).sum()) for agent in agents])
    shares /= shares.sum()
    order: list[Verdict] = ["manipulable", "inconclusive", "no-gain-found"]
    verdict = min(map(_verdict, found), key=order.index)
    overall = _pooled(found, shares)
    table, law = overall.table, market.game.bid_range
    worst = _worst_type(table, verdict)
    # Among like types the one measured may fall below the mean by chance, but the worst cannot.
    highest = max((float(worst["regret"]), float(worst["regret_se"])), (overall.mean, overall.se))
    stands_out = worst["regret"] > MEAN_SES * worst["regret_se"] and worst["regret"] > 0

    promises, tie, judges_bids = {}, None, truthful and market.game.mechanism.takes_bids
    if truthful and verdict == "manipulable":
        promises = _each_alone(searches, shares)
    if judges_bids:
        ties = (find_tie(s.agent, s.responder, rng) for s in searches)
        tie = next(filter(None, ties), None)
    return AuditResult(
        verdict=verdict,
        regret=Regret(overall.mean, overall.se, *highest),
        tolerance=overall.tolerance,
        payoff=float(table["weight"] @ table["payoff"]),
        best_deviation=describe_deviation(worst, law.high - law.low) if stands_out else None,
        by_type=table.drop(columns=FOR_WORDS),
        stake=overall.tolerance / tolerance,
        search_failed=any(map(_failed, found)),
        scope=searches[0].searched(found[0].markets),
        promises=promises,
        strict=tie is None if judges_bids else None,
        ties=describe_tie(tie, law.high - law.low) if tie and verdict != "manipulable" else None,
    )


@even_lots()
def gain_from_bids(agent: Bidder, tolerance: float, rng: np.random.Generator) -> Verdict:
    """The verdict on the truthful agent's bid alone, with best responses after every bid."""
    search = Search(agent, tolerance, Budget(strata=32, replicates=8), rng)
    gains = search.gains(over=responding(search.present.bids, search.responder, Free.ALL))
    return _verdict(gains)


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


def _confirmed(table: pd.DataFrame) -> pd.Series:
    return table["regret"] - TYPE_SES * table["regret_se"] > table["tolerance"]


def _failed(gains: Gains) -> bool:
    """Whether what the search took for the best play loses: then it could have missed a gain."""
    table = gains.table
    loses = table["regret"] + TYPE_SES * table["regret_se"] < -table["tolerance"]
    return bool(loses.any() or gains.mean + gains.se < -gains.tolerance)


def _verdict(gains: Gains) -> Verdict:
    table, allowed = gains.table, gains.tolerance
    if gains.mean - MEAN_SES * gains.se > allowed or _confirmed(table).any():
        return "manipulable"
    within = gains.mean + MEAN_SES * gains.se <= allowed
    if within and (table["regret"] <= table["tolerance"]).all() and not _failed(gains):
        return "no-gain-found"
    return "inconclusive"


def _pooled(found: Sequence[Gains], shares: np.ndarray) -> Gains:
    tables = [
        g.table.assign(weight=g.table["weight"] * s) for g, s in zip(found, shares, strict=True)
    ]
    se = float(np.linalg.norm(shares * [gains.se for gains in found]))
    tolerance = float(shares @ [gains.tolerance for gains in found])
    return Gains(pd.concat(tables, ignore_index=True), se, tolerance, found[0].markets)


def _worst_type(table: pd.DataFrame, verdict: Verdict) -> pd.Series:
    """The type that gained most in the ranking sample, among those with a confirmed gain if any."""
    confirmed = table[_confirmed(table)]
    rows = confirmed if verdict == "manipulable" and len(confirmed) else table
    return rows.loc[rows["ranking"].idxmax()]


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
            breaks = "manipulable" in map(_verdict, found)
            overall = _pooled(found, shares)
            promises[name] = Gain(overall.mean, overall.se, breaks)
    return promises
