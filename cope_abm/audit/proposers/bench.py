"""Where ways of working are tried: W, the certainty equivalent of the pay, at the design points.

The type enters an agent's payoff through its cost alone:

    payoff = W(contract, efforts, rule for reports) − C(efforts, θ).

So a proposer only has to find rules and spreads of effort with a high W, and each serves all types.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce

import numpy as np
import torch
from torch import Tensor

from cope_abm.audit.proposers.design_points import PARTS, DesignPoints
from cope_abm.audit.proposers.effort_grid import FINE_STEP, HIGHEST_LEVEL, EffortGrid
from cope_abm.economy import Gaussian
from cope_abm.economy.numerics import tensor
from cope_abm.market import Game
from cope_abm.market.gain import Gain
from cope_abm.market.nodes import NODES_PER_MOMENT, Nodes
from cope_abm.market.payoff import Payoff
from cope_abm.market.strategy import Reporter, View

Rule = Callable[[View, Tensor], Reporter]
"""Offers [n, 1] and their nearest design points [n] -> the reporter for them."""

WORK = 1 << 18  # reports that are paid for one W at all points, at first
TRUTHS, TRUTHS_AMONG_OTHERS, TRUTHS_OF_A_BATCH = 32, 16, 8  # for each observation
CHEAPEST, CHEAP = 1e-6, 0.1  # quantiles of types: the grid serves the first, closely the second
USUAL = 0.75  # the quantile of contracts that it serves closely
NEARLY_EXACT = 1e4  # times τ: an effort whose reports get about the highest payment
MARGIN = 3  # the grid reaches efforts that cost this many times what accuracy could earn
LOOKS = ((0.125, 5), (1, 12))  # to confirm a gain: a share of the work, in so many samples


@dataclass(frozen=True, eq=False)
class Style:
    """A way to work at any effort q: the questions get q·`spread`, and reports follow `rule`."""

    rule: Rule | None = None  # None for honest reports
    spread: Tensor = field(default_factory=lambda: tensor([1.0]))
    slowness: float = 0.0  # payments that the rule tries for one batch

    def cost(self, game: Game, types: Tensor, effort: Tensor) -> Tensor:
        """The mean over the questions, of which many have the same effort."""
        kinds = zip(*self.spread.unique(return_counts=True), strict=True)
        costs = (count * game.cost(share * effort[..., None], types) for share, count in kinds)
        return reduce(torch.add, costs) / len(self.spread)


@dataclass(frozen=True)
class Bench:
    payoff: Payoff
    design: DesignPoints
    precision: float
    rng: np.random.Generator

    def nodes(self, work: float = 1.0) -> Nodes:
        """Fresh ones for all situations, with about so many times the usual `work`."""
        payoff, count = self.payoff, len(self.design.situations)
        truths = TRUTHS_AMONG_OTHERS if payoff.evaluator.needs_others else TRUTHS
        truths = (
            1 if payoff.game.on_labels else TRUTHS_OF_A_BATCH if payoff.questions > 1 else truths
        )
        one = payoff.layout(1, truths)
        observations = work * WORK * self.precision / (count * one.size)
        if one.others and one.questions == 1 and truths > 1:  # enough to match their moments
            needed = NODES_PER_MOMENT * (2 + one.others) / truths
            observations = max(observations, 4, 2 ** math.ceil(math.log2(needed)))
        mirrored = one.others > 0 and truths > 1
        layout = payoff.layout(observations, truths, matched=True, antithetic=mirrored)
        return Nodes.draw(layout, count, self.rng)

    def parts(self, rules: Sequence[Rule | None], efforts: Tensor, nodes: Nodes) -> Tensor:
        """W [PARTS, P, E, rules] after `efforts` [E, questions], from each part of the situations.

        All efforts and rules meet the same nodes.
        """
        payoff, design, signal = self.payoff, self.design, self.payoff.game.economy.signal
        found = []
        for part in nodes.parts():
            situations, theirs, outlook = design.situations[part], nodes[part], None
            points = torch.arange(len(design.situations))[part] // design.size
            reporters = [
                rule(situations.view, points) if rule else signal.estimate for rule in rules
            ]
            columns = []
            for one in efforts:
                exerted = one.expand(len(situations), 1, -1)
                observed = payoff.observe(exerted, theirs)
                if outlook is None or observed.x is None:  # no effort moves a truth that came first
                    outlook = payoff.outlook(situations, observed, theirs)
                paid = (outlook.pay(report(exerted, observed.seen)) for report in reporters)
                given = torch.cat([payoff.utility.sure(x, outlook.chances) for x in paid], -1)
                if signal.efforts_add and not isinstance(signal, Gaussian):
                    news = observed.seen.mean(-1) - signal.mean  # counts are lumpy, but average 0
                    given = _controlled(given, news, observed.weights)
                columns.append(payoff.utility.sure(given, observed.weights))
            found.append(torch.stack(columns, 1))
        table = torch.cat(found).unflatten(0, (len(design), PARTS, -1)).permute(2, 1, 0, 3, 4)
        return self.pooled(table)

    def pooled(self, money: Tensor) -> Tensor:
        """The certainty equivalent of equally likely `money` [draws, ...]."""
        return self.payoff.utility.sure(money, tensor(1 / len(money)))

    def sure(self, rules: Sequence[Rule | None], efforts: Tensor, nodes: Nodes) -> Tensor:
        """W [P, E, rules]."""
        return self.pooled(self.parts(rules, efforts, nodes))

    def confirms(
        self, rule: Rule, base: Rule | None, efforts: Tensor, negligible: Tensor, work: float = 0.5
    ) -> bool:
        """Whether `rule` beats `base` at one of the even `efforts`, by over `negligible` [P]."""

        def added(nodes: Nodes) -> Tensor:
            return self.sure([base, rule], efforts[:, None], nodes).diff(dim=-1)[..., 0]

        return self.confirmed(added, negligible, work)

    def confirmed(self, added: Callable[[Nodes], Tensor], negligible: Tensor, work: float) -> bool:
        """Whether one of the gains [P, E] that are `added` on fresh nodes stands out of its noise.

        They count in units of the `negligible` gain [P], and one point's worth of that is enough.
        """
        for share, count in LOOKS:
            fresh = (added(self.nodes(share * work)) / negligible[:, None] for _ in range(count))
            found = Gain(torch.stack([one.mean(0) for one in fresh]), tensor(0.0))
            margin = found.margin(len(found.mean) * len(LOOKS))
            if (found.mean - margin > 1 / len(self.design)).any():
                return True
            if (found.mean + margin < 1).all():
                break
        return False

    def few(self, points: int) -> "Bench":
        return replace(self, design=self.design.first(points))

    def worthwhile_efforts(self, *, steep: bool) -> EffortGrid:
        """Efforts up to the requested ones, and to all that the payment could ever make worthwhile.

        No effort can add more than the highest payment less the mean payment without effort. Pay
        that looks at a whole batch can be `steep`, and change over a far smaller range of efforts.
        """
        payoff, economy, design = self.payoff, self.payoff.game.economy, self.design
        tau, asked = economy.signal.prior_effort, design.situations.view.contracts.effort
        asked = (asked / tau).log1p()
        if not payoff.game.is_free("effort") and (asked == asked[0]).all():
            return EffortGrid(tau, asked[0], 1)
        levels, nodes, prizes = tensor(np.geomspace(1e-4, HIGHEST_LEVEL, 200)), self.nodes(0.25), []
        efforts = tau * levels.expm1()
        for part in nodes.parts():
            some, theirs = design.situations[part], nodes[part]
            idle, exact = (
                payoff.prospect(some, effort.expand(len(some), 1, 1), None, theirs)
                for effort in (tensor(0.0), tensor(NEARLY_EXACT * tau))
            )
            highest = idle.payments.amax((0, 1)).maximum(exact.payments.amax((0, 1)))
            prizes.append(highest - idle.sure(payoff.utility))
        prize = torch.cat(prizes).view(len(design), -1).amax(1)

        def affordable(quantile: float, prize: Tensor) -> float:
            cost = economy.cost(efforts, payoff.role.law.ppf(tensor(quantile)).expand_as(efforts))
            return float(levels[min(int((cost <= MARGIN * prize).sum()), len(levels) - 1)])

        usual = max(affordable(CHEAP, prize.quantile(USUAL)), float(asked.median()))
        top = max(affordable(CHEAPEST, prize.max() * payoff.questions), float(asked.max()))
        step = FINE_STEP * min(1, 2 / payoff.questions**0.5) if steep else FINE_STEP
        return EffortGrid.up_to(tau, usual, top, step)


def _controlled(values: Tensor, control: Tensor, weights: Tensor) -> Tensor:
    """`values` [draws, n, ·], with a `control` variate whose true mean is 0."""
    mean = (weights * control).sum(0)
    centred = control - mean
    slope = (weights * centred * values).sum(0) / (weights * centred**2).sum(0)
    return values - slope.nan_to_num(0.0, 0.0, 0.0) * mean * (len(values) > 2)
