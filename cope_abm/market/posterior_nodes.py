"""The nodes of an integral over what an agent does not know after its observation."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from cope_abm.economy.numerics import leading, quantile_of, score_of, tensor
from cope_abm.market.contracted_opponents import ContractedOpponents

CERTAIN = tensor(1.0)
WIDER = 1.4  # stratified nodes are drawn this much wider and reweighted, which tames the tails


@dataclass(frozen=True)
class TruthNodes:
    """The caller's random numbers for one integral over the truth.

    A uniform `shift` places `count` nodes. For whole markets, `noise` [count, ..., n, 1 + others]
    holds normal scores for the shared error and for each rival's observation. `seed` seeds the
    mechanism's own draws.
    """

    count: int
    shift: Tensor
    noise: Tensor | None
    seed: int

    @cached_property
    def strata(self) -> tuple[Tensor, Tensor]:
        """Normal scores [count, ..., n, 1] for x in a whole market, and their weights."""
        return stratified_scores(self.count, self.shift, like=self.shared_error[0])

    @cached_property
    def shared_error(self) -> Tensor:
        """Its quantiles [count, ..., n, 1]."""
        if self.noise is None:
            raise TypeError("these nodes are not for whole markets")
        return quantile_of(self.noise[..., :1])


@dataclass(frozen=True)
class PosteriorNodes:
    """What may happen after an observation: nodes for the truth, and what the others then report.

    Tensors are [nodes, ..., n, ·], and the `weights` of the nodes add up to 1. Every report that is
    scored on them meets the same truths, the same reports of the others and the same random
    numbers.
    """

    effort: Tensor
    observation: Tensor
    truth: Tensor = CERTAIN  # a closed form needs neither this nor what follows
    weights: Tensor = CERTAIN
    seed: int = 0
    others: ContractedOpponents | None = None
    their_reports: Tensor = CERTAIN


def stratified_scores(
    nodes: int, shift: Tensor, like: Tensor, wider: float = WIDER
) -> tuple[Tensor, Tensor]:
    """Normal scores on a new first axis, one a stratum of a `wider` law, with their weights."""
    strata = leading(torch.arange(nodes, dtype=torch.float64), like)
    scores = wider * score_of((strata + shift) / nodes)
    return scores, (scores**2 * (wider**-2 - 1) / 2).softmax(0)
