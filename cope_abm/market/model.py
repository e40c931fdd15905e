"""The Mesa model."""

import secrets
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import mesa
import numpy as np
import torch
from torch import Tensor

from cope_abm.errors import naming, require
from cope_abm.market.bidder import Bidder, Group
from cope_abm.market.draws import latin, sobol
from cope_abm.market.game import Game
from cope_abm.market.guard import call
from cope_abm.market.mesa_base import MesaBase
from cope_abm.market.principal import Principal
from cope_abm.market.round import Batch, Round
from cope_abm.runtime.generators import reproducible, stream
from cope_abm.runtime.own_code import is_library, users_errors

OUTCOMES = ("principal_payoff", "network_profit", "prediction_error", "payments")
BATCH = 1 << 19  # bids in a round of `play`, which bounds the memory
MOST_REPORTS = 1 << 22  # the same, where each bid is followed by many
LARGEST_ROUND = 1 << 14


class RoundDraws(NamedTuple):
    """`x`, `truth` and `verified` are [questions, markets]."""

    seed: int  # of whatever the mechanism and the agents draw
    quantiles: Tensor  # [markets, people], of the types
    x: Tensor
    noise: Tensor  # [questions, markets, people], uniform, for the observations
    truth: Tensor
    verified: Tensor


class Market(MesaBase):
    """The Mesa model: a principal and its bidders. Take one from a `Scenario` or a `Run`."""

    rng: np.random.Generator
    round: Round
    """The last step in full."""
    leaders: list[Bidder]
    """One bidder for each strategy that is played."""

    def __init__(
        self, game: Game, groups: Sequence[Group], seed: int | None = 0, markets: int = 2048
    ) -> None:
        seed = secrets.randbits(48) if seed is None else int(seed)  # as mesa.batch_run passes it
        super().__init__(rng=seed)
        self.groups = groups
        self.game = game
        """The rules."""
        self.markets = markets
        """How many parallel markets a step plays."""
        self.questions = game.questions
        self._replicates: list[int] = []  # the sizes of the independent parts of the next step
        self._copies = 1  # how many times the next step plays each of them
        self.principal = Principal(self, game)
        with reproducible(seed):
            self._seat_bidders()
            self.bidders = self.agents.select(agent_type=Bidder)
            self.leaders = [agent for agent in self.bidders if agent.leader is agent]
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
        draws = self.draw_round()
        with reproducible(draws.seed):
            self.play_bids(draws)
            self.play_contracts(draws)
            self.play_reports(draws)
            self.collect()

    def draw_round(self) -> RoundDraws:
        """All that nature decides in the next round."""
        people = self.game.economy.agents
        points = [sobol(self.rng, size, 2 + 2 * people) for size in self._sizes]
        seed = int(self.rng.integers(1 << 62))
        with reproducible(seed):
            quantiles, first = self._draw(points * self._copies)
            rng = stream(seed, "questions")
            rest = [self._shuffled(rng, 1 + people) for _ in range(self.questions - 1)]
            u = torch.stack([first, *rest])
            x, noise = self.game.economy.signal.prior(u[..., 0]), u[..., 1:]
            truth, verified = self._draw_truth(x, stream(seed, "truth"))
        return RoundDraws(seed, quantiles, x, noise, truth, verified)

    def play_bids(self, draws: RoundDraws) -> None:
        self.bidders.do("submit_bids", draws.quantiles)
        self.principal.award_contracts(self._gather("bids"), stream(draws.seed, "lottery"))

    def play_contracts(self, draws: RoundDraws) -> None:
        self.bidders.do("answer_contracts", self.principal.contracts)
        self.bidders.do("work", draws.x, draws.noise)

    def play_reports(self, draws: RoundDraws) -> None:
        self.bidders.do("submit_reports")
        self.principal.predict(self._gather("accepted"), self._gather("batch_reports"))
        self.principal.pay(draws.truth, draws.verified)
        self.bidders.do("collect_payments", self.principal.payments)
        self.round = self._record(draws.truth, draws.verified)

    def play(
        self,
        markets: int,
        rng: np.random.Generator,
        replicates: int = 1,
        *,
        copies: int = 1,
        whole: bool = False,
    ) -> Iterator[Round]:
        """Step through `markets` markets from `rng`, in at least `replicates` independent parts.

        With `copies`, each round holds its types, truths and noise that many times, one copy after
        the other. An agent can then try several plays on the same draws.

        Where one question gives the same means, it plays only one, unless `whole` batches are
        asked for. The payments of such a round are then right only on average.
        """
        questions = self.game.questions if whole else self.questions_that_matter
        largest = max(1, self._largest_round(questions) // copies)
        parts = min(markets, max(replicates, -(-markets // largest)))
        together, usual = largest // -(-markets // parts), (self.rng, self.questions)
        try:
            self.rng, self._copies, self.questions = rng, copies, questions
            for first in range(0, parts, together):
                last = min(first + together, parts)
                self._replicates = [(markets + part) // parts for part in range(first, last)]
                self.step()
                yield self.round
        finally:
            self._replicates, self._copies, (self.rng, self.questions) = [], 1, usual

    def one_round(self, markets: int, rng: np.random.Generator, replicates: int = 1) -> Round:
        """As `play`, with fewer markets if they would not fit into one round."""
        largest = max(self._largest_round(self.questions_that_matter) // replicates, 1) * replicates
        return list(self.play(min(markets, largest), rng, replicates))[-1]

    @property
    def fewest_markets(self) -> int:
        """That a verdict may rest on, so that they hold even a rare event or class."""
        return self.game.economy.signal.fewest_questions // self.questions_that_matter

    @property
    def questions_that_matter(self) -> int:
        aversion = max((group.risk_aversion for group in self.groups), default=0.0)
        return 1 if self.game.one_question_serves(aversion) else self.game.questions

    def _largest_round(self, questions: int) -> int:
        bids = min(BATCH, MOST_REPORTS // questions)
        return min(LARGEST_ROUND, bids // self.game.economy.agents)

    def seats(self, leaders: Sequence[Bidder]) -> Tensor:
        """Which columns of a round play the strategies of `leaders`."""
        plays = [agent.leader in leaders for agent in self.bidders for _ in range(agent.names)]
        return torch.tensor(plays)

    def _draw(self, points: list[Tensor]) -> tuple[Tensor, Tensor]:
        """Quantiles of the types, and of the first question's x and noise [markets, 1 + people].

        They depend on the people, not on their kinds.
        """
        people = self.game.economy.agents
        draws = torch.cat([part.T for part in points], 1)
        # The lowest type matters most, so it gets a coordinate of its own and then a random owner.
        lowest = 1 - draws[0] ** (1 / people)
        ranked = torch.cat([lowest[None], lowest + (1 - lowest) * draws[1:people]])
        owner = (draws[people] * people).long()
        quantiles = ranked.gather(0, (torch.arange(people)[:, None] + owner) % people)
        return quantiles.T, draws[people + 1 :].T

    def _shuffled(self, rng: np.random.Generator, width: int) -> Tensor:
        """Sobol points [markets, width] in random order, and so independent of all other draws."""
        parts = [sobol(rng, size, width)[rng.permutation(size)] for size in self._sizes]
        return torch.cat(parts * self._copies)

    def _draw_truth(self, x: Tensor, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
        """The truth, which is x and the error that all agents share, and whether it comes out."""
        economy = self.game.economy
        draws = [
            torch.cat([latin(rng, size) for size in self._sizes] * self._copies)
            for _ in range(2 * len(x))
        ]
        error, check = torch.stack(draws[::2]), torch.stack(draws[1::2])
        return economy.signal.truth(x, error), check <= economy.verification

    @property
    def _sizes(self) -> list[int]:
        return self._replicates or [self.markets]

    def _gather(self, attribute: str) -> Any:
        return torch.cat(self.bidders.get(attribute), -1)

    def _record(self, truth: Tensor, verified: Tensor) -> Round:
        private = ("types", "bids", "efforts", "costs", "utilities")
        public = ("order", "contracts", "accepted", "payments")
        seen, principal = self._gather("batch_observations"), self.principal
        return Round(
            game=self.game,
            replicates=self._sizes * self._copies,
            batch=Batch(seen, principal.reports, truth, verified, principal.predictions),
            contract_seed=self.principal.contract_seed,
            **{name: self._gather(name) for name in private},
            **{name: getattr(self.principal, name) for name in public},
        )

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

    def create(self, group: Group) -> Bidder:
        kind, what = group.kind, f"{group.kind.__name__}.__init__"
        with users_errors(what, all_of_them=not is_library(kind)), naming(f"agent '{group.name}'"):
            agent = kind(self, group, **group.parameters)
            require(
                agent.names == 1 or not (self.game.on_labels and agent.learns),
                "teams and false names cannot learn on labels",
            )
        return agent


def _participation(model: Market) -> float:
    return float(model.round.accepted.double().mean())


def _mean_outcome(name: str, model: Market) -> float:
    return float(model.round.outcomes[name].mean())
