"""The nodes of an integral over what an agent does not know after its observation."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cope_abm.economy.numerics import INSIDE, leading, quantile_of, score_of, tensor
from cope_abm.market.contracted_opponents import ContractedOpponents
from cope_abm.runtime.generators import stream

Reporter = Callable[[Tensor, Tensor], Tensor]
"""(effort behind the observation, observation) -> report."""

TURNS = 1000  # at most, of a hypercube's shift as a situation's own goes from 0 to 1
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
    _hypercubes: dict[Any, Tensor] = field(default_factory=dict, repr=False)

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

    def hypercube(self, purpose: str, *shape: int, normal: bool = False) -> Tensor:
        """Further uniform numbers, or normal scores, for the other questions of a batch.

        For a `shape` of (questions, nodes, observations, width), they are [questions, nodes,
        observations, n, width]. Each question and column is a Latin hypercube over the nodes and
        observations, under a uniform shift. That shift follows from the seed and from the
        situation's own, so situations that share their other random numbers share these too.
        """
        if (key := (purpose, *shape)) not in self._hypercubes:
            rng, (questions, nodes, observations, width) = stream(self.seed, purpose), shape
            _, node, observation, _ = np.indices(shape, sparse=True)
            coarse = rng.permuted(np.broadcast_to(node, shape), axis=1)
            fine = rng.permuted(np.broadcast_to(observation, shape), axis=2)
            points = tensor((coarse + fine / observations) / nodes)[..., None, :]
            start, turns = tensor(rng.random((2, questions, 1, 1, 1, width)))
            shift = start + TURNS * turns * self.shift.flatten(0, -3)[0]
            u = (points + shift).frac_().clamp_(INSIDE, 1 - INSIDE)
            self._hypercubes[key] = score_of(u) if normal else u
        return self._hypercubes[key]


@dataclass(frozen=True)
class OtherQuestions:
    """All questions of a batch but the first, on a new first axis.

    The agent's own `observations` and `reports` are [questions − 1, observations, n, names]. The
    `truth` and `their_reports` have the axis of nodes after the first. A closed form needs neither.
    """

    observations: Tensor
    reports: Tensor | None  # None if each gets the first question's
    truth: Tensor = CERTAIN
    their_reports: Tensor = CERTAIN


NO_NODES = TruthNodes(1, CERTAIN, None, 0)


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
    source: TruthNodes = NO_NODES
    others: ContractedOpponents | None = None
    their_reports: Tensor = CERTAIN
    rest: OtherQuestions | None = None
    observation_weights: Tensor | None = None
    """Given if the observations stand for those of every question in the batch."""

    @property
    def seed(self) -> int:
        return self.source.seed


def stratified_scores(
    nodes: int, shift: Tensor, like: Tensor, wider: float = WIDER
) -> tuple[Tensor, Tensor]:
    """Normal scores on a new first axis, one a stratum of a `wider` law, with their weights."""
    strata = leading(torch.arange(nodes, dtype=torch.float64), like)
    scores = wider * score_of((strata + shift) / nodes)
    return scores, (scores**2 * (wider**-2 - 1) / 2).softmax(0)
