"""W, the certainty equivalent of the payment, at the design points and on a grid of efforts."""

import math

import numpy as np
import torch
from torch import Tensor

from cope_abm.audit.responders.design_points import DesignPoints
from cope_abm.audit.responders.effort_grid import HIGHEST_LEVEL, EffortGrid
from cope_abm.audit.responders.report_bias import Rule
from cope_abm.audit.sampling.nodes import FEWEST_WEIGHTED, NODES_PER_MOMENT, Nodes
from cope_abm.economy import Gaussian
from cope_abm.economy.numerics import tensor
from cope_abm.market import Bidder
from cope_abm.market.payoff import Prospect
from cope_abm.market.posterior_nodes import Reporter

OBSERVATIONS, TRUTHS = 32, 32  # nodes for each design point and effort
IF_NOISY = 8  # times as many observations where the payment draws, or a batch is sampled
SITUATIONS = 8  # of a design point where the rivals' bids differ, each with fewer nodes
CHEAPEST, CHEAP = 1e-6, 0.1  # quantiles of types: the grid serves the first, closely the second
USUAL = 0.75  # the quantile of contracts that it serves closely
MARGIN = 3  # the grid reaches efforts that cost this many times what accuracy could earn


def sample_sizes(agent: Bidder, precision: float) -> tuple[int, float, int]:
    """The situations of a design point, and the observations and truths in each."""
    evaluator, observations = agent.payoff.evaluator, OBSERVATIONS * precision
    if not evaluator.needs_others:
        return 1, observations * (IF_NOISY if evaluator.noisy else 1), TRUTHS
    if not agent.game.mechanism.takes_bids:  # all points are alike, and so pool their markets
        return 1, observations, TRUTHS
    # Each situation needs enough nodes to match the moments of the rivals' noise.
    needed = NODES_PER_MOMENT * agent.game.economy.agents / FEWEST_WEIGHTED
    each = max(FEWEST_WEIGHTED, 2 ** math.ceil(math.log2(needed)))
    return max(1, round(SITUATIONS * precision * FEWEST_WEIGHTED / each)), each, FEWEST_WEIGHTED


def worthwhile_efforts(agent: Bidder, design: DesignPoints, nodes: Nodes) -> EffortGrid:
    """Efforts up to the requested ones, and to all that the payment could ever make worthwhile.

    No effort can add more than the highest payment less the mean payment without effort.
    """
    payoff, economy = agent.payoff, agent.game.economy
    levels = tensor(np.geomspace(1e-4, HIGHEST_LEVEL, 200))
    efforts, found = economy.signal.prior_effort * levels.expm1(), []
    for part in nodes.parts():
        idle, exact = (
            _prospect(design, part, nodes[part], effort, economy.signal.estimate)
            for effort in (0 * efforts[0], efforts[-1])
        )
        highest = idle.payments.amax((0, 1)).maximum(exact.payments.amax((0, 1)))
        found.append(highest - payoff.sure_payment(idle))
    prizes = torch.cat(found)

    def affordable(quantile: float, prize: Tensor) -> float:
        cost = economy.cost(efforts, agent.group.types.ppf(tensor(quantile)).expand_as(efforts))
        return float(levels[min(int((cost <= MARGIN * prize).sum()), len(levels) - 1)])

    asked = (design.contracts.effort / economy.signal.prior_effort).log1p()
    usual = max(affordable(CHEAP, prizes.quantile(USUAL)), float(asked.median()))
    top = max(affordable(CHEAPEST, prizes.max()), float(asked.max()))
    return EffortGrid.up_to(economy.signal.prior_effort, usual, top)


def sure_payments(
    design: DesignPoints, effort_grid: EffortGrid, nodes: Nodes, rule: Rule
) -> Tensor:
    """W [P, efforts] if reports follow `rule`. Every effort meets the same random numbers."""
    payoff, signal, parts = nodes.payoff, nodes.payoff.game.economy.signal, []
    for part in nodes.parts():
        theirs, reporter, columns = nodes[part], rule(*design.described(part)), []
        for effort in effort_grid.efforts:
            ahead = _prospect(design, part, theirs, effort, reporter)
            given = payoff.certainty_equivalent(ahead.payments, ahead.chances)
            columns.append(torch.stack([given, ahead.seen, ahead.weights]))
        parts.append(torch.cat(columns, -1))
    given, seen, weights = map(design.by_point, torch.cat(parts, 2))
    weights = weights / design.size
    if not isinstance(signal, Gaussian):  # counts are lumpy, but their mean is known
        given = _controlled(given, seen - signal.mean, weights)
    return payoff.certainty_equivalent(given, weights)


def _controlled(values: Tensor, control: Tensor, weights: Tensor) -> Tensor:
    """`values` [draws, ...], with a `control` variate whose true mean is 0."""
    mean = (weights * control).sum(0)
    centred = control - mean
    slope = (weights * centred * values).sum(0) / (weights * centred**2).sum(0)
    return values - slope.nan_to_num(0.0, 0.0, 0.0) * mean


def _prospect(
    design: DesignPoints, part: slice, nodes: Nodes, effort: Tensor, reporter: Reporter
) -> Prospect:
    """What one `effort` may bring in some of the design's situations."""
    contracts, others = design.at(part)
    effort = effort.expand_as(contracts.effort)
    return nodes.payoff.prospect(contracts, effort, reporter, nodes, others)
