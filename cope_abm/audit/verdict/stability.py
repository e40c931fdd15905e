"""Whether truthful play is stable: how far a best response follows a small move of the others.

Let U(a, s) be an agent's mean payoff if it leans by a from truthful play and the others by s, in
four directions: an offset of the report, its slope, the log of the effort, and a shading of the
bid. Near truthful play the best response is a = J·s, with

    J = −(∂²U/∂a²)⁻¹ · ∂²U/∂a∂s.

If all N agents lean alike, a round of best responses multiplies their deviation by J. If some lean
one way and the rest the other, it multiplies it by −J/(N − 1). The multiplier is the largest real
part among the eigenvalues of both. Above 1, gradual adjustment leaves truthful play.
"""

from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from cope_abm.audit.budget import Budget
from cope_abm.audit.labels.curves import CurveSampler
from cope_abm.audit.labels.maps import honest_map
from cope_abm.audit.responders.response import Offers, Response
from cope_abm.audit.sampling.sample import Play, Sample, truthful_play
from cope_abm.audit.verdict.stand_ins import Change, stand_ins
from cope_abm.audit.verdict.summary import Stability
from cope_abm.audit.words.verdict import stability_in_words
from cope_abm.economy.numerics import tensor
from cope_abm.economy.significance import critical_t
from cope_abm.market import Bidder, Game
from cope_abm.market.draws import strata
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
PLAYED_OUT, FEWEST_MARKETS = 8, 8  # times fewer markets where each must be played out, to a limit
# Samples, a factor on their markets, and the standard error that spares the next look if the
# multiplier is also clear of 1. Above 1 that error counts as a share of the multiplier.
LOOKS = ((4, 1, 0.01), (8, 2, 0.1), (8, 8, 0.0))
REPORTS_PER_MARKET = 40_000  # on labels, so many are paid for each market of a look
LARGEST_LOOK = max(count * factor for count, factor, _ in LOOKS)
HOPELESS = 0.4  # if even that look would leave this error, no margin could clear 1
SLIGHT = 0.05  # a smaller multiplier has no direction worth naming
ROUNDING = 1e-9  # relative
NOTICED = 0.5  # of the largest direction's part in the multiplier: a smaller one goes unmentioned


@dataclass(frozen=True)
class Lean(Change):
    """A small step from truthful play. `width` is the report space's, at a typical effort."""

    game: Game
    width: float
    offset: float = 0.0
    slope: float = 0.0
    effort_log: float = 0.0
    shading: float = 0.0

    def bid(self, bids: Tensor) -> Tensor:
        position = self.game.bid_range.position(bids)
        moved = self.game.bid_range.at(position + self.shading * position * (1 - position))
        return moved if self.shading else bids

    def effort(self, effort: Tensor) -> Tensor:
        return effort * np.exp(self.effort_log)

    def report(self, report: Tensor, effort: Tensor) -> Tensor:
        if not (self.offset or self.slope):
            return report
        space = self.game.report_space
        return space.moved(report, self.width * (self.offset + self.slope * space.score(report)))


class _Draw(NamedTuple):
    """All that is measured under one draw meets the same markets."""

    seed: int
    markets: int


def stability_of(agent: Bidder, flat: float, budget: Budget, rng: np.random.Generator) -> Stability:
    """For a truthful `agent`. Rivals who follow a rule of their own do not move.

    A payoff that one step changes by less than `flat` counts as flat in that direction.
    """
    probe = (_LabelProbe if agent.game.on_labels else _Probe)(agent, budget, rng)
    markets = budget.markets
    if not probe.theirs or not probe.movers:
        return stability_in_words(0.0, 0.0, True, None)
    if agent.payoff.evaluator.needs_others:
        markets = max(markets // PLAYED_OUT, FEWEST_MARKETS)
    for count, factor, precise in LOOKS:
        draws = [_Draw(seed, factor * markets) for seed in rng.integers(SEEDS, size=count)]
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

    def __init__(self, agent: Bidder, budget: Budget, rng: np.random.Generator) -> None:
        game, evaluator = agent.game, agent.payoff.evaluator
        self.agent, *opponents = stand_ins(agent)
        self.agent.payoff, self.layout = agent.payoff, budget.layout
        self.movers = [rival for rival in opponents if type(rival.original) is Bidder]
        self.crowd = 1 + sum(mover.group.count for mover in self.movers)

        bid, effort = ([name] if game.is_free(name) else [] for name in ("bid", "effort"))
        may_misreport = game.is_free("report") and not (evaluator.honest_is_best or game.on_labels)
        self.own = [*(["offset", "slope"] if may_misreport else []), *effort, *bid]
        self.theirs = self.own if evaluator.needs_others else bid
        self._prepare(agent, budget, rng)

    def _prepare(self, agent: Bidder, budget: Budget, rng: np.random.Generator) -> None:
        types = agent.group.types.ppf(strata(rng, TYPES))
        sample = Sample.draw(agent, budget.markets, rng)
        (found,) = sample.measure(types, [truthful_play(agent, types)])
        typical = (found["requested"] / found["hired"]).nanmedian().nan_to_num(0.0)
        self.width = float(agent.game.report_space.width(typical))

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
        rng = np.random.default_rng(draw.seed)
        for mover in self.movers:
            mover.change = self._lean(theirs)
        return self._earned(own, self.agent.group.types.ppf(strata(rng, TYPES)), draw.markets, rng)

    def _earned(
        self, own: np.ndarray, types: Tensor, markets: int, rng: np.random.Generator
    ) -> np.ndarray:
        plays = [self._play(self._lean(step), types) for step in own]
        sample = Sample.draw(self.agent, markets, rng, self.layout)
        found = sample.measure(types, plays, matched=True)
        return np.array([float(means["payoff"].mean()) for means in found])

    def _lean(self, step: np.ndarray) -> Lean:
        sizes = dict(zip(self.own, step.tolist(), strict=True))
        return Lean(self.agent.game, self.width, *(sizes.get(name, 0.0) for name in DIRECTIONS))

    def _play(self, lean: Lean, types: Tensor) -> Play:
        def report(effort: Tensor, seen: Tensor) -> Tensor:
            return lean.report(self.agent.signal.estimate(effort, seen), effort)

        def respond(_: Tensor, offers: Offers) -> Response:
            contracts, reporter = offers.contracts, report if lean.offset or lean.slope else None
            return Response(contracts.hired, lean.effort(contracts.effort), reporter)

        return Play(lean.bid(truthful_play(self.agent, types).bids), respond)


class _LabelProbe(_Probe):
    """On labels only the effort can lean. A best map stays the best if the others move a little."""

    def _prepare(self, agent: Bidder, budget: Budget, rng: np.random.Generator) -> None:
        self.width, self.honest = 0.0, honest_map(agent.signal.label_count)
        self.sampler = CurveSampler(self.agent, self.honest, rng)

    def _earned(
        self, own: np.ndarray, types: Tensor, markets: int, rng: np.random.Generator
    ) -> np.ndarray:
        efforts = self.sampler.requested * tensor(own[:, 0]).exp()
        markets = self.sampler.markets_for(1, REPORTS_PER_MARKET * markets, replicates=1)
        curves = self.sampler.draw(self.honest, markets, int(rng.integers(SEEDS)), replicates=1)
        cost = self.agent.game.economy.cost(*torch.broadcast_tensors(efforts[:, None], types))
        return (curves.at(efforts)[0, 0] - cost.mean(1)).numpy()


def _in_words(parts: dict[str, float], alike: bool) -> str:
    noticed = [name for name, size in parts.items() if size >= NOTICED * max(parts.values())]
    who = "that all agents share" if alike else "in which agents move in opposite directions"
    return f"{' with '.join(DIRECTIONS[name] for name in noticed)} {who}"
