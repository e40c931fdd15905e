"""What other bids would earn: the slope beside the present bid, and the gains of far ones."""

from typing import NamedTuple

import torch
from torch import Tensor

from cope_abm.learning.accepting import appraise
from cope_abm.learning.gradients import SIDES, parabola_peak, systematic_sample, trembling_hand
from cope_abm.learning.grain import EXACT_EFFORT_WIDTH, EXACT_REPORT_WIDTH
from cope_abm.learning.schedule import Step
from cope_abm.learning.strategy import PolicyBidder
from cope_abm.learning.valuation import (
    draw_nodes,
    expected_utility,
    fixed_nodes,
    surplus_and_turnover,
)
from cope_abm.market.evaluators.base import Observed
from cope_abm.market.markets import Markets, Situations
from cope_abm.market.nodes import Nodes
from cope_abm.market.strategy import View
from cope_abm.market.uniform import uniform


class Rise(NamedTuple):
    """What happens from a lower to a higher bid, for each pair of them."""

    payoff: Tensor
    hired: Tensor  # whether the lower bid wins a contract in some market
    jumps: Tensor  # whether the contract jumps in some market


def payoff_rise(
    agent: PolicyBidder, types: Tensor, bids: Tensor, opponents: Markets, step: Step
) -> Rise:
    """E[V(higher bid) − V(lower bid)] for `types` [pairs, names] and `bids` [2, pairs, names].

    The few markets in which the contract jumps between the two carry much of it. So the markets
    are split into those with and without a jump, and an even sample of each kind is valued.
    """
    settings, offers = agent.settings, opponents.offers(bids)
    hired = offers.hired.any(-1)  # [markets, 2, pairs]
    jumps = (_jumps(offers.effort) | _jumps(offers.fee)).any(-1) | (hired[:, 0] != hired[:, 1])
    kinds = torch.cat([jumps, hired[:, 0] & ~jumps], 1).T.contiguous()  # [2·pairs, markets]

    count = settings.sample_size(agent.grain.valued_markets / agent.names)
    u = uniform(step.rng, len(kinds), 1)
    markets, weights = systematic_sample(kinds * opponents.weights, count, u)
    (occurs,) = weights.nonzero(as_tuple=True)
    market, kind = markets[occurs].flatten(), occurs.repeat_interleave(count)
    pair, rise = kind % len(types), types.new_zeros(len(types))
    if len(pair):
        # A side that wins nothing is valued on the other's contract, and then counts for nothing.
        won = hired[market, :, pair].T
        side = torch.stack([~won[0], won[1]]).long()
        own, placed, terms = types[pair], bids[side, pair], offers[market, side, pair]
        nodes = draw_nodes(agent, len(own), step.rng)
        if agent.payoff.evaluator.exact:  # then nothing is drawn, and one call serves both sides
            both = View(own.expand_as(placed), placed, terms).map(lambda x: x.flatten(0, 1))
            worth = _worth(agent, Situations(both), nodes, look_ahead=_can_look_ahead(agent))[0]
        else:
            sides = (
                agent.payoff.situations(opponents, market, own, placed[i], terms[i]) for i in (0, 1)
            )
            worth = torch.cat([_worth(agent, situations, nodes)[0] for situations in sides])
        rise.index_add_(0, pair, weights[kind] * (worth.view(2, -1) * won).diff(dim=0)[0])
    return Rise(rise, hired[:, 0].any(0), jumps.any(0))


def payoffs_by_market(
    agent: PolicyBidder, types: Tensor, bids: Tensor, opponents: Markets, step: Step
) -> tuple[Tensor, Tensor]:
    """Payoffs and turnovers [markets, trials, points] of `bids` [trials, points, names].

    The first trial holds the present bids.
    """
    offers = opponents.offers(bids)
    hired = offers.hired.any(-1)
    market, trial, point = cells = hired.nonzero(as_tuple=True)
    worth, turnover = types.new_zeros(2, *hired.shape)
    if len(market):
        won = agent.payoff.situations(
            opponents, market, types[point], bids[trial, point], offers[cells]
        )
        nodes = draw_nodes(agent, len(opponents), step.rng)[market]  # the same for all bids
        worth[cells], turnover[cells] = _worth(agent, won, nodes)
    if _can_look_ahead(agent):  # no far bid may win by the agent's own clumsy work
        market, point = hired[:, 0].nonzero(as_tuple=True)
        kept = Situations(View(types[point], bids[0, point], offers[market, 0, point]))
        if len(market):
            worth[market, 0, point], _ = _worth(agent, kept, fixed_nodes(agent), look_ahead=True)
    return worth, turnover


def _worth(
    agent: PolicyBidder,
    situations: Situations,
    nodes: Nodes,
    *,
    look_ahead: bool = False,
) -> tuple[Tensor, Tensor]:
    """What being offered each contract is worth to the team [n], and its turnover."""
    view, tremble = situations.view, agent.settings.tremble
    types, contracts, efforts = view.types, view.contracts, agent.exerted_efforts(view)
    if look_ahead:
        value = _improved_value(agent, situations, efforts, nodes)
    else:
        value = expected_utility(agent, situations, efforts[None], nodes)[0]
    surplus, turnover = surplus_and_turnover(agent, view, efforts, value)
    if "accept" in agent.own_rules or not agent.game.is_free("participation"):
        worth = surplus * agent.acceptance(view)
    elif "critic" in agent.stages:  # it must decide without seeing the draws behind `surplus`
        believed, turnover = appraise(agent, types, contracts)
        worth = surplus.where(believed > 0, trembling_hand(believed, turnover, tremble))
    else:
        worth = trembling_hand(surplus, turnover, tremble)
    worth = (worth + agent.payoff.declining) * contracts.hired
    return worth.sum(-1), (turnover * contracts.hired).sum(-1)


def _improved_value(
    agent: PolicyBidder, situations: Situations, effort: Tensor, nodes: Nodes
) -> Tensor:
    """The payoff [n, 1] after a Newton step in the effort and in each report: a lookahead.

    At both ends of the range of types the payoff is so flat in the bid that the errors of the
    agent's own policies would decide the slope. This takes them out.
    """
    payoff = agent.payoff
    view = situations.view
    width = EXACT_EFFORT_WIDTH
    reach = agent.settings.lookahead
    # An enforced decision has three equal trials, whose parabola is flat.
    effort_sides, report_sides = (SIDES * agent.game.is_free(name) for name in ("effort", "report"))
    centre = agent.scales.effort_action(effort).clamp(min=width * effort_sides.max())
    efforts = agent.scales.effort(centre + width * effort_sides[..., None])  # [3, n, 1, 1]
    observed, space = payoff.observe(efforts, nodes), agent.game.report_space
    reports = (agent.reporter(view) or agent.signal.estimate)(efforts, observed.seen)
    steps = EXACT_REPORT_WIDTH * space.width(efforts) * report_sides[..., None, None, None]
    # Without the observations' weights, so that each is improved by itself.
    outlook = payoff.outlook(situations, Observed(efforts, observed.seen), nodes)
    values = outlook.pay(space.moved(reports, steps))[0] - agent.game.cost(efforts, view.types)
    values = (observed.weights * parabola_peak(values, EXACT_REPORT_WIDTH, -reach, reach)).sum(0)
    return parabola_peak(values, width, -centre[..., 0].clamp(max=reach), reach)


def _can_look_ahead(agent: PolicyBidder) -> bool:
    """It takes exact payoffs, and one name that is free to learn how it works."""
    free = not agent.own_rules and agent.game.work_is_free
    exact = agent.payoff.evaluator.exact and agent.payoff.questions == 1
    return free and exact and agent.names == 1 and agent.settings.lookahead > 0


def _jumps(term: Tensor) -> Tensor:
    """Whether a term [markets, 2, ...] halves or doubles between the two bids."""
    low, high = term[:, 0], term[:, 1]
    return 3 * (high - low).abs() > (high + low).abs()
