"""Where to spend the work when whole markets are played out: on markets, or on nodes in each.

Evenly spread nodes cut the error of one market's payoff far faster than more markets would. But
where the rivals' bids decide who is hired, it takes many markets to see the rare ones that matter.
Neither layout has a bias, so a short trial takes the one with less noise. With nodes alone, the
truthful `relay` of tests/fresh_rules ends `inconclusive`.
"""

import numpy as np

from cope_abm.audit.responders.response import Offers, Response
from cope_abm.audit.sampling.sample import PLAIN, Layout, Play, Sample, gains_in, truthful_play
from cope_abm.market import Bidder
from cope_abm.market.batches import StatedProduct
from cope_abm.market.draws import strata

MANY_MARKETS = Layout(observations=16, truths=16)
MANY_NODES = Layout(observations=64, truths=16, turns=8)
# A stated product raises a mean over observations to a power, which would turn its noise into bias.
MANY_OBSERVATIONS = Layout(observations=16)
TYPES, SAMPLES, MARKETS = 8, 4, 32  # of the trial
BID_MOVE, EFFORT_FACTOR = 0.1, 0.95  # its deviation: a share of the way to the highest bid


def quietest_layout(agent: Bidder, rng: np.random.Generator) -> Layout:
    """The layout under which the gain from a small deviation varies least for the work done."""
    if isinstance(agent.payoff.evaluator, StatedProduct):
        return MANY_OBSERVATIONS
    if not agent.payoff.evaluator.needs_others:
        return PLAIN
    types = agent.group.types.ppf(strata(rng, TYPES))
    truthful = truthful_play(agent, types)

    def shirk(_: object, offers: Offers) -> Response:
        return Response(offers.contracts.hired, EFFORT_FACTOR * offers.contracts.effort)

    bids = truthful.bids + BID_MOVE * (agent.game.bid_range.high - truthful.bids)
    plays = [truthful, Play(bids, shirk)]

    def variance_times_work(layout: Layout) -> float:
        samples = (Sample.draw(agent, MARKETS, rng, layout) for _ in range(SAMPLES))
        gains = gains_in(agent.payoff, [sample.measure(types, plays) for sample in samples])
        return float(gains.var(0).sum()) * layout.observations * layout.truths / layout.turns

    return min((MANY_MARKETS, MANY_NODES), key=variance_times_work)
