"""The stages of `play`, with a pause wherever one agent must decide."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from cope_abm.economy.numerics import tensor
from cope_abm.errors import InputError, require, suggest
from cope_abm.market import Bidder, Market
from cope_abm.market.draws import Draws
from cope_abm.market.play import award, observe, settle
from cope_abm.market.strategy import Reporter, Response, Truthful, View
from cope_abm.rl.encoding import ACTIONS, STAGES, Encoding
from cope_abm.runtime.generators import reproducible


class Remote(Truthful):
    """Turns actions [markets, 4] into those of its decisions that the game leaves free.

    Each decision asks `act` for them, and shows it only what the agent knows at that stage.
    """

    def __init__(self, seat: Bidder) -> None:
        super().__init__(seat.game, seat.role)
        self.encoding = Encoding(seat.game.mechanism.economy, seat.group.types)
        self.given: list[Tensor] = []

    @property
    def treats_questions_alike(self) -> bool:
        return False

    def act(self, step: int, known: dict[str, Tensor]) -> Tensor:
        """The actions of an episode's `step`. Here, those that were `given` beforehand."""
        return self.given[step]

    def placed_bids(self, types: Tensor) -> Tensor:
        actions = self.act(0, self.encoding.of_type(types))
        return (
            self.encoding.bid(actions) if self.game.is_free("bid") else super().placed_bids(types)
        )

    def response_to(self, view: View) -> Response:
        game, encoding, asked = self.game, self.encoding, super().response_to(view)
        actions = self.act(1, self.knowing(view))
        accept = asked.accept & (encoding.accept(actions) | (not game.is_free("participation")))
        efforts = encoding.effort(actions)[..., None] if game.is_free("effort") else asked.efforts

        def report(efforts: Tensor, seen: Tensor) -> Tensor:
            known = (self.knowing(view, accept, efforts[..., 0], one) for one in seen.unbind(-1))
            return torch.stack(
                [encoding.report(self.act(2 + n, x)) for n, x in enumerate(known)], -1
            )

        reporter: Reporter | None = report if game.is_free("report") else None
        return Response(accept, efforts, reporter)

    def knowing(self, view: View, *work: Tensor) -> dict[str, Tensor]:
        """`work` is whether it accepted, its effort, and what it saw of one question."""
        known = self.encoding.of_type(view.types) | self.encoding.of_contract(
            view.bids, view.contracts
        )
        return known | (self.encoding.of_work(*work) if work else {})


class Episodes:
    """Takes over one seat of `market`, in the first group or in the one called `group`.

    An episode is one market and has three steps: the bid, the answer to the contract with the
    effort, and the report. The last is repeated for each further question. Parallel episodes move
    in step.
    """

    def __init__(self, market: Market, group: str | None) -> None:
        self.market, self._place = market, list(market.agents).index(_seat_in(market, group))
        self.encoding, self.over = Remote(self.seat).encoding, True

    @property
    def seat(self) -> Any:
        """A market is pickled with its own copies of its agents, so this is looked up in it."""
        return list(self.market.agents)[self._place]

    def begin(self, markets: int, rng: np.random.Generator) -> np.ndarray:
        """Draw new markets, and give the first observations [markets, 13]."""
        game = self.market.game
        with reproducible(0):  # for PyTorch's standard settings
            self._draws = Draws.sample(game.economy, [markets], game.questions, rng)
            self._actions: list[Tensor] = []
            self.over, types = False, self.seat.role.types_at(self._draws.types[:, :1])
            return self.encoding.observations(0, self.encoding.of_type(types))

    def act(self, actions: Any) -> tuple[np.ndarray, np.ndarray]:
        """Play the next stage. Returns the observations, and rewards that are 0 until the end."""
        require(not self.over, "no episode is under way: call reset() first")
        game, draws, remote = self.market.game, self._draws, Remote(self.seat)
        remote.given = self._actions = [*self._actions, checked_actions(actions, len(draws.x))]
        crowd = self.seat.rivals.behind(remote)
        step = len(self._actions)
        rewards = np.zeros(len(draws.x))
        with reproducible(draws.seed):
            if step == 1:
                self._view = award(game, crowd, draws)
                return self.encoding.observations(1, remote.knowing(self._view[:, :1])), rewards
            self.over = step == 2 + game.questions
            if step == 2 or self.over:
                response = crowd.response_to(self._view)
                self._work = (
                    response.accept,
                    response.efforts,
                    observe(game, crowd, response, draws),
                )
            accept, efforts, seen = (x[:, :1] for x in self._work)
            question = seen[..., min(step - 2, game.questions - 1)]
            known = remote.knowing(self._view[:, :1], accept, efforts[..., 0], question)
            if self.over:
                played = settle(game, crowd, self._view, response, self._work[2], draws)
                rewards = played.utilities[:, 0].numpy().copy()
            return self.encoding.observations(len(STAGES) if self.over else 2, known), rewards


def _seat_in(market: Market, group: str | None) -> Bidder:
    names = [one.name for one in market.groups]
    require(group in (None, *names), f"there is no group '{group}'. {suggest(str(group), names)}")
    seats = [a for a in market.bidders if a.names == 1 and group in (None, a.group.name)]
    require(seats, "the environment's agent takes the place of a single agent, and not of a team")
    return [agent for agent in seats if agent.group is seats[0].group][-1]


def checked_actions(actions: Any, markets: int) -> Tensor:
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
