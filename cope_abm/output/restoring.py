"""Whether a learner's `state` and `restore` bring back what it has learned.

A run folder keeps nothing else of a learner, so a gap in them would show as untrained play.
"""

import torch

from cope_abm.errors import require
from cope_abm.market import Bidder, Lineup, Market
from cope_abm.market.guard import call
from cope_abm.market.overriding import inherits
from cope_abm.output.migrations import upgraded_state
from cope_abm.runtime.generators import reproducible, stream

COMPARED_BIDS = 2048  # in the markets that both the learners and their restored copies play
ROUNDING = 1e-5  # relative; a state may be kept in single precision


def require_state(market: Market) -> None:
    """Refuse a learner that lacks either method."""
    for leader in market.leaders:
        trains = leader.learns and not inherits(leader, "learn", Bidder)
        require(
            not (trains and any(inherits(leader, name, Bidder) for name in ("state", "restore"))),
            f"{type(leader).__name__} learns, so it needs both `state()` and `restore(state)`. A "
            "run folder keeps only what `state` gives, and the agent would come back untrained",
        )


def check_restored_play(market: Market, seed: int) -> None:
    """New agents that are given the learners' states must play as the learners do."""
    own = {type(one).__name__ for one in market.leaders if one.learns and not one.group.bundled}
    if not own:
        return
    restored = Market(Lineup(market.game, market.groups, seed))
    with reproducible(seed):
        for learner, copy in zip(market.leaders, restored.leaders, strict=True):
            state = {key: value.detach().clone() for key, value in call(learner, "state").items()}
            call(copy, "restore", upgraded_state(copy, state))
    require(
        # An agent that does not even repeat its own play cannot be compared.
        _play_alike(market, restored) or not _play_alike(market, market),
        f"{', '.join(sorted(own))} plays otherwise after `restore(state())` than it does now, so a "
        "run folder would not keep what it has learned. `state` must give all that `learn` changes",
    )


def _play_alike(first: Market, second: Market) -> bool:
    markets = max(COMPARED_BIDS // first.game.economy.agents, 1)
    rounds = [market.one_round(markets, stream(0, "restored")) for market in (first, second)]
    decisions = ([one.bids, one.accepted.double(), one.efforts, one.reports] for one in rounds)
    return all(
        torch.allclose(one, other, ROUNDING, ROUNDING * float(one.abs().mean()))
        for one, other in zip(*decisions, strict=True)
    )
