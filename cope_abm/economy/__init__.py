"""What is true of the world: costs, type laws and signals."""

from dataclasses import dataclass

from cope_abm.economy.costs import Cost, Linear, Power, Quadratic
from cope_abm.economy.laws import TypeLaw, Uniform
from cope_abm.economy.signals import Gaussian, Poisson, Signal

__all__ = [
    "Cost",
    "Economy",
    "Gaussian",
    "Linear",
    "Poisson",
    "Power",
    "Quadratic",
    "Signal",
    "TypeLaw",
    "Uniform",
]


@dataclass(frozen=True)
class Economy:
    """N agents, their cost of effort, the law of their types and what effort lets them see.

    `value` is the money that one unit of loss costs the principal, and `verification` the chance
    that the truth comes out.
    """

    agents: int
    cost: Cost
    types: TypeLaw
    signal: Signal
    value: float = 1.0
    verification: float = 1.0
