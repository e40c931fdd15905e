"""What the rest of a batch can tell an agent, where agreement counts only beyond chance.

Let α(r, s) be the mean score of the report r against a question on which the agent saw s. Under
such pay, the report r on the question j is worth

    α(r, sⱼ) − mean over k ≠ j of α(r, sₖ).

A map from seen to reported labels must put the expectation in place of that mean. An agent who has
seen its whole batch need not, and with three labels or more it can gain by that.
"""

import numpy as np
import torch
from torch import Tensor

from cope_abm.audit.labels.curves import pay_table
from cope_abm.economy.numerics import tensor
from cope_abm.economy.significance import critical_t
from cope_abm.market import Bidder
from cope_abm.market.label_markets import LabelMarkets, labels_of, reports_per_market, the_contract

REPLICATES = 8
REPORTS = 1 << 21  # that are paid for one table of α
ENTRIES = 1 << 17  # of batches, seen labels and reports, in each replicate
ATTENTIONS = torch.linspace(0, 0.95, 20, dtype=torch.float64)  # tried where the effort is free
ROUNDING = 1e-12  # of the largest score: a smaller gain is a tie


def gain_by_comparing(
    agent: Bidder, types: Tensor, weights: Tensor, rng: np.random.Generator
) -> float:
    """An upper confidence bound on what that adds to the best map, over `types` with `weights`.

    A free effort is chosen anew for the question j, while the other questions get the requested
    one. That shows where uneven effort pays, but does not bound what it gains.
    """
    found = tensor([float(weights @ _gains(agent, types, rng)) for _ in range(REPLICATES)])
    return float(found.mean() + critical_t(REPLICATES) * found.std() / REPLICATES**0.5)


def _gains(agent: Bidder, types: Tensor, rng: np.random.Generator) -> Tensor:
    """[types], from one sample of markets and of batches."""
    game, signal, others = agent.game, labels_of(agent), agent.game.questions - 1
    pairs, requested = signal.label_count**2, the_contract(game).effort[0]
    markets = max(REPORTS // (pairs * reports_per_market(agent)), 1)
    _, table = pay_table(LabelMarkets.draw(agent, markets, rng))

    def scores(effort: Tensor) -> tuple[Tensor, Tensor]:
        """The chance [seen] of each label, and α [seen, report] less its expectation."""
        seen = signal.seen_chances(effort)
        chances = signal.class_chances @ seen
        return chances, seen.T @ table / chances[:, None] - table.sum(0)

    chances, alpha = scores(requested[0])
    counts = rng.multinomial(others, (chances / chances.sum()).numpy(), ENTRIES // pairs)
    rest = (tensor(counts) @ alpha / others)[:, None]  # the mean over k [batches, 1, report]

    efforts = requested
    if game.is_free("effort"):
        efforts = torch.cat([requested, ATTENTIONS / (1 - ATTENTIONS)])
    by_map, added = torch.zeros(2, len(efforts), 1, dtype=torch.float64)
    for number, (chances, alpha) in enumerate(map(scores, efforts)):
        best, report = alpha.max(1)
        better = (alpha - rest).amax(2) - (best - rest[:, 0, report])
        better = better.where(better > ROUNDING * table.abs().max(), 0.0)
        by_map[number], added[number] = chances @ best, chances @ better.mean(0)
    earned = by_map - game.economy.cost(*torch.broadcast_tensors(efforts[:, None], types))
    return (earned + added).amax(0) - earned.amax(0)
