"""What a deviation gains in whole rounds of the game."""

from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from cope_abm.market import Game, Round
from cope_abm.market.crowd import Crowd
from cope_abm.market.gain import Gain, gain
from cope_abm.market.play import draw_rounds, play, questions_that_matter

REPLICATES = 32


def played_gain(
    game: Game,
    crowds: tuple[Crowd, Crowd],
    people: int,
    markets: int,
    rng: np.random.Generator,
    *,
    replicates: int = REPLICATES,
    watch: Callable[[Round, Round], None] = lambda *_: None,
) -> Gain:
    """[replicates, 2]: for so many `people` in the first seats together, and for the principal.

    The first of the `crowds` deviates from the second. `watch` sees each pair of their rounds.
    """
    questions = max(questions_that_matter(game, crowd) for crowd in crowds)

    def rounds() -> Iterator[list[Round]]:
        for draws in draw_rounds(game, markets, questions, rng, replicates):
            watch(*(pair := [play(game, crowd, draws) for crowd in crowds]))
            yield pair

    def value(side: int, pair: list[Round]) -> Tensor:
        played = pair[side]
        both = _money(crowds[side], people, played), played.outcomes["principal_payoff"]
        return played.draws.means(torch.stack(both, 1))

    return gain(value, 0, 1, rounds())


def gain_table(found: Gain) -> pd.DataFrame:
    """The `mean` and `se` of the `gain`, the `principal_loss`, and both plays' payoffs."""
    columns = {
        "gain": found.samples[:, 0],
        "principal_loss": -found.samples[:, 1],
        "payoff": found.payoffs[:, 0],
        "truthful_payoff": found.baseline[:, 0],
    }
    samples = pd.DataFrame({name: values.numpy() for name, values in columns.items()})
    return pd.DataFrame({"mean": samples.mean(), "se": samples.sem()})


def _money(crowd: Crowd, people: int, played: Round) -> Tensor:
    """The total [markets] for the first `people`. Each bears the risk of its own purse."""
    profits, total = played.payments - played.costs, torch.zeros_like(played.truth)
    utilities = [
        one.role.utility for one, count in crowd.members for _ in range(count * one.role.people)
    ]
    for person, utility in enumerate(utilities[:people]):
        seats = crowd.owners == person
        total += utility.sure_by_type(profits[:, seats].sum(1), played.types[:, seats][:, 0])
    return total
