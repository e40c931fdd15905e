"""Rounds of the Mesa model that pause whenever one agent must decide."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from cope_abm.economy.numerics import tensor
from cope_abm.errors import InputError, require, suggest
from cope_abm.market import Bidder, Market
from cope_abm.mechanisms import Contracts
from cope_abm.rl.encoding import ACTIONS, STAGES, Encoding
from cope_abm.runtime.generators import reproducible


class Remote(Bidder):
    """A strategy that plays whatever `actions` [markets, 4] it was last given.

    `answers` holds the actions for the reports that are still to be sent, one for each question.
    """

    encoding: Encoding
    actions: Tensor
    answers: list[Tensor]

    def bid(self, types: Tensor) -> Tensor:
        return self.encoding.bid(self.actions)

    def accept(self, types: Tensor, contracts: Contracts) -> Tensor:
        return self.encoding.accept(self.actions)

    def effort(self, types: Tensor, contracts: Contracts) -> Tensor:
        return self.encoding.effort(self.actions)

    def report(
        self, types: Tensor, contracts: Contracts, effort: Tensor, observation: Tensor
    ) -> Tensor:
        return self.encoding.report(self.answers.pop(0))


class Episodes:
    """Takes over one seat of `market`, in the first group or in the one called `group`.

    An episode is one market and has three steps: the bid, the answer to the contract with the
    effort, and the report. The last is repeated for each further question. Parallel episodes move
    in step. The observations are made from the seat's own attributes alone, which are what that
    agent knows.
    """

    def __init__(self, market: Market, group: str | None) -> None:
        seat = _seat_in(market, group)
        self.market, self.stage = market, len(STAGES)
        self.encoding = Encoding(market.game.mechanism.economy, seat.group.types)
        remote, truthful = Remote(market, seat.group), Bidder(market, seat.group)
        remote.encoding = self.encoding
        # A market is pickled with its own copies of its agents, so they are looked up in it.
        roles = {"seat": seat, "remote": remote, "truthful": truthful}
        self._places = {role: list(market.agents).index(agent) for role, agent in roles.items()}

    @property
    def agent(self) -> Bidder:
        return self._find("seat")

    @property
    def over(self) -> bool:
        return self.stage == len(STAGES)

    def begin(self, markets: int, rng: np.random.Generator) -> np.ndarray:
        """Draw new markets, and give the first observations [markets, 13]."""
        agent = self.agent
        self.market.markets, self.market.rng = markets, rng
        self._draws = self.market.draw_round()
        self._find("remote").answers = []
        with reproducible(self._draws.seed):
            types = agent.types_at(self._draws.quantiles[:, agent.person, None])
            self.stage, self._known = 0, self.encoding.of_type(types)
            return self._observations()

    def act(self, actions: Any) -> tuple[np.ndarray, np.ndarray]:
        """Play the next stage. Returns the observations, and rewards that are 0 until the end."""
        require(not self.over, "no episode is under way: call reset() first")
        agent, market, draws = self.agent, self.market, self._draws
        with reproducible(draws.seed + self.stage):
            agent.leader = remote = self._find("remote")
            remote.actions = _checked(actions, market.markets)
            rewards = np.zeros(market.markets)
            if STAGES[self.stage] == "bid":
                market.play_bids(draws)
                contracts = market.principal.contracts[:, agent.seat, None]
                self._known |= self.encoding.of_contract(agent.bids, contracts)
            elif STAGES[self.stage] == "contract":
                market.play_contracts(draws)
                self._show_question(0)
            else:
                remote.answers.append(remote.actions)
                if len(remote.answers) < market.questions:
                    self._show_question(len(remote.answers))
                    return self._observations(), rewards
                market.play_reports(draws)
                rewards = agent.utilities[:, 0].numpy().copy()
            self.stage += 1
            return self._observations(), rewards

    def play_truthfully(self) -> None:
        """Play the last markets again, with truthful play in the seat."""
        market, draws = self.market, self._draws
        self.agent.leader, self.stage = self._find("truthful"), len(STAGES)
        stages = market.play_bids, market.play_contracts, market.play_reports
        for stage, play in enumerate(stages):
            with reproducible(draws.seed + stage):
                play(draws)

    def _show_question(self, number: int) -> None:
        agent = self.agent
        work = agent.accepted, agent.efforts, agent.batch_observations[number]
        self._known |= self.encoding.of_work(*work)

    def _find(self, role: str) -> Any:
        return list(self.market.agents)[self._places[role]]

    def _observations(self) -> np.ndarray:
        return self.encoding.observations(self.stage, self._known).to(torch.float32).numpy()


def _seat_in(market: Market, group: str | None) -> Bidder:
    names = [one.name for one in market.groups]
    require(group in (None, *names), f"there is no group '{group}'. {suggest(str(group), names)}")
    seats = [a for a in market.bidders if a.names == 1 and group in (None, a.group.name)]
    require(seats, "the environment's agent takes the place of a single agent, and not of a team")
    return [agent for agent in seats if agent.group is seats[0].group][-1]  # the first may lead


def _checked(actions: Any, markets: int) -> Tensor:
    wanted = f"an action is {len(ACTIONS)} finite numbers ({', '.join(ACTIONS)})"
    try:
        actions = tensor(actions).detach().cpu().clone()  # the caller may reuse its buffer
    except (TypeError, ValueError) as error:
        raise InputError(f"{wanted}, not {type(actions).__name__}") from error
    require(
        actions.shape == (markets, len(ACTIONS)),
        f"{wanted} for each of {markets} markets, but these have the shape {list(actions.shape)}",
    )
    require(actions.isfinite().all(), f"{wanted}, but one is NaN or infinite")
    return actions
