"""How much effort is worth buying at a given cost."""

from functools import lru_cache

import numpy as np
import torch
from scipy.interpolate import CubicSpline
from torch import Tensor

from cope_abm.economy.costs import Cost, Power
from cope_abm.economy.numerics import bisect, tensor, through_numpy
from cope_abm.economy.signals import Signal
from cope_abm.errors import require

STEP = 0.01  # of the table of demands, in log effort
NO_DROP = 1e-200  # of the first unit's worth: the table ends where more effort is worth less
ROUNDING = 1e-9  # relative


def demand(signal: Signal, unit_cost: Tensor, exponent: float = 1) -> Tensor:
    """The q ≥ 0 that minimises h(q) + unit_cost·qᵖ/p, elementwise."""
    tau = signal.prior_effort
    if signal.has_squared_risk and exponent in (1, 2):
        s = signal.sd**2 * tau / unit_cost
        if exponent == 1:
            return (s.sqrt() - tau).clamp(min=0)
        # Cardano's root of W³ − τW² = s; then q = W − τ = s/W², without cancellation.
        cube = tau**3 / 27
        root = ((cube + s / 2 + (s * (cube + s / 4)).sqrt()).log() / 3).exp()
        return s / (tau / 3 + root + tau**2 / 9 / root) ** 2
    curves = _demand_curves(signal, exponent)
    minima = [tau * _along(curve, -unit_cost.log(), exponent) for curve in curves]
    if len(minima) == 1 and is_convex(signal):
        return minima[0]
    efforts = torch.stack([*minima, torch.zeros_like(unit_cost)])
    losses = signal.risk(efforts) + (unit_cost * efforts**exponent / exponent).nan_to_num(0.0)
    # Doing nothing is a minimum only under linear cost. Elsewhere it could win by rounding.
    return efforts.gather(0, losses[: len(minima) + (exponent == 1)].argmin(0, keepdim=True))[0]


def _along(curve: CubicSpline, cheapness: Tensor, exponent: float) -> Tensor:
    """The effort over τ on one demand curve."""
    level = through_numpy(curve, cheapness.clamp(curve.x[0], curve.x[-1]))
    if exponent == 1:
        return level.expm1().clamp(min=0)
    # For efforts below the table h′ is constant, so q^(p − 1) is in proportion to 1/unit_cost.
    below = (cheapness - curve.x[0]).clamp(max=0)
    return (level + below / (exponent - 1)).exp()


@lru_cache(maxsize=8)
def _demand_curves(signal: Signal, exponent: float) -> list[CubicSpline]:
    """Log effort against minus the log of the unit cost at which it is a local minimum.

    A convex risk gives one curve. Any other may give several, with a jump from one to the next.
    """
    level = tensor(np.arange(0, 40, STEP) if exponent == 1 else np.arange(-30, 30, STEP))
    effort = signal.prior_effort * (level.expm1() if exponent == 1 else level.exp())
    drop = signal.risk_drop(effort)
    require(drop[0] > 0 and (drop >= 0).all(), "the signal's risk must fall with effort")
    level, effort, drop = (x[drop > NO_DROP * drop[0]] for x in (level, effort, drop))
    cheapness = (torch.xlogy(exponent - 1, effort) - drop.log()).numpy()
    stretches = np.split(np.arange(len(level)), np.flatnonzero(np.diff(cheapness) <= 0) + 1)
    curves = [CubicSpline(cheapness[one], level[one].numpy()) for one in stretches if len(one) > 1]
    require(curves, "the signal's risk must fall, in the end ever more slowly, with effort")
    return curves


@lru_cache(maxsize=8)
def is_convex(signal: Signal) -> bool:
    """Whether each further unit of effort lowers the risk by no more than the one before."""
    drop = signal.risk_drop(signal.prior_effort * tensor(np.arange(0, 10, STEP / 10)).expm1())
    return bool((drop.diff() <= ROUNDING * drop[1:]).all())


def equal_effort(cost: Cost, signal: Signal, cost_type: float, agents: int, value: float) -> Tensor:
    """The q that minimises value·h(N·q) + N·C(q, θ), for N `agents` of one type."""
    theta, tau = tensor(cost_type), signal.prior_effort
    if isinstance(cost, Power):
        unit_cost = theta * agents ** (1 - cost.exponent) / value
        return demand(signal, unit_cost, cost.exponent) / agents

    def excess(level: Tensor) -> Tensor:
        effort = tau * level.exp()
        return cost.marginal(effort, theta) - value * signal.risk_drop(agents * effort)

    level = bisect(excess, tensor(-30.0), tensor(30.0))
    return tau * level.exp() * (level > -29.9)
