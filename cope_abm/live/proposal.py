"""A scenario to start from: the fitted signal, and money that suits the typical effort."""

import math
from dataclasses import dataclass
from typing import Any

from cope_abm.economy import Economy, Linear, Quadratic, Uniform
from cope_abm.economy.numerics import tensor
from cope_abm.errors import require
from cope_abm.live.pooling import Answers
from cope_abm.mechanisms import AccuracyBonus
from cope_abm.scenario.spec import FORMAT, MOST_QUESTIONS

COSTS = {"linear": Linear, "quadratic": Quadratic}
TYPE_RANGE = (0.2, 1.8)  # times the typical type: a guess, since a history shows nobody's cost
DIGITS = 5  # of the prior's standard deviation, to which its mean is written
MARGIN = 10  # the range of prices reaches this many times beyond the likely ones
SHARPNESS = 3.0  # the mechanism's default
STEEPEST = 0.75  # the pay's exponent g over the cost's. At 1, no effort would be best
PLACEHOLDER = "A placeholder, at which the typical effort is your best buy. Put in your own."
STEP = 1e-4  # relative, for the slope of the payment in the effort


@dataclass(frozen=True)
class Choices:
    """What a history cannot tell. docs/real-crowd.md explains each."""

    raw: bool
    level: float
    pay: float
    value: float | None
    cost: str
    questions: int | None

    def __post_init__(self) -> None:
        require(0 < self.level < 1, f"level must lie between 0 and 1, not {self.level}")
        known = " or ".join(map(repr, COSTS))
        require(self.cost in COSTS, f"cost must be {known}, not {self.cost!r}")
        for name, sum_ in [("pay", self.pay), ("value", self.value)]:
            require(sum_ is None or 0 < sum_ < math.inf, f"{name} must be above 0, not {sum_}")
        require(
            self.questions is None or self.questions in range(1, MOST_QUESTIONS + 1),
            f"questions must be a whole number from 1 to {MOST_QUESTIONS:,}, not {self.questions}",
        )


def propose(
    fit: Answers, agents: int, questions: int, choices: Choices
) -> tuple[str, dict[str, Any]]:
    """The scenario's text, and its figures of money.

    The typical type θ is the one to whom the typical effort q costs `pay`: C(q, θ) = pay.

    Without a `value`, v is taken from the principal's first-order condition at q. With P(q) the
    mean payment that buys q from that type, it is −v·h′(Nq) = P′(q). A `value` is in the user's
    units. An error e in logarithms is about e·t in those, so there it is multiplied by E t².
    """
    signal, scale, pay, value = fit.signal, fit.scale, choices.pay, choices.value
    costs, effort = COSTS[choices.cost](), tensor(fit.effort[0])
    typical = pay / costs(effort, tensor(1.0))
    law = Uniform(*(float(typical) * end for end in TYPE_RANGE))
    steepest, sharpness = STEEPEST * costs.exponent, SHARPNESS
    if questions > 2 * steepest:  # g = m·k/(2m + 2k) stays below m/2
        sharpness = min(SHARPNESS, round(2 * steepest * questions / (questions - 2 * steepest), 2))
    economy = Economy(agents, costs, law, signal, questions=questions)
    rule = AccuracyBonus(economy, price=1.0, sharpness=sharpness)
    if value is not None and scale.log:
        value *= math.exp(2 * signal.mean + 2 * (signal.sd**2 + signal.shared_variance))
    efforts = effort * tensor([1, 1 - STEP, 1 + STEP])
    prices = rule.price_for(efforts, typical)
    paid = prices * signal.risk(efforts) ** -rule.power
    slope = (paid[2] - paid[1]) / (efforts[2] - efforts[1])
    implied = float(slope / signal.risk_drop(agents * effort))
    # The best price moves with the value, though less than in proportion.
    low, high = sorted(float(prices[0]) * factor for factor in (1, (value or implied) / implied))
    money = {
        "typical_type": float(typical),
        "batch": questions,
        "pay": pay,
        "price": float(prices[0]),
        "price_range": (float(f"{low / MARGIN:.2g}"), float(f"{high * MARGIN:.2g}")),
        "mean_payment": float(paid[0]),
        "value": value or implied,
        "value_given": value is not None,
    }
    mean = round(signal.mean, DIGITS - 1 - math.floor(math.log10(signal.sd)))
    worth = "From the figure that you gave." if value else PLACEHOLDER
    text = f"""format = {FORMAT}
description = "Calibrated to past rounds."

# Fitted. Reports per question, and the prior with the error that all agents share.
agents = {agents}
signal = {{ name = "gaussian", mean = {mean:.15g}, variance = {signal.sd**2:.6g}, \
shared_variance = {signal.shared_variance:.6g} }}

# Fitted. An answer is offset + slope·(what the agent saw){", all in logarithms" * scale.log}.
# With `raw`, it is the agent's own estimate, and not a Bayes estimate.
answers = {{ scale = "{scale.keys()["scale"]}", offset = {scale.offset:.8g}, \
slope = {scale.slope:.8g}, raw = {str(choices.raw).lower()} }}

# How many of a worker's answers are scored. The price below suits this number alone.
questions = {questions}

# Assumed. The typical effort, {effort:.6g}, costs the median agent {pay:g},
# and the others between {pay * TYPE_RANGE[0]:g} and {pay * TYPE_RANGE[1]:g}.
cost = "{choices.cost}"
types = {{ name = "uniform", low = {law.low:.6g}, high = {law.high:.6g} }}

# What one unit of squared error{" in logarithms" * scale.log} costs you.
# {worth}
value = {value or implied:.6g}

# At this price the median agent does best to exert the typical effort.
mechanism = {{ name = "accuracy-bonus", price = {prices[0]:.6g}, sharpness = {sharpness:g} }}
"""
    return text, money
