"""The draws that follow a contract, many times over: nodes for an integral of the agent's payoff.

Each of n situations has O observations of its batch, and each of those is followed by T truths,
with the others' noise. They are one Sobol net under a random shift of each situation's own, so
every mean is unbiased. In each coordinate the T truths are evenly spaced, and they interlace from
one observation and situation to the next. A step in the payment then brings an error of about one
part in their total number, and not in its square root.

A truth is drawn from the posterior, given what the agent saw. With T = 1 the order is the market's
own: first x, and then what is seen of it. No truth then moves with the agent's effort.
"""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, Self

import numpy as np
import torch
from scipy.stats import qmc
from torch import Tensor

from cope_abm.economy.numerics import INSIDE, quantile_of, score_of, tensor
from cope_abm.market.lots import Lots
from cope_abm.market.uniform import sobol, uniform

WIDER = 1.4  # normal scores are drawn this much wider and reweighted, which tames the tails
FEWEST_MATCHED = 4  # observations, and truths after each, whose moments can be matched
NODES_PER_MOMENT = 8  # for each rival; with fewer, matching moments would distort the nodes
CHUNK = 1 << 17  # numbers computed at once, which keeps them in the cache
KEPT = 1 << 21  # and those that are worth the memory, to be spared computing them again
SHIFTS = 513  # in the table of their law
EVEN_SHIFTS, NET_COORDINATES = 64, 1024  # further shifts are plain, and the net repeats itself


@dataclass(frozen=True)
class Layout:
    """How many nodes a situation has. `observations` and `truths` are powers of two."""

    observations: int
    truths: int
    questions: int = 1
    names: int = 1
    others: int = 0  # the rivals who are played out
    gauss: int = 0
    """If not 0, so many of Gauss's nodes take the place of one observation."""
    antithetic: bool = False
    """Whether the truths come in mirrored pairs, which cancel all that is linear."""
    matched: bool = False
    """Whether all normal scores are adjusted to have their exact means and covariances.

    A squared distance to the others is so integrated without error, however noisy they are. That
    brings a slight bias elsewhere, so it serves a search and never the measurement of a gain.
    """

    @property
    def size(self) -> int:
        """The reports in all nodes of one situation, which is the work that it takes."""
        return self.observations * self.truths * self.questions * (self.names + self.others)

    @property
    def coordinates(self) -> tuple[int, int]:
        """Of an observation (its score, and a spare for each name) and of a truth."""
        return self.questions * (1 + self.names), self.questions * (3 + self.others)


@dataclass(frozen=True)
class Nodes:
    """Tensors of observations are [O, n, ·, questions], and those of truths have T in front."""

    layout: Layout
    shifts: Tensor  # [n, coordinates]
    lots: Lots

    @classmethod
    def draw(cls, layout: Layout, situations: int, rng: np.random.Generator) -> Self:
        """A shift is a random number of the net's spacings, and an evenly spread part of one."""
        counts = layout.observations, layout.observations * layout.truths
        shifts: list[Tensor] = []
        for coordinates, count in zip(layout.coordinates, counts, strict=True):
            even = min(coordinates, EVEN_SHIFTS)
            points = sobol(rng, situations, 2 * even)[:, len(shifts) :: 2]
            part = torch.cat([points, uniform(rng, situations, coordinates - even)], 1)
            shifts.append((torch.from_numpy(rng.integers(count, size=part.shape)) + part) / count)
        return cls(layout, torch.cat(shifts, 1), Lots.draw(situations, rng))

    @classmethod
    def centred(cls, layout: Layout) -> Self:
        """The same nodes for every situation and call, as a decision needs. They are symmetric."""
        halves = tensor([1, 1 / layout.truths]) / (2 * layout.observations)
        shifts = halves.repeat_interleave(torch.tensor(layout.coordinates))[None]
        return cls(layout, shifts, Lots(0, torch.ones(1, dtype=torch.long)))

    def __getitem__(self, rows: Any) -> Self:
        """Some situations. Small samples keep them, since the next play meets the same ones."""
        if len(self.shifts) == 1:  # which serves them all
            return self
        chosen = torch.arange(len(self.shifts))[rows]
        if len(self.shifts) * self.layout.size > KEPT:
            self._taken.clear()
        if (key := chosen.numpy().tobytes()) not in self._taken:
            # A global generator draws by row, so each part seeds it anew.
            seed = self.lots.seed + (rows.start if isinstance(rows, slice) else 0)
            lots = Lots(seed, self.lots.numbers[rows])
            self._taken[key] = replace(self, shifts=self.shifts[rows], lots=lots)
        return self._taken[key]

    @cached_property
    def _taken(self) -> dict[bytes, Self]:
        return {}

    def parts(self) -> list[slice]:
        """The situations in parts that are small enough to compute at once."""
        step = max(1, CHUNK // self.layout.size)
        return [slice(start, start + step) for start in range(0, len(self.shifts), step)]

    @property
    def forward(self) -> bool:
        """Whether x comes first, as in the market."""
        return self.layout.truths == 1

    # The observation.

    @cached_property
    def own(self) -> Tensor:
        """Uniform numbers [O, n, 1 + names, questions], of which the first matters most."""
        count, _ = self.layout.coordinates
        # The net's first coordinate is left to the truths, whose interlacing follows it.
        net = _net(self.layout.observations, 1 + count)[:, None, 1:]
        return _wrapped(net + self.shifts[:, :count]).unflatten(-1, (-1, self.layout.questions))

    @cached_property
    def own_scores(self) -> tuple[Tensor, Tensor]:
        """Normal scores [O, n, 1, questions] of the observation, and their weights [O, n, 1]."""
        scores, weights = _weighted_scores(_unbiased(self.own[..., :1, :]))
        if self._matches:
            scores = scores - (weights[..., None] * scores).sum(0)
            scores = scores / (weights[..., None] * scores**2).sum(0).sqrt()
        return scores, weights

    # The truth.

    @cached_property
    def x(self) -> Tensor:
        """Uniform numbers [T, O, n, 1, questions]."""
        return self._truths(0, 1)

    @cached_property
    def x_scores(self) -> tuple[Tensor, Tensor]:
        scores, weights = _weighted_scores(self.x)
        return (self._matched[..., 1:2, :] if self._matches else scores), weights

    @cached_property
    def shared_error(self) -> Tensor:
        return self._truths(1 + self.layout.others, 1)

    @cached_property
    def checks(self) -> Tensor:
        """A truth comes out where this is at most the chance of that."""
        return self._truths(2 + self.layout.others, 1)

    @cached_property
    def noise(self) -> Tensor:
        """Normal scores [T, O, n, others, questions] of the others' observations."""
        if self._matches:
            return self._matched[..., 2:, :]
        return score_of(self._truths(1, self.layout.others))

    @cached_property
    def node_lots(self) -> Lots:
        """[T, O, n]. The truths of one observation follow each other, and so spread evenly."""
        truths, observations = self.layout.truths, self.layout.observations
        numbers = self.lots.times(truths * observations).numbers
        return Lots(self.lots.seed, numbers.view(observations, truths, -1).transpose(0, 1))

    def _truths(self, first: int, count: int) -> Tensor:
        layout, (own, coordinates) = self.layout, self.layout.coordinates
        columns = slice(first * layout.questions, (first + count) * layout.questions)
        truths = layout.truths // (1 + layout.antithetic)
        taken = (1 + own) * self.forward  # a single truth shares its point with the observation
        net = _net(layout.observations * truths, taken + coordinates)[:, taken:][:, columns]
        net = net.view(layout.observations, truths, 1, -1).transpose(0, 1).contiguous()
        u = _wrapped(net + self.shifts[:, own:][:, columns])
        u = torch.cat([u, 1 - u]) if layout.antithetic else u
        return u.unflatten(-1, (count, layout.questions))

    @property
    def _matches(self) -> bool:
        layout, fewest = self.layout, min(self.layout.truths, self.layout.observations)
        enough = layout.truths * layout.observations >= NODES_PER_MOMENT * (2 + layout.others)
        return layout.matched and layout.others > 0 and enough and fewest >= FEWEST_MATCHED

    @cached_property
    def _matched(self) -> Tensor:
        """The scores of the observation, x and the others, after Gram–Schmidt under the weights."""
        (x, x_weights), (own, own_weights) = map(_weighted_scores, (self.x, self.own[..., :1, :]))
        noise = score_of(self._truths(1, self.layout.others))
        root = (x_weights * own_weights).sqrt()
        columns = torch.cat([torch.ones_like(x), own.expand_as(x), x, noise], -2)
        rows = columns.flatten(0, 1).permute(1, 3, 0, 2)  # [n, questions, nodes, columns]
        weighted = (columns * root[..., None]).flatten(0, 1).permute(1, 3, 0, 2)
        triangle = torch.linalg.cholesky(weighted.mT @ weighted, upper=True)
        basis = rows @ torch.linalg.inv(triangle)[..., 1:]
        return basis.permute(2, 0, 3, 1).unflatten(0, x.shape[:2]).contiguous()


def _weighted_scores(u: Tensor) -> tuple[Tensor, Tensor]:
    """For evenly spaced `u` [nodes, ..., questions]. The weights of a batch would vary too much."""
    if u.shape[-1] > 1:
        return score_of(u), u.new_full((len(u), *[1] * (u.ndim - 2)), 1 / len(u))
    scores = WIDER * score_of(u)
    return scores, (scores[..., 0] ** 2 * (WIDER**-2 - 1) / 2).softmax(0)


def _unbiased(u: Tensor) -> Tensor:
    """Evenly spaced `u` [nodes, ..., questions], shifted so that their weighted mean is unbiased.

    Scaling a few weights to 1 brings a bias, unless each shift is drawn in proportion to the sum of
    its weights (Lahiri's method).
    """
    if u.shape[-1] > 1:
        return u
    count, shifts = len(u), torch.linspace(0, 1, SHIFTS, dtype=torch.float64)
    below = quantile_of(WIDER * score_of((torch.arange(count)[:, None] + shifts) / count)).sum(0)
    shift = tensor(np.interp((count * u[0]).frac(), below - below[0], shifts))
    return ((count * u).floor() + shift) / count


def _wrapped(u: Tensor) -> Tensor:
    return u.frac_().clamp_(INSIDE, 1 - INSIDE)


def _net(count: int, coordinates: int) -> Tensor:
    return torch.from_numpy(_sobol_points(count, coordinates))


@lru_cache(maxsize=32)
def _sobol_points(count: int, coordinates: int) -> np.ndarray:
    """Unscrambled, so that each run of 2ᵏ points is evenly spaced in every coordinate."""
    engine = qmc.Sobol(min(coordinates, NET_COORDINATES), scramble=False)
    return engine.random_base2((count - 1).bit_length())[
        :count, np.arange(coordinates) % NET_COORDINATES
    ]
