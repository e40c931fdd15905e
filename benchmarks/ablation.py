"""Switches off each of the learner's safeguards in turn, and prints what goes wrong.

A case trains learners and returns their error over its limit, so that a figure above 1 fails.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import Any

import torch
from random_worlds import world
from scipy import optimize, stats
from torch import Tensor

from cope_abm import Contracts, GradientLearner, InputError, Market, Mechanism, Scenario, script
from cope_abm.experiments.deviators.attack import gain_over_truthful
from cope_abm.experiments.training import train
from cope_abm.learning.bidding import global_search_step
from cope_abm.learning.sampling import Batch
from cope_abm.learning.schedule import Step, attempt_length
from cope_abm.learning.settings import Schedule
from cope_abm.market.tally import LIMITS, Tally, hired_if_truthful
from cope_abm.output.checkpoint import History
from cope_abm.runtime.generators import stream
from cope_abm.scenario.training_keys import Training

Changes = dict[str, Any]
"""Other values for some of the learner's `Settings`, or `ADAM` for that learner in its place."""
ADAM: Changes = {"agent": "adam"}
STEPS = Training().steps
OWN_STEPS = ("settling", "needless leaps")  # cases that look inside the default learner

# Each safeguard has the case that needs it, and the changes that switch it off.
WITHOUT: dict[str, tuple[str, Changes]] = {
    # Types whose payoff is nearly flat in the bid follow their own errors.
    "lookahead": ("thin tail", {"lookahead": 0.0}),
    # The kink there biases the cheapest types' bids in an auction.
    "stop at the lowest bid": ("first price 2", {"stop_at_lowest": False}),
    # An auction takes longer to settle.
    "pooled steps": ("settling", {"pooling_span": 1e-3}),
    # When all bid against all, the high-frequency residual feeds on itself.
    "ripple damping": ("first price 3", {"smoothing_share": Schedule(1e-9, 1e-9)}),
    # Cheap types have far to go in log-odds, and freeze on the way.
    "speeding up": ("world 0", {"speed_up": 1.0}),
    # One rare market throws a bid far off.
    "slope cap": ("world 0", {"largest_slope": 1e3}),
    # Too few markets straddle the jump between winning and losing.
    "jump sample": ("first price 3", {"jump_markets": 0.0}),
    # An exploit far from the present bid is missed.
    "leaps": ("bell curve", {"leaps": False}),
    # Leaps go on to the end, and leave the bid function rough.
    "leap margin": ("first price 2", {"leap_margin": Schedule(1e-9, 1e-9)}),
    # Many more types leap out of an equilibrium.
    "leap errors": ("needless leaps", {"leap_errors": 0.0}),
    # The efforts of types near a cost of 0, who do much of the work, are wrong.
    "rare types": ("rare efforts", {"rare_types": 0}),
    # Efforts under far contracts are wrong, and with them the worth of a leap.
    "far contracts": ("far efforts", {"far_share": 0.0}),
    # A type that does not work yet never learns that work would pay.
    "report exploration": ("world 22", {"report_exploration": (0.0, 0.0)}),
    # Reports in a long tail are less exact, and miss their limit under some seeds.
    "wide observations": ("long tail", {"observation_spread": 1.0}),
    # A few contracts decide the fit.
    "weight range": ("risk aversion", {"weight_range": (0.0, math.inf)}),
    # Under a stepped payment, Newton steps become too short to arrive.
    "curvature cap": ("bullseye", {"usual_curvature": math.inf}),
}

CHEAP_TAIL: dict[str, Any] = {
    "seed": 592469,
    "mechanism": "cope-ironed",
    "types": {"name": "exponential", "low": 0, "high": 308, "rate": 0.005999457697022266},
    "signal": {"mean": 1000, "variance": 99.8268783501116},
}


def trained(
    changes: Changes, *base: str, alone: bool = False, steps: int = STEPS, **keys: Any
) -> Market:
    """A market after one attempt at training. `alone` seats one learner among truthful agents."""
    population = [ADAM]
    if changes is not ADAM:
        own = {"settings": replace(GradientLearner.settings, **changes)}
        population = [{"agent": type("Changed", (GradientLearner,), own)}]
    if alone:
        population = [{**population[0], "count": 1}, {"agent": "truthful"}]
    training = {key: value for key, value in changes.items() if key in Training.model_fields}
    scenario = Scenario(*base, population=population, training=training, **keys)
    market = scenario.market()
    length = attempt_length(market, steps)
    train(market, keys.get("seed", 0), length, History(), lambda: None, "Training")
    return market


def errors(market: Market) -> dict[str, float | None]:
    tally = Tally(market.seats([leader for leader in market.leaders if leader.learns]))
    for played in market.play(4096, stream(0, "ablation")):
        tally.add(played, hired_if_truthful(played))
    return vars(tally.results())


def truthful(changes: Changes, **keys: Any) -> float:
    """The errors of play, over the limits within which it counts as truthful."""
    found = errors(trained(changes, **keys))
    return max((found[name] or 0) / limit for name, limit in LIMITS.items())


def rare_efforts(changes: Changes) -> float:
    """The efforts of types around 10⁻⁶ under linear COPE, which must be right to 5%."""
    market = trained(changes, cost="linear")
    types = torch.tensor([[1e-7], [1e-6], [1e-5]], dtype=torch.float64)
    contracts = market.game.contracts(torch.cat([types, types.new_full((3, 4), 0.5)], 1))[:, :1]
    effort = market.leaders[0].exerted_effort(types, contracts)
    return float((effort / contracts.effort - 1).abs().max()) / 0.05


def far_efforts(changes: Changes) -> float:
    """Efforts under the contracts of far bids, by which leaps are judged, to within 10%."""
    market = trained(changes)
    types = torch.tensor([[0.8], [0.01]], dtype=torch.float64)
    bids = torch.cat([types.flip(0), types.new_full((2, 4), 0.5)], 1)
    contracts = market.game.contracts(bids)[:, :1]
    efforts = market.leaders[0].exerted_effort(types, contracts)[:, 0].tolist()
    ratios = (contracts.penalty / types)[:, 0].tolist()  # the best effort solves q·(1 + q)² = K/θ
    best = [optimize.brentq(lambda q, k=k: q * (1 + q) ** 2 - k, 0, 100) for k in ratios]
    return max(abs(effort / wanted - 1) for effort, wanted in zip(efforts, best, strict=True)) / 0.1


def cautious_efforts(changes: Changes, aversion: float = 0.1) -> float:
    """Efforts of agents who mind risk after 30 steps, which must be right to 3%.

    The best effort maximises the certainty equivalent log(1 − 2aK/(1 + q))/2a − θq²/2 + fixed pay.
    """
    (play,) = trained(changes, steps=30, risk_aversion=aversion).play(8, stream(0, "test"))
    terms, best = play.contracts, []
    columns = play.types, terms.penalty, terms.fee + terms.bonus
    efforts = torch.linspace(0, 8, 8001, dtype=torch.float64)
    for theta, penalty, pay in zip(*(column[terms.hired] for column in columns), strict=True):
        scored = (1 - 2 * aversion * penalty / (1 + efforts)).clamp_min(0).log() / (2 * aversion)
        worth = pay + scored - theta * efforts**2 / 2
        best.append(efforts[worth.argmax()] * (worth.max() > 0))
    wanted = torch.stack(best)
    return float((play.efforts[terms.hired] - wanted).abs().sum() / wanted.sum()) / 0.03


def first_price(changes: Changes, agents: int) -> float:
    """The RMS distance from b = θ + (1 − θ)/N, which must be within 0.002."""
    types = torch.linspace(0, 1, 201, dtype=torch.float64)[:, None]
    bids = trained(changes, "first-price", agents=agents).leaders[0].placed_bids(types)
    return float((bids - types - (1 - types) / agents).square().mean().sqrt()) / 0.002


def settling(changes: Changes) -> float:
    """The steps until a first-price auction has settled, over the 110 that fit in a second."""
    learner = trained(changes, "first-price").leaders[0]
    assert isinstance(learner, GradientLearner)
    return learner.rate_schedule.steps / 110


def needless_leaps(changes: Changes, **keys: Any) -> float:
    """The share of types that a search would throw out of an equilibrium, at most one in ten."""
    learner = trained({}, **keys).leaders[0]
    assert isinstance(learner, GradientLearner)
    learner.settings, shares = replace(learner.settings, **changes), []
    for number in range(16):
        batch = Batch(learner, Step(number, 0.0, stream(0, "leaps", number)))
        shares.append(
            global_search_step(learner, learner.bid(batch.collocation_types), batch)[0]
            .double()
            .mean()
        )
    return float(torch.stack(shares).mean()) / 0.1


def exploit(changes: Changes, name: str, regret: float) -> float:
    """What a lone learner misses of the known gain against a broken rule, at most 5%."""
    learner = trained(changes, name, alone=True).leaders[0]
    honest = Scenario(name, population=[{"agent": "truthful"}]).market()
    found, _ = gain_over_truthful(learner, honest, 1 << 16, stream(0, "ablation"))
    return max(1 - found.at["gain", "mean"] / regret, 0.0) / 0.05


class Bullseye(Mechanism):
    """Pays 10 for a report within 0.1 of the truth: a step, and no money in the contract."""

    takes_bids = False

    def contracts(self, bids: Tensor) -> Contracts:
        return Contracts(torch.full_like(bids, 3), 0 * bids, 0 * bids, 0 * bids)

    def payment(self, contracts: Contracts, reports: Tensor, truth: Tensor) -> Tensor:
        return 10.0 * ((reports - truth).abs() < 0.1)


def bullseye(changes: Changes) -> float:
    """Effort within 10% of the best for 10·(2Φ(0.1·√(1 + q)) − 1) − θq, and honest reports."""
    types = {"low": 0.1, "high": 0.2}
    market = trained(changes, mechanism=Bullseye, cost="linear", types=types)
    misses = [(errors(market)["report_error"] or 0) / 0.02]
    for theta in (0.11, 0.15, 0.19):
        best = optimize.brentq(
            lambda q, t=theta: stats.norm.pdf(0.1 * (1 + q) ** 0.5) / (1 + q) ** 0.5 - t, 0, 100
        )
        own = torch.tensor([[theta]], dtype=torch.float64)
        effort = market.leaders[0].exerted_effort(own, market.game.contracts(own))
        misses.append(abs(float(effort) / best - 1) / 0.1)
    return max(misses)


CASES: dict[str, Callable[[Changes], float]] = {
    **{f"world {n}": partial(truthful, **world(n)) for n in (0, 1, 17, 21, 22)},
    "cheap tail": partial(truthful, **CHEAP_TAIL),
    "thin tail": partial(
        truthful, mechanism="cope-ironed", types={"name": "normal", "mean": 0.4, "sd": 0.1}
    ),
    "long tail": lambda changes: max(truthful(changes, signal="poisson", seed=n) for n in range(3)),
    "risk aversion": cautious_efforts,
    "absolute loss": partial(truthful, cost="linear", signal={"loss": "absolute"}),
    "rare efforts": rare_efforts,
    "first price 2": partial(first_price, agents=2),
    "first price 3": partial(first_price, agents=3),
    "settling": settling,
    "needless leaps": partial(needless_leaps, mechanism="first-price", agents=3),
    "far efforts": far_efforts,
    "bell curve": partial(exploit, name="bell-curve", regret=0.09456),
    "face value": partial(exploit, name="face-value", regret=0.01382),
    "bullseye": bullseye,
}


def main(only: list[str] | None = None, adam: bool = False) -> None:
    """--only names a safeguard, and may be repeated. --adam tries that learner on every case."""
    if unknown := set(only or []) - set(WITHOUT):
        raise InputError(f"unknown safeguard '{unknown.pop()}'. Known: {', '.join(WITHOUT)}.")
    if adam:
        print("| Case | adam |\n| --- | --- |")
        for name in (name for name in CASES if name not in OWN_STEPS):
            print(f"| {name} | {cell(CASES[name](ADAM))} |", flush=True)
        return
    with_all = cache(lambda case: CASES[case]({}))
    print("| Safeguard | Case | With it | Without it | Mends it |\n|" + " --- |" * 5)
    for name in only or WITHOUT:
        case, changes = WITHOUT[name]
        usual, without = with_all(case), CASES[case](changes)
        mends = "yes" if usual <= 1 < without else "**no**"
        print(f"| {name} | {case} | {cell(usual)} | {cell(without)} | {mends} |", flush=True)


def cell(figure: float) -> str:
    return f"{figure:.2f}" if figure <= 1 else f"**{figure:.1f}**"


if __name__ == "__main__":
    script(main)
