"""Choosing a game's evaluators: those that agree with the Mesa model on trial plays."""

from dataclasses import replace

import torch
from torch import Tensor

from cope_abm.market.batches import OwnBatch, StatedProduct, WholeBatch
from cope_abm.market.bidder import Bidder, Group
from cope_abm.market.evaluators import Evaluator, PlainScore, Quadrature, Simulation, StatedMean
from cope_abm.market.game import TRIAL_BIDDERS, Game
from cope_abm.market.model import Market
from cope_abm.mechanisms import Contracts
from cope_abm.runtime.generators import stream

FASTEST_FIRST: tuple[type[Evaluator], ...] = (
    *(PlainScore, StatedMean, StatedProduct),
    *(Quadrature, OwnBatch),
    *(Simulation, WholeBatch),
)
REPLICATES = 8
BIDS = 128  # in all, where each payment can be compared by itself
BIDS_IF_RANDOM = 4096  # where only their mean can


class _Erratic(Bidder):
    """Takes every seat, and bids, works and reports at random."""

    def __init__(self, model: Market, group: Group) -> None:
        super().__init__(model, group)
        self.people = self.names = group.count

    def bid(self, types: Tensor) -> Tensor:
        return self.game.bid_range.at(torch.rand_like(types) ** 2)  # some rules hire low bids only

    def effort(self, types: Tensor, contracts: Contracts) -> Tensor:
        return contracts.effort * 2 * torch.rand_like(types)

    def report(
        self, types: Tensor, contracts: Contracts, effort: Tensor, observation: Tensor
    ) -> Tensor:
        return self.signal.report_space.trial(0.001 + 0.998 * torch.rand_like(types))


def erratic_market(game: Game) -> Market:
    """A market of the game in which everyone plays at random. A huge crowd is cut down."""
    economy = replace(game.economy, agents=min(game.economy.agents, TRIAL_BIDDERS))
    trial = replace(game, economy=economy, forgiving=True)
    return Market(trial, [Group("erratic", _Erratic, economy.agents, economy.types)])


def with_evaluators(game: Game) -> Game:
    """The game with every evaluator that applies to it and agrees with the market."""
    market = erratic_market(game)
    kinds = (Simulation, WholeBatch) if game.on_labels else FASTEST_FIRST  # see `label_markets`
    candidates = [one for kind in kinds if (one := kind(market.game)).applies()]
    bids = BIDS_IF_RANDOM if game.has_random_payments else BIDS
    markets = max(bids // market.game.economy.agents, REPLICATES)
    played = market.one_round(markets, stream(0, "trial plays"), REPLICATES)
    return replace(game, evaluators=tuple(type(one) for one in candidates if one.agrees(played)))
