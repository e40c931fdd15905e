"""A scenario to start from: the fitted signal, and money that suits the typical effort."""

import math
from dataclasses import dataclass

from cope_abm.economy import Economy, Linear, Quadratic, Uniform
from cope_abm.economy.numerics import tensor
from cope_abm.live.fit import Crowd
from cope_abm.live.scale import Scale
from cope_abm.mechanisms import AccuracyBonus
from cope_abm.scenario.spec import FORMAT

COSTS = {"linear": Linear, "quadratic": Quadratic}
TYPE_RANGE = (0.2, 1.8)  # times the typical type: a guess, since a history shows nobody's cost
DIGITS = 5  # of the prior's standard deviation, to which its mean is written
MARGIN = 10  # the range of prices reaches this many times beyond the likely ones
SHARPNESS = 3.0  # the mechanism's default
STEEPEST = 0.75  # the pay's exponent g over the cost's. At 1, no effort would be best
STEP = 1e-4  # relative, for the slope of the payment in the effort


@dataclass(frozen=True)
class Proposal:
    """`mean_payment` is what the typical agent earns for an answer at this `price`.

    `price_range` is where to search for the best price.
    """

    crowd: Crowd
    agents: int
    questions: int
    sharpness: float
    cost: str
    pay: float
    type: float
    price: float
    value: float
    value_given: bool
    mean_payment: float
    price_range: tuple[float, float]

    def toml(self) -> str:
        signal, (low, high) = self.crowd.signal, (self.type * end for end in TYPE_RANGE)
        mean = round(signal.mean, DIGITS - 1 - math.floor(math.log10(signal.sd)))
        worth = "From the figure that you gave." if self.value_given else (
            "A placeholder: the figure at which the\n"
            "# typical effort is the best buy under the mechanism below. Put in your own."
        )  # fmt: skip
        scale, answers = self.crowd.scale, ""
        if scale != Scale():
            answers = f"""
# Fitted. An answer is offset + slope·(what the agent saw){", all in logarithms" * scale.log}.
answers = {{ scale = "{scale.keys()["scale"]}", offset = {scale.offset:.8g}, \
slope = {scale.slope:.8g} }}
"""
        sharpness = f", sharpness = {self.sharpness:g}" * (self.sharpness != SHARPNESS)
        return f"""format = {FORMAT}
description = "Calibrated to past rounds."

# Fitted. Reports per question, and the prior with the error that all agents share.
agents = {self.agents}
signal = {{ name = "gaussian", mean = {mean:.15g}, variance = {signal.sd**2:.6g}, \
shared_variance = {signal.shared_variance:.6g} }}
{answers}
# How many of a worker's answers are scored. The price below suits this number alone.
questions = {self.questions}

# Assumed. The typical effort, {self.crowd.effort:.6g}, costs the median agent {self.pay:g},
# and the others between {self.pay * TYPE_RANGE[0]:g} and {self.pay * TYPE_RANGE[1]:g}.
cost = "{self.cost}"
types = {{ name = "uniform", low = {low:.6g}, high = {high:.6g} }}

# What one unit of squared error{" in logarithms" * scale.log} costs you. {worth}
value = {self.value:.6g}

# At this price the median agent does best to exert the typical effort.
mechanism = {{ name = "accuracy-bonus", price = {self.price:.6g}{sharpness} }}
"""


def propose(
    crowd: Crowd, agents: int, questions: int, cost: str, pay: float, value: float | None
) -> Proposal:
    """The typical type θ is the one to whom the typical effort q costs `pay`: C(q, θ) = pay.

    Without a `value`, v is taken from the principal's first-order condition at q. With P(q) the
    mean payment that buys q from that type, it is −v·h′(Nq) = P′(q). A `value` is in the user's
    units. An error e in logarithms is about e·t in those, so there it is multiplied by E t².
    """
    signal, costs, effort = crowd.signal, COSTS[cost](), tensor(crowd.effort)
    typical = pay / costs(effort, tensor(1.0))
    law = Uniform(*(float(typical) * end for end in TYPE_RANGE))
    steepest, sharpness = STEEPEST * costs.exponent, SHARPNESS
    if questions > 2 * steepest:  # g = m·k/(2m + 2k) stays below m/2
        sharpness = min(SHARPNESS, round(2 * steepest * questions / (questions - 2 * steepest), 2))
    economy = Economy(agents, costs, law, signal, questions=questions)
    rule = AccuracyBonus(economy, price=1.0, sharpness=sharpness)
    if value is not None and crowd.scale.log:
        value *= math.exp(2 * signal.mean + 2 * (signal.sd**2 + signal.shared_variance))
    efforts = effort * tensor([1, 1 - STEP, 1 + STEP])
    prices = rule.price_for(efforts, typical)
    paid = prices * signal.risk(efforts) ** -rule.power
    slope = (paid[2] - paid[1]) / (efforts[2] - efforts[1])
    implied = float(slope / signal.risk_drop(agents * effort))
    # The best price moves with the value, though less than in proportion.
    low, high = sorted(float(prices[0]) * factor for factor in (1, (value or implied) / implied))
    return Proposal(
        crowd=crowd,
        agents=agents,
        questions=questions,
        sharpness=sharpness,
        cost=cost,
        pay=pay,
        type=float(typical),
        price=float(prices[0]),
        value=implied if value is None else value,
        value_given=value is not None,
        mean_payment=float(paid[0]),
        price_range=(float(f"{low / MARGIN:.2g}"), float(f"{high * MARGIN:.2g}")),
    )
