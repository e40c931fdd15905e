"""Costs as a user would write them, for which COPE has no closed form."""

from torch import Tensor


def cost(effort: Tensor, types: Tensor) -> Tensor:
    """The manual's example. It is affine in the type, so its rent needs no integral."""
    return types * (effort + effort**2 / 2)


def curved(effort: Tensor, types: Tensor) -> Tensor:
    """One whose rent does. COPE can be gamed under it, so a run takes both of its attempts."""
    return types * effort + types**2 * effort**2 / 2
