"""What a map earns after any effort, from sampled markets.

Effort only sets the chance a with which an agent attends to each of its m questions. So with Wₖ the
pay if it attends to exactly k of them,

    W(σ, q) = Σₖ Binomial(k; m, a)·Wₖ(σ).

That holds for any payment, and m + 1 figures give the whole curve. If the pay adds up over the
questions, W is a straight line in a, and one table of truth against report serves every map.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from cope_abm.audit.labels.maps import constant_maps, honest_map
from cope_abm.economy import Labels
from cope_abm.economy.labels import label_at
from cope_abm.economy.numerics import tensor
from cope_abm.market import Bidder
from cope_abm.market.draws import uniform
from cope_abm.market.label_markets import (
    LabelMarkets,
    labels_of,
    questions_for,
    reports_per_market,
    the_contract,
)
from cope_abm.market.payoff import RUIN

REPLICATES = 32
FEWEST_MARKETS = 4  # in a replicate
LARGEST_PART = 1 << 19  # reports in the markets that are held at once
DRAWING = 4  # drawing a market takes about as long as paying it so many times
TRIED_REPORTS, TRIED_MARKETS = 1 << 17, 8  # where additivity is tried: on a few maps, and on all
ROUNDING = 1e-10  # of the largest pay: two sums that differ by less are equal


@dataclass(frozen=True)
class Curves:
    """`pay` [R, M, knots] holds the certainty equivalents Wₖ. A single knot serves one effort."""

    signal: Labels
    risk_aversion: float
    pay: Tensor

    def __getitem__(self, maps: Tensor | slice) -> "Curves":
        return replace(self, pay=self.pay[:, maps])

    def at(self, efforts: Tensor) -> Tensor:
        """W [R, M, E] after `efforts` [E]."""
        knots, attention = self.pay.shape[-1], self.signal.attention(efforts).numpy()
        weights = tensor(stats.binom.pmf(np.arange(knots)[:, None], knots - 1, attention))
        least = self.pay.amin(-1, keepdim=True)
        if not self.risk_aversion:
            return least + (self.pay - least) @ weights
        felt = (-(self.risk_aversion * (self.pay - least)).clamp(max=RUIN)).exp()
        return least - (felt @ weights).log() / self.risk_aversion

    def each_at(self, maps: Tensor, efforts: Tensor) -> Tensor:
        """W [R, T] for the map numbered `maps` [T] after the effort `efforts` [T]."""
        used, place = maps.unique(return_inverse=True)
        return self[used].at(efforts)[:, place, torch.arange(len(maps))]


def pay_table(markets: LabelMarkets) -> tuple[Tensor, Tensor]:
    """The base, which is the mean pay for label 0 throughout, and a table A [L, L].

    A[x, r] is what it adds to report r instead on the questions whose truth is x.
    """
    labels = torch.arange(markets.game.economy.signal.label_count, dtype=torch.float64)
    base = markets.pay(torch.zeros_like(markets.truth))
    added = [markets.pay(labels[1:, None, None] * (markets.truth == x)) - base for x in labels]
    return base.mean(), torch.nn.functional.pad(torch.stack(added).mean(-1), (1, 0))


class CurveSampler:
    """Draws `Curves` for one agent. `additive` says whether the pay adds up over the questions.

    That is tried on each of the `maps` that the audit may ask about.
    """

    def __init__(self, agent: Bidder, maps: Tensor, rng: np.random.Generator) -> None:
        self.agent, self.signal = agent, labels_of(agent)
        self.requested = the_contract(agent.game).effort[0]
        self.additive = not agent.group.risk_aversion and self._adds_up(maps, rng)

    @property
    def knots(self) -> int:
        if self.additive:
            return 2
        return 1 + questions_for(self.agent) * self.agent.game.is_free("effort")

    def markets_for(self, maps: int, work: float, replicates: int = REPLICATES) -> int:
        """The markets in a replicate, if about `work` reports may be paid for so many `maps`."""
        batches = self.signal.label_count**2 if self.additive else maps * self.knots
        each = replicates * (batches + DRAWING) * reports_per_market(self.agent)
        return max(FEWEST_MARKETS, round(work / each))

    def draw(self, maps: Tensor, markets: int, seed: int, replicates: int = REPLICATES) -> Curves:
        """All `maps` meet the same markets, and so do all calls with this size and `seed`."""
        rng, payoff, found = np.random.default_rng(seed), self.agent.payoff, []
        pay_of = self._by_table if self.additive else self._played_out
        for _ in range(replicates):
            parts = torch.stack([pay_of(part, maps, rng) for part in self._parts(markets, rng)])
            found.append(payoff.certainty_equivalent(parts, tensor(1 / len(parts))))
        return Curves(self.signal, payoff.risk_aversion, torch.stack(found))

    def _parts(self, markets: int, rng: np.random.Generator) -> Iterator[LabelMarkets]:
        count = min(math.ceil(markets * reports_per_market(self.agent) / LARGEST_PART), markets)
        return (LabelMarkets.draw(self.agent, markets // count, rng) for _ in range(count))

    def _by_table(self, markets: LabelMarkets, maps: Tensor, rng: np.random.Generator) -> Tensor:
        """Wₖ [M, 2] without and with attention, as base + Σ P(report r | truth x)·A[x, r]."""
        base, table = pay_table(markets)
        seen = torch.stack([self.signal.seen_chances(tensor(0.0)), self.signal.confusion])
        return base + torch.einsum("ksr,msr->mk", seen.mT @ table, maps)

    def _played_out(self, markets: LabelMarkets, maps: Tensor, rng: np.random.Generator) -> Tensor:
        """Wₖ [M, knots]. One more attentive question changes that question's label alone."""
        signal, truth, payoff = self.signal, markets.truth, self.agent.payoff
        u, mixing, turn = uniform(rng, 3, *truth.shape)
        if self.knots == 1:
            seen = signal.observe(truth, self.requested, u)[None]
        else:
            attends = turn.argsort(-1) < torch.arange(self.knots)[:, None, None]
            attentive = label_at(signal.confusion[truth.long()], u)
            seen = attentive.where(attends, signal.observe(truth, tensor(0.0), u))
        together = max(1, LARGEST_PART // (seen.numel() + u.numel() * signal.label_count**2))
        found = []
        for some in maps.split(together):
            answers = label_at(some[:, None, None], mixing[..., None])  # [M, n, m, label seen]
            reports = answers[:, None].take_along_dim(seen.long()[None, ..., None], -1)[..., 0]
            paid = markets.pay(reports).movedim(-1, 0)
            found.append(payoff.certainty_equivalent(paid, tensor(1 / len(paid))))
        return torch.cat(found)

    def _adds_up(self, maps: Tensor, rng: np.random.Generator) -> bool:
        """Whether two batches earn together what they do after swapping some of their answers.

        One batch is a map of the truth, or a copy of a rival's. Those are the patterns that a
        bonus or a fine would look for. The other is random.
        """
        if questions_for(self.agent) == 1:
            return True
        plain = torch.cat(
            [honest_map(self.signal.label_count), constant_maps(self.signal.label_count)]
        )
        many = max(TRIED_REPORTS // reports_per_market(self.agent) // len(plain), TRIED_MARKETS)
        for tried, count in [(plain, many), (maps, TRIED_MARKETS)]:
            markets = LabelMarkets.draw(self.agent, count, rng)
            rival = markets.reports[torch.arange(count), markets.seat - 1]
            first = torch.cat([tried.argmax(-1).double()[:, markets.truth.long()], rival[None]])
            second = self.signal.report_space.trial(uniform(rng, *rival.shape)).expand_as(first)
            swaps = uniform(rng, *rival.shape) < uniform(rng, count, 1)
            paid = markets.pay(
                torch.stack([first, second, first.where(swaps, second), second.where(swaps, first)])
            )
            if ((paid[:2] - paid[2:]).sum(0).abs() > ROUNDING * paid.abs().max()).any():
                return False
        return True
