"""A cost as a user would write it, for which COPE has no closed form."""

from torch import Tensor


def cost(effort: Tensor, types: Tensor) -> Tensor:
    return types * (effort + effort**2 / 2)
