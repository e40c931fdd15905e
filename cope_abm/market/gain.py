"""What one strategy gains over another: a paired difference on fresh draws, with its error."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TypeVar

import torch
from torch import Tensor

from cope_abm.economy.significance import critical_t
from cope_abm.market.utility import Utility

Play = TypeVar("Play")
Drawn = TypeVar("Drawn")
NEUTRAL = Utility()


@dataclass(frozen=True)
class Gain:
    """The payoffs [samples, ...] of a strategy and of its baseline, in independent samples."""

    payoffs: Tensor
    baseline: Tensor

    def __len__(self) -> int:
        return len(self.payoffs)

    def map(self, function: Callable[[Tensor], Tensor]) -> "Gain":
        """The gain in a linear `function` of the payoffs, such as their mean over types."""
        return Gain(function(self.payoffs), function(self.baseline.expand_as(self.payoffs)))

    @property
    def samples(self) -> Tensor:
        return self.payoffs - self.baseline

    @property
    def mean(self) -> Tensor:
        return self.samples.mean(0)

    @property
    def se(self) -> Tensor:
        return self.samples.std(0) / len(self) ** 0.5 if len(self) > 1 else self.mean * torch.nan

    def margin(self, tests: int = 1) -> Tensor:
        """By how much the mean must pass a bound, if so many `tests` could bring the claim."""
        return critical_t(len(self), tests) * self.se


def gain(
    value: Callable[[Play, Drawn], Tensor],
    strategy: Play,
    baseline: Play,
    draws: Iterable[Drawn],
    *,
    utility: Utility = NEUTRAL,
    enough: Callable[[Gain], bool] = lambda _: False,
) -> Gain:
    """Value both plays on each of the `draws`, until those run out or there is `enough`.

    `value` gives [samples, ...] for draws that hold so many independent samples. Under a `utility`
    these are certainty equivalents, and so are the means over the samples.
    """
    values: list[list[Tensor]] = [[], []]
    for drawn in draws:
        for found, play in zip(values, (strategy, baseline), strict=True):
            found.append(value(play, drawn))
        result = Gain(*(utility.sure_amounts(torch.cat(found)) for found in values))
        if enough(result):
            break
    return result
