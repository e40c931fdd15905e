"""The search for each type's best joint deviation, and the verdict on it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from cope_abm.audit.plays import Sample
from cope_abm.audit.result import AuditResult, Regret, Verdict, describe
from cope_abm.economy import Power
from cope_abm.economy.numerics import tensor
from cope_abm.market import Bidder
from cope_abm.market.draws import spread, uniform

ONE_TYPE = 10  # a single type may gain this many times the tolerance on the mean
MEAN_SES, TYPE_SES = 3, 5  # standard errors that confirm a gain; more where many types are tried


@dataclass(frozen=True)
class Budget:
    strata: int = 128  # of types, with two drawn from each
    bids: int = 96  # on the global grid
    zooms: int = 3
    markets: int = 192  # for the grid, and in each replicate
    replicates: int = 16

    def scaled(self, effort: float) -> "Budget":
        return replace(self, markets=max(16, round(self.markets * effort)))

    def suited_to(self, agent: Bidder) -> "Budget":
        """A smaller search where every best response takes a search of its own."""
        payoff = agent.payoff
        if payoff.closed_form:
            if isinstance(agent.game.economy.cost, Power):
                return self
            return replace(self.scaled(0.5), strata=max(8, self.strata // 3))
        markets = max(16, self.markets // (8 if payoff.symmetric else 16))
        return replace(self, strata=max(8, self.strata // 5), bids=self.bids // 3, markets=markets)


QUICK = Budget(strata=12, bids=24, zooms=1, markets=64, replicates=2)


def audit_play(
    agents: Sequence[Bidder],
    tolerance: float,
    rng: np.random.Generator,
    budget: Budget = Budget(),
    advance: Callable[[], None] = lambda: None,
) -> AuditResult:
    """Audit the strategies of `agents` against everyone else's present play.

    `tolerance` is a share of the stake: what an agent is paid on average in truthful play.
    """
    tables, errors, verdicts = [], [], []
    for agent in agents:
        table, error = _audit_one(agent, budget.suited_to(agent), rng)
        stake = max(table["weight"] @ table["stake"], agent.game.units.cost)
        table["tolerance"] = tolerance * ONE_TYPE * table["stake"].clip(lower=stake)
        verdicts.append(_verdict(table, error, tolerance * stake))
        tables.append(table.assign(mean_tolerance=tolerance * stake))
        errors.append(error)
        advance()
    market = agents[0].model
    shares = np.array([float(market.seats([agent]).sum()) for agent in agents])
    shares /= shares.sum()
    table = pd.concat(
        [t.assign(weight=t["weight"] * share) for t, share in zip(tables, shares, strict=True)],
        ignore_index=True,
    )
    # The worst type is chosen on one sample and measured on another: no winner's curse.
    worst = table.loc[table["expected_regret"].idxmax()]
    mean = max(float(table["weight"] @ table["regret"]), 0.0)
    regret = Regret(
        mean=mean,
        mean_se=float(np.linalg.norm(shares * errors)),
        max=max(float(worst["regret"]), mean),
        max_se=float(worst["regret_se"]),
    )
    order: list[Verdict] = ["manipulable", "inconclusive", "no-gain-found"]
    law = market.game.bid_range
    found = worst["regret"] > 1e-4 * worst["tolerance"]
    return AuditResult(
        verdict=min(verdicts, key=order.index),
        regret=regret,
        tolerance=float(table["weight"] @ table["mean_tolerance"]),
        payoff=float(table["weight"] @ table["payoff"]),
        best_deviation=describe(worst, law.high - law.low) if found else None,
        by_type=table.drop(columns=["expected_regret", "gain_at_own_bid", "mean_tolerance"]),
    )


def gain_map(agent: Bidder, rng: np.random.Generator) -> pd.DataFrame:
    """The gain over present play for a grid of types and bids, with the best response after."""
    size = 41 if agent.payoff.closed_form else 21
    positions = torch.linspace(0, 1, size, dtype=torch.float64)
    types = agent.group.types.at(positions.clamp(0.002, 0.998))
    bids = agent.game.bid_range.at(positions)
    sample = Sample.draw(agent, 2 * Budget().suited_to(agent).markets, rng)
    gains = sample.searched_values(types, bids[:, None]) - sample.present(types)
    grid = torch.cartesian_prod(bids, types).numpy()
    return pd.DataFrame({"type": grid[:, 1], "bid": grid[:, 0], "gain": gains.flatten().numpy()})


def _verdict(table: pd.DataFrame, error: float, tolerance: float) -> Verdict:
    mean, excess = table["weight"] @ table["regret"], table["regret"] - table["tolerance"]
    if mean - MEAN_SES * error > tolerance or (excess > TYPE_SES * table["regret_se"]).any():
        return "manipulable"
    if mean + MEAN_SES * error <= tolerance and (excess <= 0).all():
        return "no-gain-found"
    return "inconclusive"


def _audit_one(
    agent: Bidder, budget: Budget, rng: np.random.Generator
) -> tuple[pd.DataFrame, float]:
    """A row for each sampled type, and the standard error of the mean regret."""
    edges = torch.linspace(0, 1, budget.strata + 1, dtype=torch.float64)
    edges[1:-1] = spread(edges[1:-1], 2e-3 / agent.game.economy.agents, 1 - 2e-3)
    quantiles = edges[:-1, None] + edges.diff()[:, None] * uniform(rng, budget.strata, 2)
    types = agent.group.types.ppf(quantiles.sort().values.flatten())
    weights = edges.diff().repeat_interleave(2) / 2
    present = agent.placed_bids(types[:, None])[:, 0]

    candidates = present[None]
    if agent.game.mechanism.takes_bids:
        candidates = _search_bids(agent, types, present, budget, rng)
    trials = [
        Sample.draw(agent, 2 * budget.markets, rng) for _ in range(budget.replicates // 8 or 1)
    ]
    rated = torch.stack([s.searched_values(types, candidates) - s.present(types) for s in trials])
    expected, choice = rated.mean(0).max(0)
    bids = candidates.gather(0, choice[None])[0]
    deviates = expected > 1e-9 * agent.game.units.cost  # else the present play is best, to rounding

    fresh = [Sample.draw(agent, budget.markets, rng) for _ in range(budget.replicates)]
    payoffs = torch.stack([sample.present(types) for sample in fresh])
    plays = [sample.deviation(types, bids) for sample in fresh]
    gains = (torch.stack([play["value"] for play in plays]) - payoffs) * deviates
    play = {name: torch.stack([p[name] for p in plays]).mean(0) for name in plays[0]}
    regret, accepted = gains.mean(0), play["accepted"]

    between_types = ((weights * regret).view(-1, 2).diff() ** 2).sum()
    error = ((gains @ weights).var() / budget.replicates + between_types).sqrt()
    no_bid = 1.0 if agent.game.mechanism.takes_bids else torch.nan
    columns = {
        "type": types,
        "weight": weights,
        "payoff": payoffs.mean(0),
        "regret": regret,
        "regret_se": gains.std(0) / budget.replicates**0.5,
        "expected_regret": expected,
        "gain_at_own_bid": rated.mean(0)[0],
        "bid": present * no_bid,
        "best_bid": bids * no_bid,
        "declined": (1 - accepted / play["hired"]).nan_to_num(0.0),
        "effort": play["effort"] / accepted,
        "requested_effort": play["requested"] / accepted,
        "report_offset": play.get("offset", tensor(0.0)) / accepted,
        "report_slope": play.get("slope", tensor(0.0)) / accepted,
        "stake": trials[0].stake(types),
    }
    table = pd.DataFrame({"group": agent.label, **{k: v.numpy() for k, v in columns.items()}})
    return table, float(error)


def _search_bids(
    agent: Bidder, types: Tensor, present: Tensor, budget: Budget, rng: np.random.Generator
) -> Tensor:
    """Candidate bids [candidates, types]: the present one, a global search, and a local one."""
    law = agent.game.bid_range
    grid = spread(torch.linspace(0, 1, budget.bids - 2, dtype=torch.float64), 1e-5, 1 - 1e-3)
    grid = law.at(torch.cat([tensor([0.0]), grid, tensor([1.0])]))
    index = Sample.draw(agent, budget.markets, rng).searched_values(types, grid[:, None]).argmax(0)
    low, high = grid[(index - 2).clamp(min=0)], grid[(index + 2).clamp(max=len(grid) - 1)]

    candidates, steps = (
        [present, grid[index]],
        torch.linspace(0, 1, 7, dtype=torch.float64)[:, None],
    )
    for _ in range(budget.zooms):
        trials = law.at(law.position(low + (high - low) * steps))
        sample = Sample.draw(agent, 2 * budget.markets, rng)
        index = sample.searched_values(types, trials).argmax(0, keepdim=True)
        low, best, high = (trials.gather(0, (index + k).clamp(0, 6))[0] for k in (-1, 0, 1))
        candidates.append(best)
    # A small gain beside the present bid can drown in the grid's noise, so it gets its own tries.
    position = law.position(present)
    reach = position * (1 - position) + 1e-3
    sizes = (0.01, 0.04, 0.15)[-budget.zooms :]
    nearby = [law.at(position + sign * size * reach) for size in sizes for sign in (-1, 1)]
    return torch.stack([*candidates, agent.game.truthful_bids(types), *nearby])
