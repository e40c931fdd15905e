"""Whether truthful play is stable: how far a best response follows a small move of the others.

Let U(a, s) be an agent's mean payoff if it leans by a from truthful play and the others by s, in
four directions: an offset of the report, its slope, the log of the effort, and a shading of the
bid. Near truthful play the best response is a = J·s, with

    J = −(∂²U/∂a²)⁻¹ · ∂²U/∂a∂s.

If all N agents lean alike, a round of best responses multiplies their deviation by J. If some lean
one way and the rest the other, it multiplies it by −J/(N − 1). The multiplier is the largest real
part among the eigenvalues of both. Above 1, gradual adjustment leaves truthful play.
"""

from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np
from torch import Tensor

from cope_abm.audit.budget import Budget
from cope_abm.audit.summary import Stability
from cope_abm.audit.words.verdict import stability_in_words
from cope_abm.economy.significance import critical_t
from cope_abm.market import Bidder
from cope_abm.market.crowd import Crowd
from cope_abm.market.payoff import Payoff
from cope_abm.market.strategy import Changed, Strategy, Truthful
from cope_abm.market.uniform import strata
from cope_abm.runtime.generators import SEEDS

DIRECTIONS = {
    "offset": "an offset of the reports",
    "slope": "a change in the slope of the reports",
    "effort": "a change of effort",
    "bid": "a shading of the bids",
}
# Central differences. The agent's own step is the longer, since a second difference is noisier.
OWN_STEP, OTHERS_STEP = 0.2, 0.1
TYPES = 8  # in each sample
PLAYED_OUT = 8  # times fewer markets where each must be played out
# Samples, a factor on their markets, and the standard error that spares the next look if the
# multiplier is also clear of 1. Above 1 that error counts as a share of the multiplier.
LOOKS = ((4, 1, 0.01), (8, 2, 0.1), (8, 8, 0.0))
LARGEST_LOOK = max(count * factor for count, factor, _ in LOOKS)
HOPELESS = 0.4  # if even that look would leave this error, no margin could clear 1
SLIGHT = 0.05  # a smaller multiplier has no direction worth naming
ROUNDING = 1e-9  # relative
NOTICED = 0.5  # of the largest direction's part in the multiplier: a smaller one goes unmentioned


class _Draw(NamedTuple):
    """All that is measured under one draw meets the same markets."""

    seed: int
    times: float  # the budget's markets


def stability_of(
    payoff: Payoff, flat: float, budget: Budget, rng: np.random.Generator
) -> Stability:
    """For a truthful agent. Rivals who follow a rule of their own do not move.

    A payoff that one step changes by less than `flat` counts as flat in that direction.
    """
    probe = _Probe(payoff.forgiving(), budget, rng)
    if not probe.theirs or probe.crowd == 1:
        return stability_in_words(0.0, 0.0, True, None)
    for count, factor, precise in LOOKS:
        draws = [_Draw(seed, factor * probe.times) for seed in rng.integers(SEEDS, size=count)]
        crosses = [probe.cross_derivatives(draw) for draw in draws]
        if not np.any(crosses):
            return stability_in_words(0.0, 0.0, True, None)
        samples = np.array([[probe.curvature(draw) for draw in draws], crosses])
        multiplier, parts, alike = _largest_multiplier(samples, flat, probe.crowd)
        without_one = [np.delete(samples, number, 1) for number in range(count)]
        jackknife = [_largest_multiplier(rest, flat, probe.crowd)[0] for rest in without_one]
        se = float(np.std(jackknife) * (count - 1) ** 0.5)
        margin = critical_t(count, tests=2 * len(LOOKS)) * se
        decided = abs(multiplier - 1) > margin + ROUNDING
        hopeless = se * (count * factor / LARGEST_LOOK) ** 0.5 > HOPELESS * max(multiplier, 1)
        if hopeless or (decided and se <= precise * max(multiplier, 1)):
            break
    moves = multiplier > max(SLIGHT, margin) or not decided
    direction = _in_words(dict(zip(probe.own, parts, strict=True)), alike) if moves else None
    return stability_in_words(multiplier, se, multiplier < 1 if decided else None, direction)


def _largest_multiplier(
    samples: np.ndarray, flat: float, crowd: int
) -> tuple[float, np.ndarray, bool]:
    """The multiplier, each direction's part in it, and whether the agents all move alike.

    `samples` [2, samples, directions, directions] holds ∂²U/∂a² and ∂²U/∂a∂s. No direction counts
    as flatter than `flat`, so that noise cannot move an agent who does not care.
    """
    curvature, cross = samples.mean(1)
    concavities, axes = np.linalg.eigh(-curvature)
    least = max(flat / OWN_STEP**2, ROUNDING * np.abs(cross).max(), np.finfo(float).tiny)
    values, vectors = np.linalg.eig((axes / np.maximum(concavities, least)) @ axes.T @ cross)
    multipliers = np.concatenate([values.real, -values.real / (crowd - 1)])
    best = int(multipliers.argmax())
    # A participation factor: unlike an eigenvector, it does not depend on the directions' units.
    parts = np.abs(vectors * np.linalg.pinv(vectors).T)[:, best % len(values)]
    return float(multipliers[best]), parts, best < len(values)


class _Probe:
    """Measures U(a, s), with a and s in the directions `own` and `theirs`."""

    def __init__(self, payoff: Payoff, budget: Budget, rng: np.random.Generator) -> None:
        game, evaluator, self.payoff, self.budget = payoff.game, payoff.evaluator, payoff, budget
        self.crowd = 1 + sum(count for one, count in payoff.rivals.members if type(one) is Bidder)
        bid, effort = ([name] if game.is_free(name) else [] for name in ("bid", "effort"))
        # A best label stays the best if the others move a little, so only a number can lean.
        leans = game.is_free("report") and not (evaluator.honest_is_best or game.on_labels)
        self.own = [*(["offset", "slope"] if leans else []), *effort, *bid]
        self.theirs = self.own if evaluator.needs_others else bid
        self.times = 1 / PLAYED_OUT if evaluator.needs_others and not game.on_labels else 1.0
        self.truthful = Truthful(game, payoff.role)
        bids = self.truthful.placed_bids(payoff.role.law.ppf(strata(rng, TYPES))[:, None])
        offers = payoff.markets(budget.markets, rng).offers(bids)
        self.width = game.report_space.width(offers.effort[offers.hired].median().nan_to_num(0.0))

    def cross_derivatives(self, draw: _Draw) -> np.ndarray:
        """∂²U/∂a∂s [own, own]. The columns of what cannot reach the agent are 0."""
        units = np.eye(len(self.own))
        steps = OWN_STEP * np.concatenate([units, -units])
        cross = np.zeros_like(units)
        for name in self.theirs:
            column = self.own.index(name)
            for sign in (1, -1):
                theirs = sign * OTHERS_STEP * units[column]
                up, down = np.split(self._payoffs(steps, theirs, draw), 2)
                cross[:, column] += sign * (up - down) / (4 * OWN_STEP * OTHERS_STEP)
        return cross

    def curvature(self, draw: _Draw) -> np.ndarray:
        """∂²U/∂a², from second differences along each direction and each sum of two."""
        units, pairs = np.eye(len(self.own)), list(combinations(range(len(self.own)), 2))
        lines = np.array([*units, *(units[i] + units[j] for i, j in pairs)])
        steps = OWN_STEP * np.concatenate([0 * units[:1], lines, -lines])
        centre, *ends = self._payoffs(steps, 0 * units[0], draw)
        along = (np.reshape(ends, (2, -1)).sum(0) - 2 * centre) / OWN_STEP**2
        curvature = np.diag(along[: len(units)])
        for (i, j), both in zip(pairs, along[len(units) :], strict=True):
            curvature[i, j] = curvature[j, i] = (both - along[i] - along[j]) / 2
        return curvature

    def _payoffs(self, own: np.ndarray, theirs: np.ndarray, draw: _Draw) -> np.ndarray:
        """U for each row of `own`, averaged over types."""
        rng, rivals = np.random.default_rng(draw.seed), self.payoff.rivals
        moved = [
            (self._leaning(one, theirs) if type(one) is Bidder else one, n)
            for one, n in rivals.members
        ]
        payoff = replace(self.payoff, rivals=Crowd(rivals.game, moved))
        types = payoff.role.law.ppf(strata(rng, TYPES))
        sample = self.budget.sample(payoff, types, rng, times=draw.times, matched=True)
        return np.array(
            [float(payoff.value(self._leaning(self.truthful, step), sample).mean()) for step in own]
        )

    def _leaning(self, strategy: Strategy, step: np.ndarray) -> Strategy:
        """A report leans in widths of the report space at a typical effort."""
        law, space = strategy.game.bid_range, strategy.game.report_space
        sizes = dict(zip(self.own, step.tolist(), strict=True))
        offset, slope, effort, shading = (sizes.get(name, 0.0) for name in DIRECTIONS)

        def bid(bids: Tensor) -> Tensor:
            position = law.position(bids)
            return law.at(position + shading * position * (1 - position)) if shading else bids

        def report(_: Tensor, reports: Tensor) -> Tensor:
            return space.moved(reports, self.width * (offset + slope * space.score(reports)))

        return Changed(
            strategy,
            bid=bid,
            effort=lambda q: q * np.exp(effort),
            report=report if offset or slope else None,
        )


def _in_words(parts: dict[str, float], alike: bool) -> str:
    noticed = [name for name, size in parts.items() if size >= NOTICED * max(parts.values())]
    who = "that all agents share" if alike else "in which agents move in opposite directions"
    return f"{' with '.join(DIRECTIONS[name] for name in noticed)} {who}"
