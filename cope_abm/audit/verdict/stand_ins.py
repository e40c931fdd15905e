"""A copy of a market in which the audit can change anyone's play, and leave the original alone."""

from dataclasses import replace

from torch import Tensor

from cope_abm.market import Bidder, Group, Market
from cope_abm.market.bidding_opponents import opponent_teams
from cope_abm.mechanisms import Contracts


class Change:
    """What to do in place of the present decisions. This base class leaves them as they are."""

    def bid(self, bids: Tensor) -> Tensor:
        return bids

    def accept(self, accepted: Tensor) -> Tensor:
        return accepted

    def effort(self, effort: Tensor) -> Tensor:
        return effort

    def report(self, report: Tensor, effort: Tensor) -> Tensor:
        return report


class StandIn(Bidder):
    """Plays as the agent `original` of another market does, but for its `change`."""

    def __init__(self, model: Market, group: Group, original: Bidder) -> None:
        super().__init__(model, group)
        self.people, self.names, self.pools = original.people, original.names, original.pools
        self.original, self.change = original, Change()

    def bid(self, types: Tensor) -> Tensor:
        return self.change.bid(self.original.placed_bids(types))

    def accept(self, types: Tensor, contracts: Contracts) -> Tensor:
        return self.change.accept(self.original.acceptance(types, contracts))

    def effort(self, types: Tensor, contracts: Contracts) -> Tensor:
        return self.change.effort(self.original.exerted_effort(types, contracts))

    def report(
        self, types: Tensor, contracts: Contracts, effort: Tensor, observation: Tensor
    ) -> Tensor:
        report = self.original.sent_report(types, contracts, effort, observation)
        return self.change.report(report, effort)


def stand_ins(agent: Bidder) -> list[StandIn]:
    """The leaders of a new market: first one for `agent`, then one for each rival strategy.

    A payment that is undefined for a changed report counts as ruinous there, and not as an error.
    """
    groups = [
        replace(
            leader.group,
            kind=StandIn,
            count=count * leader.people,
            parameters={"original": leader},
            shared=True,
        )
        for leader, count in [(agent, 1), *opponent_teams(agent).items()]
    ]
    market = Market(replace(agent.game, forgiving=True), groups)
    return [leader for leader in market.leaders if isinstance(leader, StandIn)]
