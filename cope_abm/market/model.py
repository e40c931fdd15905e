"""The Mesa model."""

import secrets
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Protocol

import mesa
import numpy as np
import torch
from torch import Tensor

from cope_abm.errors import naming, require
from cope_abm.market.bidder import Bidder, Group
from cope_abm.market.crowd import Crowd
from cope_abm.market.draws import Draws
from cope_abm.market.game import Game
from cope_abm.market.guard import call
from cope_abm.market.mesa_base import MesaAgent, MesaBase
from cope_abm.market.play import draw_rounds, largest_round, play, questions_that_matter
from cope_abm.market.round import Round
from cope_abm.runtime.generators import reproducible
from cope_abm.runtime.own_code import is_library, users_errors

OUTCOMES = ("principal_payoff", "network_profit", "prediction_error", "payments")


@dataclass(frozen=True)
class Lineup:
    """What a market is built from. Without a `seed` it takes a new one."""

    game: Game
    groups: Sequence[Group]
    seed: int | None = 0

    @property
    def _lineup(self) -> "Lineup":
        return self


class Scenario(Protocol):
    """What a `Market` needs of the public class of this name."""

    @property
    def _lineup(self) -> Lineup: ...


class Principal(MesaAgent):
    """The buyer. It is bound by the mechanism that it announced, which `play` carries out."""

    label = "principal"

    @property
    def mean_payoff(self) -> float:
        """Over the markets of the last step, for Mesa's agent reporters."""
        return _mean_outcome("principal_payoff", self.model)


class Market(MesaBase):
    """The Mesa model of a `scenario`: a principal and its bidders, who are still untrained."""

    rng: np.random.Generator
    round: Round
    """The last step in full."""
    leaders: list[Bidder]
    """One bidder for each strategy that is played."""

    def __init__(self, scenario: Scenario, markets: int = 2048) -> None:
        require(
            hasattr(scenario, "_lineup"),
            f"a Market is built from a Scenario, not from {type(scenario).__name__}",
        )
        lineup = scenario._lineup
        seed = secrets.randbits(48) if lineup.seed is None else lineup.seed
        super().__init__(rng=seed)
        self.groups = lineup.groups
        self.game = lineup.game
        """The rules."""
        self.markets = markets
        """How many parallel markets a step plays."""
        self.principal = Principal(self)
        with reproducible(seed):
            self._seat_bidders()
            self.bidders = self.agents.select(agent_type=Bidder)
            counts = Counter(agent.leader for agent in self.bidders)
            self.leaders, self.crowd = list(counts), Crowd(self.game, list(counts.items()))
            for leader in self.leaders:
                call(leader, "prepare")
        self.datacollector = mesa.DataCollector(
            model_reporters={
                **{name: partial(_mean_outcome, name) for name in OUTCOMES},
                "participation": _participation,
            }
        )
        """Mesa's collector. By default it has the mean outcomes of every step."""

    def step(self) -> None:
        """Play the game once, from bids to payments, in each of the `markets`."""
        with reproducible(0):  # for PyTorch's standard settings
            draws = Draws.sample(self.game.economy, [self.markets], self.game.questions, self.rng)
            self.round = play(self.game, self.crowd, draws)
            self.bidders.do("take_note", self.round)
            self.collect()

    def play(
        self, markets: int, rng: np.random.Generator, replicates: int = 1, *, whole: bool = False
    ) -> Iterator[Round]:
        """Rounds that hold so many `markets` and `replicates`, and leave the model as it is.

        Where one question gives the same means, it plays only one, unless `whole` batches are
        asked for. The payments of such a round are then right only on average.
        """
        questions = self.game.questions if whole else self.questions_that_matter
        for draws in draw_rounds(self.game, markets, questions, rng, replicates):
            yield play(self.game, self.crowd, draws)

    def one_round(self, markets: int, rng: np.random.Generator) -> Round:
        """As `play`, with fewer markets if they would not fit into one round."""
        return next(
            self.play(min(markets, largest_round(self.game, self.questions_that_matter)), rng)
        )

    @property
    def questions_that_matter(self) -> int:
        return questions_that_matter(self.game, self.crowd)

    def seats(self, leaders: Sequence[Bidder]) -> Tensor:
        """Which columns of a round play the strategies of `leaders`."""
        plays = [agent.leader in leaders for agent in self.bidders for _ in range(agent.names)]
        return torch.tensor(plays)

    def create(self, group: Group) -> Bidder:
        kind, what = group.kind, f"{group.kind.__name__}.__init__"
        with users_errors(what, all_of_them=not is_library(kind)), naming(f"agent '{group.name}'"):
            agent = kind(self, group, **group.parameters)
            require(
                agent.names == 1 or not (self.game.on_labels and agent.learns),
                "teams and false names cannot learn on labels",
            )
        return agent

    def _seat_bidders(self) -> None:
        person = seat = 0
        for group in self.groups:
            end, first = person + group.count, None
            while person < end:
                agent = self.create(group)
                first = first or agent
                agent.leader = first if group.shared else agent
                agent.person, agent.seat = person, seat
                person, seat = person + agent.people, seat + agent.names
                require(
                    group.count % agent.people == 0,
                    f"group '{group.name}' has {group.count} agents, "
                    f"who cannot form teams of {agent.people}",
                )


def _participation(model: Market) -> float:
    return float(model.round.accepted.double().mean())


def _mean_outcome(name: str, model: Market) -> float:
    return float(model.round.outcomes[name].mean())
