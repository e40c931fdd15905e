"""Random quadrature nodes for an agent's observation, the truth and the others' noise."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
import torch
from scipy.stats import qmc
from torch import Tensor

from cope_abm.economy.numerics import INSIDE, quantile_of, score_of, tensor
from cope_abm.market.contracted_opponents import ContractedOpponents
from cope_abm.market.draws import sobol, uniform
from cope_abm.market.payoff import Payoff
from cope_abm.market.posterior_nodes import WIDER, PosteriorNodes, TruthNodes, stratified_scores
from cope_abm.runtime.generators import SEEDS

CHUNK = 1 << 18  # numbers computed at once, which keeps them in the cache
NODES_PER_MOMENT = 8  # for each rival; with fewer, matching moments would distort the nodes
FEWEST_WEIGHTED = 16  # fewer nodes stay equally likely: scaling their weights to 1 would bias them
# Each node of a sampled batch brings a truth for every question, so fewer nodes do.
MANY_QUESTIONS, TRUTHS_IN_A_BATCH = 4, 16


@dataclass(frozen=True)
class Nodes:
    """The audit's `Draws`: `observations` × `truths` nodes for each of n situations.

    Each situation shifts one Sobol net at random, so every mean is unbiased. The nodes of the truth
    are evenly spaced, and interlace from one observation to the next. A step in the payment then
    brings an error of about one part in their total number, not in its square root.
    """

    payoff: Payoff
    observations: int
    truths: int
    shifts: Tensor  # [n, 3 + the dimensions of the noise]
    seed: int
    matched: bool = False
    """Whether the others' noise is adjusted to have its exact means, variances and covariances.

    It is then also uncorrelated with the truth and with the agent's own observation. A squared
    distance to the others is so integrated without error, however noisy they are. That brings a
    slight bias elsewhere, so it serves the search and never the measurement of a gain.
    """

    @staticmethod
    def draw(
        payoff: Payoff,
        situations: int,
        observations: float,
        truths: int,
        opponents: int,
        rng: np.random.Generator,
    ) -> "Nodes":
        """Nodes for so many `situations`, each with so many `opponents`.

        The number of `observations` is rounded to a power of two, which `truths` must be.
        """
        count = 1 << max(round(math.log2(observations)), 0)
        points = sobol(rng, situations, 4 + (1 + opponents) * payoff.evaluator.needs_others)
        # The truth's shift has a coarse digit, which spreads the situations for one observation,
        # and a fine one, which spreads them within the spacing that all observations leave.
        points[:, 1] = ((points[:, 0] * count).floor() + points[:, 1]) / count
        shifts = points[:, [2, 1, *range(3, points.shape[1])]]
        truths = 1 if payoff.evaluator.exact else truths
        if payoff.evaluator.dilution >= MANY_QUESTIONS:
            truths = min(truths, TRUTHS_IN_A_BATCH)
        return Nodes(payoff, count, truths, shifts, int(rng.integers(SEEDS)))

    def copies(self, situation: Tensor, copy: Tensor, rng: np.random.Generator) -> "Nodes":
        """Rules for rows [n] that each take one `situation` under the shift of one `copy`.

        The rows of one copy interlace as the situations do, and the copies are independent.
        """
        moves = uniform(rng, int(copy.max()) + 1, self.shifts.shape[1])
        return replace(self, shifts=(self.shifts[situation] + moves[copy]).frac())

    def __getitem__(self, rows: slice) -> "Nodes":
        """Some of the situations.

        A mechanism draws by row, so parts with one seed would repeat each other. Each gets its own.
        """
        return replace(self, shifts=self.shifts[rows], seed=self.seed + rows.start)

    def parts(self) -> list[slice]:
        """The situations in parts that are small enough to compute at once."""
        width = max(self.shifts.shape[1] - 3, 1) * self.payoff.evaluator.dilution
        step = max(1, CHUNK // (self.observations * self.truths * width))
        return [slice(start, start + step) for start in range(0, len(self.shifts), step)]

    def observe(self, effort: Tensor) -> tuple[Tensor, Tensor]:
        """Observations [observations, n, 1] after `effort` [n, 1], and their weights."""
        signal, (scores, weights) = self.payoff.game.economy.signal, self._scores
        u = quantile_of(scores)
        v = _wrapped(self._net[0, :, None, 2:3] + self.shifts[:, 2:3])
        seen = signal.marginal_observation(self.payoff.game.at_least_some(effort), u, v)
        return signal.seen_after(effort, seen), weights

    def posterior(
        self, effort: Tensor, seen: Tensor, others: ContractedOpponents | None
    ) -> PosteriorNodes:
        """The posterior nodes after observations `seen` [observations, n, 1]."""
        return self.payoff.evaluator.posterior(effort, seen, self._truth_nodes, others)

    @cached_property
    def _truth_nodes(self) -> TruthNodes:
        """They do not depend on the play, so all plays and efforts share them."""
        noise = self._noise() if self.payoff.evaluator.needs_others else None
        return TruthNodes(self.truths, self._shift, noise, self.seed)

    @cached_property
    def _scores(self) -> tuple[Tensor, Tensor]:
        """[observations, n, 1]: the normal scores of the agent's observation, and their weights."""
        wider, shift = WIDER if self.observations >= FEWEST_WEIGHTED else 1.0, self.shifts[:, :1]
        return stratified_scores(self.observations, shift, shift, wider)

    @property
    def _shift(self) -> Tensor:
        """[observations, n, 1]: where the nodes of the truth lie within their spacing."""
        count = self.observations
        places = (self._net[0, :, None, 1:2] * self.truths * count).floor() / count
        return _wrapped(places + self.shifts[:, 1:2])

    def _noise(self) -> Tensor:
        """Normal scores [truths, observations, n, ·] for the shared error and the others."""
        noise = score_of((self._net[:, :, None, 3:] + self.shifts[:, 3:]).frac())
        if not self.matched or noise[:, :, 0, 0].numel() < NODES_PER_MOMENT * noise.shape[-1]:
            return noise
        x, weights = stratified_scores(self.truths, self._shift, self._shift)
        own, own_weights = self._scores
        root = (weights * own_weights).sqrt()
        known = [torch.ones_like(x), x, own.expand_as(x)]
        columns = torch.cat([*known, noise], -1) * root
        basis, triangle = torch.linalg.qr(columns.flatten(0, 1).transpose(0, 1))
        basis = basis * triangle.diagonal(dim1=1, dim2=2).sign()[:, None]
        return basis[..., len(known) :].transpose(0, 1).reshape(noise.shape) / root

    @property
    def _net(self) -> Tensor:
        return _net(self.observations, self.truths, self.shifts.shape[1])


def _wrapped(u: Tensor) -> Tensor:
    return u.frac().clamp(INSIDE, 1 - INSIDE)


@lru_cache(maxsize=16)
def _net(observations: int, truths: int, dimensions: int) -> Tensor:
    """Sobol points [truths, observations, dimensions], sorted by their first two coordinates.

    Those two put exactly one point into each cell of the table.
    """
    points = qmc.Sobol(dimensions, rng=0).random(observations * truths)
    cell = (points[:, 1] * truths).astype(int) * observations + (
        points[:, 0] * observations
    ).astype(int)
    return tensor(points[cell.argsort()].reshape(truths, observations, dimensions))
