"""How wide a learner's differences and how large its samples are. That follows from the noise."""

import math
from dataclasses import dataclass, replace

from cope_abm.learning.settings import Schedule, Settings
from cope_abm.market.payoff import Payoff

# Half the gap of a central difference: in log effort, and in posterior standard deviations.
EXACT_EFFORT_WIDTH, EXACT_REPORT_WIDTH = 0.01, 0.03  # where payoffs have a formula
EFFORT_WIDTH, REPORT_WIDTH = Schedule(0.12, 0.08), 0.3  # where a narrow gap would show only noise
WIDE_REPORT_WIDTH = 2.0  # at first among others, or a crowd can settle on mere noise


@dataclass(frozen=True)
class Grain:
    """The defaults are those for a payment that is sampled, and does not depend on the others."""

    response_rate: Schedule
    usual_curvature: float
    """Above it, a measured curvature is taken for noise."""
    weight_range: tuple[float, float]
    report_width: Schedule
    effort_width: Schedule = EFFORT_WIDTH

    situations: int = 256
    """Contracts for effort and report: about two for each parameter of a network."""
    critic_situations: int = 128
    """Those that train the critic, of which only the sign matters."""
    truths: int = 64
    """After each observation. With fewer, a contest's reports come out 3% too bold."""
    least_markets: int = 0
    """Among others, policies would fit the noise of a few markets."""
    valued_markets: int = 6
    """For each type's slope in the bid: this many with a jump, and as many without."""
    leap_every: int = 8
    """Steps between searches of the whole range of bids, which cost about one step."""
    leap_bids: int = 10
    """Far bids in such a search."""


def grain_for(payoff: Payoff, settings: Settings) -> Grain:
    evaluator, width = payoff.evaluator, REPORT_WIDTH * payoff.game.report_space.straight_share
    grain = Grain(
        response_rate=settings.noisy_response_rate,
        usual_curvature=settings.usual_curvature,
        # A noisy slope is skewed, as by a rare prize, so cutting the largest weights would bias it.
        weight_range=(settings.weight_range[0], math.inf),
        report_width=Schedule(width, width),
    )
    if evaluator.gauss_nodes:  # a smooth payoff, whose differences have no noise
        grain = replace(
            grain,
            response_rate=settings.response_rate,
            usual_curvature=math.inf,
            weight_range=settings.weight_range,
        )
    if evaluator.exact:
        grain = replace(
            grain,
            effort_width=Schedule(EXACT_EFFORT_WIDTH, EXACT_EFFORT_WIDTH),
            report_width=Schedule(EXACT_REPORT_WIDTH, EXACT_REPORT_WIDTH),
        )
    if evaluator.needs_others:  # each node plays a whole market, so it takes fewer
        grain = replace(
            grain,
            report_width=Schedule(WIDE_REPORT_WIDTH, width),
            situations=192,
            critic_situations=64,
            truths=16,
            least_markets=128,
            valued_markets=2,
            leap_every=24,
            leap_bids=3,
        )
    return grain
