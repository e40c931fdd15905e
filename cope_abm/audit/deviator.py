"""What one deviator gains among truthful rivals, and what it does."""

import itertools
import math
from collections import defaultdict
from collections.abc import Callable

import numpy as np
import pandas as pd
import torch

from cope_abm.audit.evaluation import summarise
from cope_abm.market import Bidder, Market, Round

Sums = dict[str, float]


def compare(
    deviator: Bidder,
    truthful: Market,
    trials: int,
    rng: Callable[[], np.random.Generator],
    replicates: int,
) -> tuple[pd.DataFrame, str]:
    """Play its market and the truthful one on the same draws, which `rng()` gives afresh.

    The deviator sits first. Returns the mean and standard error of `gain`, `principal_loss`,
    `payoff` and `truthful_payoff`, and its conduct in words.
    """
    sums: Sums = defaultdict(float)

    def measure(played: Round, honest: Round) -> list[dict[str, float]]:
        _observe(deviator, played, honest, sums)
        own, base = played.utilities[:, : deviator.names], honest.utilities[:, : deviator.people]
        loss = honest.outcomes["principal_payoff"] - played.outcomes["principal_payoff"]
        own, base = own.sum(-1), base.sum(-1)
        return played.replicate_means(
            {"gain": own - base, "principal_loss": loss, "payoff": own, "truthful_payoff": base}
        )

    rounds = (market.play(trials, rng(), replicates) for market in (deviator.model, truthful))
    table = summarise(measure(*pair) for pair in zip(*rounds, strict=True))
    return table, _conduct(deviator, sums)


def _observe(agent: Bidder, played: Round, honest: Round, sums: Sums) -> None:
    own = slice(agent.names)
    types, bids, contracts = played.types[:, own], played.bids[:, own], played.contracts[:, own]
    accepted, signal = played.accepted[:, own], agent.signal
    true_bids, fair = agent.game.truthful_bids(types), honest.contracts[:, : agent.people]
    fees = contracts.fee.sum(-1), fair.fee.sum(-1)
    # A lie counts where it changes the deal.
    matters = (fees[0] - fees[1]).abs() > 0.01 * (fees[0].abs() + fees[1].abs())
    order, law = (types + 1e-9 * bids).argsort(stable=True), agent.game.bid_range
    for role, column in [("first", 0), ("last", -1)]:
        theta, bid = (x.gather(1, order[:, column, None])[:, 0] for x in (true_bids, bids))
        for way, lie in [("over", bid - theta), ("under", theta - bid)]:
            rows = matters & (lie > 0.01 * (law.high - law.low))
            sums[f"{role} {way}"] += float(rows.sum())
            sums[f"{role} {way} type"] += float(theta[rows].sum())
            sums[f"{role} {way} bid"] += float(bid[rows].sum())
    estimates = signal.estimate(
        *agent.evidence(played.efforts[:, own], played.observations[:, own])
    )
    asked = (contracts.effort * accepted).sum(-1)
    terms = {
        "involved": (contracts.hired | fair.hired).any(-1),
        "hired": contracts.hired,
        "accepted": accepted,
        "asked": asked > 0,
        # Capped, so that one market with a tiny request does not make the whole mean.
        "exerted": (played.efforts[:, own].sum(-1) / asked)[asked > 0].clamp(max=20),
        "misreport": ((played.reports[:, own] - estimates) / signal.sd) ** 2 * accepted,
        "reported": (played.reports[:, own] - signal.mean) * (estimates - signal.mean) * accepted,
        "estimated": (estimates - signal.mean) ** 2 * accepted,
    }
    for name, values in terms.items():
        sums[name] += float(torch.sum(values))


def _conduct(agent: Bidder, sums: Sums) -> str:
    acts, law = [], agent.game.bid_range
    digits = max(0, 2 - math.floor(math.log10(law.high - law.low)))
    roles = {"first": ""}
    if agent.people > 1:
        roles = {"first": "its cheapest member ", "last": "its costliest member "}
    elif agent.names > 1:
        roles = {"first": "its lowest name ", "last": "its highest name "}
        acts.append(f"uses {agent.names} names")
    for (role, who), way in itertools.product(roles.items(), ("over", "under")):
        count = sums[f"{role} {way}"]
        if agent.game.mechanism.takes_bids and count > 0.03 * sums["involved"]:
            bid, theta = (sums[f"{role} {way} {x}"] / count for x in ("bid", "type"))
            acts.append(f"{who}{way}bids ({bid:.{digits}f} for {theta:.{digits}f} on average)")
    if sums["accepted"] < 0.97 * sums["hired"]:
        acts.append(f"declines {1 - sums['accepted'] / sums['hired']:.0%} of its contracts")
    if sums["asked"] and abs(sums["exerted"] / sums["asked"] - 1) > 0.03:
        acts.append(f"exerts {sums['exerted'] / sums['asked']:.0%} of the requested effort")
    if agent.pools and sums["accepted"]:
        acts.append("pools its observations" if agent.people > 1 else "reuses one observation")
    if sums["accepted"] and (miss := (sums["misreport"] / sums["accepted"]) ** 0.5) > 0.02:
        slope = sums["reported"] / sums["estimated"] if sums["estimated"] else 1.0
        if abs(slope) < 0.01:
            acts.append("reports nothing of what it saw")
        elif abs(slope - 1) > 0.1:
            acts.append(f"reports {slope:.2g} times as far from the prior mean as it believes")
        else:
            acts.append(f"misreports by {miss:.2g} prior sd")
    return "; ".join(acts) or ("plays truthfully" if sums["hired"] else "is never hired")
