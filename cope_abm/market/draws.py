"""All that chance decides in whole markets. Two plays of the same `Draws` can be compared."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from cope_abm.economy import Economy
from cope_abm.market.lots import Lots
from cope_abm.market.uniform import latin, shuffled_columns, sobol
from cope_abm.runtime.generators import stream


@dataclass(frozen=True)
class Draws:
    """They belong to people and not to strategies, so any crowd of that many can play them."""

    types: Tensor  # [markets, people]: quantiles
    x: Tensor  # [markets, questions]: what there is to observe
    noise: Tensor  # [markets, people, questions]: the quantile of each observation, given x
    truth: Tensor  # [markets, questions]: x, and the error that all agents share
    verified: Tensor  # [markets, questions]: whether the truth comes out
    lots: Lots  # the mechanism's own numbers
    seed: int  # of the order of the seats, and of whatever a strategy leaves to chance
    replicates: Sequence[int]  # the sizes of the independent samples among the markets
    copies: int = 1

    @classmethod
    def sample(
        cls, economy: Economy, replicates: Sequence[int], questions: int, rng: np.random.Generator
    ) -> Self:
        """Each replicate is a set of randomly shifted Sobol points."""
        people, signal = economy.agents, economy.signal
        points = torch.cat([sobol(rng, size, 2 + 2 * people) for size in replicates])
        seed = int(rng.integers(1 << 62))
        rest = stream(seed, "questions")

        def further_question() -> Tensor:  # in random order, and so independent of all else
            return torch.cat([sobol(rest, n, 1 + people)[rest.permutation(n)] for n in replicates])

        def each_question() -> Tensor:
            columns = [[latin(rest, size) for size in replicates] for _ in range(questions)]
            return torch.stack([torch.cat(parts) for parts in columns], 1)

        further = [further_question() for _ in range(questions - 1)]
        u = torch.stack([points[:, people + 1 :], *further], -1)
        x, lots = signal.prior(u[:, 0]), [Lots.draw(size, rest) for size in replicates]
        return cls(
            types=_lowest_first(points[:, : people + 1]),
            x=x,
            noise=u[:, 1:],
            truth=signal.truth(x, each_question()),
            verified=each_question() <= economy.verification,
            lots=Lots(lots[0].seed, torch.cat([one.numbers for one in lots])),
            seed=seed,
            replicates=replicates,
        )

    def order(self, seats: int) -> Tensor:
        """[markets, seats]: the order in which the mechanism sees them, which breaks its ties."""
        markets = sum(self.replicates)
        return shuffled_columns(stream(self.seed, "order"), markets, seats).repeat(self.copies, 1)

    def means(self, values: Tensor) -> Tensor:
        """[replicates, ...]: the mean of `values` [markets, ...] in each independent sample."""
        return torch.stack([part.mean(0) for part in values.split(list(self.replicates))])

    def repeated(self, copies: int) -> Self:
        """All markets so many times over, so that one call can try several plays in them."""
        rows = torch.arange(sum(self.replicates)).repeat(copies)
        tables = ("types", "x", "noise", "truth", "verified", "lots")
        return replace(self, **{name: getattr(self, name)[rows] for name in tables}, copies=copies)


def _lowest_first(u: Tensor) -> Tensor:
    """Independent quantiles [markets, people], from `u` [markets, people + 1].

    The lowest type matters most, so it gets the first coordinate, and the last picks its owner.
    """
    people = u.shape[1] - 1
    lowest = 1 - u[:, :1] ** (1 / people)
    ranked = torch.cat([lowest, lowest + (1 - lowest) * u[:, 1:people]], 1)
    return ranked.gather(1, (torch.arange(people) + (u[:, people:] * people).long()) % people)
