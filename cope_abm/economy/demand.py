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
    spline, cheapness = _demand_curve(signal, exponent), -unit_cost.log()
    level = through_numpy(spline, cheapness.clamp(spline.x[0], spline.x[-1]))
    if exponent == 1:
        return tau * level.expm1().clamp(min=0)
    # For efforts below the table h′ is constant, so q^(p − 1) is in proportion to 1/unit_cost.
    below = (cheapness - spline.x[0]).clamp(max=0)
    return tau * (level + below / (exponent - 1)).exp()


@lru_cache(maxsize=8)
def _demand_curve(signal: Signal, exponent: float) -> CubicSpline:
    """Log effort against minus the log of the unit cost that calls for it."""
    level = tensor(np.arange(0, 40, 0.01) if exponent == 1 else np.arange(-30, 30, 0.01))
    effort = signal.prior_effort * (level.expm1() if exponent == 1 else level.exp())
    cheapness = torch.xlogy(exponent - 1, effort) - signal.risk_drop(effort).log()
    require(
        (cheapness.diff() > 0).all(), "the signal's risk must fall, ever more slowly, with effort"
    )
    return CubicSpline(cheapness.numpy(), level.numpy())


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
