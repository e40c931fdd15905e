"""Forty more rules of known regret, of which half have both bids and payments on the others.

Each of twenty families has a truthful form, and a broken one with a designer's mistake. A family is
a mechanism, written with the public API, beside a function that works out its regret with NumPy and
SciPy. `case(name)` gives a `known_regret.world.Case` for each name in `CASES`.
"""

from functools import cache

from known_regret.world import Case

from fresh_rules import benchmarks, cautious, hiring, no_bids, stand_ins, teams

FAMILIES = {
    "wagering": benchmarks.wagering,
    "relay": benchmarks.relay,
    "consensus-bet": benchmarks.consensus_bet,
    "one-check": benchmarks.one_check,
    "random-partner": stand_ins.random_partner,
    "peer-counts": stand_ins.peer_counts,
    "peer-median": stand_ins.peer_median,
    "typo-filter": stand_ins.typo_filter,
    "team-forecast": teams.team_forecast,
    "shared-quota": teams.shared_quota,
    "duel": teams.duel,
    "hedged-score": cautious.hedged_score,
    "one-is-paid": cautious.one_is_paid,
    "risky-job": cautious.risky_job,
    "two-halves": hiring.two_halves,
    "fixed-budget": hiring.fixed_budget,
    "weighted-draw": hiring.weighted_draw,
    "count-fit": no_bids.count_fit,
    "joint-bonus": no_bids.joint_bonus,
    "outlier-fine": no_bids.outlier_fine,
}
CASES = tuple(f"{family}/{form}" for family in FAMILIES for form in ("truthful", "broken"))


@cache
def case(name):
    seed = CASES.index(name)
    family, form = name.split("/")
    return Case(seed, family, form == "truthful", FAMILIES[family](broken=form == "broken"))
