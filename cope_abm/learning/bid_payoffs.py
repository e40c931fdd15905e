"""What other bids would earn: the slope beside the present bid, and the gains of far ones."""

from typing import NamedTuple

import torch
from torch import Tensor

from cope_abm.learning.accepting import appraise, planned_effort
from cope_abm.learning.cooling import Step
from cope_abm.learning.gradients import SIDES, parabola_peak, systematic_sample, trembling_hand
from cope_abm.learning.strategy import PolicyBidder
from cope_abm.learning.valuation import (
    FIXED_LUCK,
    Luck,
    Situations,
    expected_utility,
    situations_among,
    surplus_and_stake,
)
from cope_abm.market.draws import uniform
from cope_abm.market.rivals import Rivals
from cope_abm.mechanisms import Contracts


class Rise(NamedTuple):
    """From a lower to a higher bid, for each pair of them."""

    payoff: Tensor
    stake: Tensor  # the most that any valued market puts at stake
    jumps: Tensor  # whether the contract jumps in some market


def payoff_rise(
    agent: PolicyBidder, types: Tensor, bids: Tensor, rivals: Rivals, step: Step
) -> Rise:
    """E[V(higher bid) − V(lower bid)] for `types` [pairs, names] and `bids` [2, pairs, names].

    The few markets in which the contract jumps between the two carry much of it. So the markets
    are split into those with and without a jump, and an even sample of each is valued.
    """
    offers = rivals.offers(bids)
    hired = offers.hired.any(-1)
    jumps = (_jumps(offers.effort) | _jumps(offers.fee)).any(-1) | (hired[:, 0] != hired[:, 1])
    kinds = torch.cat([jumps, hired[:, 0] & ~jumps], 1)
    settings = agent.settings
    valued = settings.valued_among_others if agent.payoff.needs_others else settings.valued_markets
    count = settings.sample_size(valued / agent.names)
    u = uniform(step.rng, kinds.shape[1], 1)
    markets, weights = systematic_sample(kinds.T.contiguous() * rivals.weights, count, u)
    (rows,) = weights.nonzero(as_tuple=True)
    market, pair = markets[rows].flatten(), rows.repeat_interleave(count) % len(types)
    rise, most = types.new_zeros(2, len(types))
    if len(rows) == 0:
        return Rise(rise, most, jumps.any(0))

    # A side that wins nothing is valued on the other's contract, and then counts for nothing.
    won = hired[market, :, pair].T
    side = torch.stack([~won[0], won[1]]).long()
    own, terms = types[pair], offers[market, side, pair]
    common = terms[step.number % 2] if agent.settings.common_report else None
    if agent.payoff.has_formula:  # then nothing is drawn, and one call serves both sides
        worth, stake = _worth(
            agent, Situations(own.expand_as(terms.fee), terms), FIXED_LUCK, True, common
        )
    else:
        sides = [
            situations_among(rivals, market, own, bids[side[i], pair], terms[i]) for i in (0, 1)
        ]
        luck = Luck.draw(agent, sides[0], step.rng)
        found = [_worth(agent, situations, luck, False, common) for situations in sides]
        worth, stake = (torch.stack(column) for column in zip(*found, strict=True))
    rise.index_add_(0, pair, (worth * won).diff(dim=0)[0] * weights[rows].repeat_interleave(count))
    return Rise(rise, most.scatter_reduce_(0, pair, stake[0], "amax"), jumps.any(0))


def payoffs_by_market(
    agent: PolicyBidder, types: Tensor, bids: Tensor, rivals: Rivals, step: Step
) -> tuple[Tensor, Tensor]:
    """Payoffs and stakes [markets, trials, anchors] of `bids` [trials, anchors, names]."""
    offers = rivals.offers(bids)
    hired = offers.hired.any(-1)
    market, trial, anchor = cells = hired.nonzero(as_tuple=True)
    worth, stake = types.new_zeros(2, *hired.shape)
    if len(market):
        won = situations_among(rivals, market, types[anchor], bids[trial, anchor], offers[cells])
        luck = Luck.draw(agent, won, step.rng, groups=market)
        worth[cells], stake[cells] = _worth(agent, won, luck)
    return worth, stake


def _worth(
    agent: PolicyBidder,
    situations: Situations,
    luck: Luck,
    look_ahead: bool = False,
    reporting_as: Contracts | None = None,
) -> tuple[Tensor, Tensor]:
    """What being offered each contract is worth to the team [n], and its stake.

    A cheap type's payoff is so flat in the bid that the errors of its own effort and report would
    decide the slope. Both are taken out: the effort looks ahead by one Newton step, and the two
    sides of a difference share one report function, which by the envelope theorem loses nothing.
    """
    settings, scales = agent.settings, agent.scales
    types, contracts = situations.types, situations.contracts
    effort = planned_effort(agent, types, contracts)
    if look_ahead and _can_look_ahead(agent):
        width = settings.exact_effort_width
        centre = scales.effort_action(effort).clamp(min=width)
        efforts = scales.effort(centre + width * SIDES[..., None])
        values = expected_utility(agent, situations, efforts, luck, reporting_as)
        value = parabola_peak(
            values, width, -centre.clamp(max=settings.lookahead), settings.lookahead
        )
    else:
        value = expected_utility(agent, situations, effort[None], luck, reporting_as)[0]
    surplus, stake = surplus_and_stake(agent, situations, effort, value)
    if "critic" in agent.stages:  # it must decide without seeing the luck behind `surplus`
        believed, stake = appraise(agent, types, contracts)
        worth = surplus.where(believed > 0, trembling_hand(believed, stake, settings.tremble))
    else:
        worth = trembling_hand(surplus, stake, settings.tremble)
    worth = (worth + agent.payoff.declining) * contracts.hired
    return worth.sum(-1), (stake * contracts.hired).sum(-1)


def _can_look_ahead(agent: PolicyBidder) -> bool:
    """It takes one effort that the agent is free to learn."""
    free = type(agent).effort is PolicyBidder.effort and not agent.game.mechanism.verifies_work
    return free and agent.names == 1 and agent.settings.lookahead > 0


def _jumps(term: Tensor) -> Tensor:
    """Whether a term [markets, 2, ...] halves or doubles between the two bids."""
    low, high = term[:, 0], term[:, 1]
    return 3 * (high - low).abs() > (high + low).abs()
