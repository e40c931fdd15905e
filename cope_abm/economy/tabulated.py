"""Laws of the cost type that are given by a table of numbers."""

import numpy as np
from scipy.interpolate import PchipInterpolator
from torch import Tensor

from cope_abm.economy.laws import TypeLaw
from cope_abm.economy.numerics import through_numpy
from cope_abm.errors import require


class Histogram(TypeLaw):
    """Bins between `edges`, each holding a share of the types in proportion to its weight."""

    def __init__(self, edges: list[float], weights: list[float]) -> None:
        require(len(edges) == len(weights) + 1 > 1, "edges needs one entry more than weights")
        require((np.diff(edges) > 0).all(), "the edges must rise")
        require(min(weights) >= 0 < max(weights), "no weight may be negative, and not all be 0")
        super().__init__(edges[0], edges[-1])
        self._edges, self._levels = np.array(edges), np.cumsum([0, *weights]) / sum(weights)

    def cdf(self, types: Tensor) -> Tensor:
        return through_numpy(lambda x: np.interp(x, self._edges, self._levels), types)

    def pdf(self, types: Tensor) -> Tensor:
        density = np.diff(self._levels) / np.diff(self._edges)
        return through_numpy(lambda x: density[self._edges[1:-1].searchsorted(x)], types)


class Tabulated(TypeLaw):
    """A smooth law whose distribution function F takes the `levels`, from 0 to 1, at `types`.

    log F is a monotone cubic in log(θ − low), and a straight line below the first level above 0.
    So a density that starts like a power of θ − low, as most do, keeps its F/f near the lowest
    type, where the mechanisms are most sensitive to it.
    """

    def __init__(self, types: list[float], levels: list[float]) -> None:
        require(len(types) == len(levels) > 2, "types and levels need as many entries, at least 3")
        require((np.diff(types) > 0).all(), "the types must rise")
        require(
            (levels[0], levels[-1]) == (0, 1) and (np.diff(levels) >= 0).all() and levels[-2] > 0,
            "the levels must go from 0 to 1 without falling, with one between that is above 0",
        )
        super().__init__(types[0], types[-1])
        kept = np.array(levels) > 0
        x, y = np.log(np.array(types)[kept] - self.low), np.log(np.array(levels)[kept])
        self._curve = PchipInterpolator(x, y)
        self._first_power = max(float(self._curve(x[0], 1)), (y[1] - y[0]) / (x[1] - x[0]) / 2)

    def cdf(self, types: Tensor) -> Tensor:
        return through_numpy(lambda x: self._level_and_power(x)[0], types)

    def pdf(self, types: Tensor) -> Tensor:
        return through_numpy(self._density, types)

    def _density(self, types: np.ndarray) -> np.ndarray:
        types = np.maximum(types, self.low + 1e-15 * self.high)  # at `low` itself, the limit
        level, power = self._level_and_power(types)
        return level * power / (types - self.low)

    def _level_and_power(self, types: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """F, and the slope of log F in log(θ − low)."""
        x = np.log(np.clip(types, self.low, self.high) - self.low)
        inside = np.maximum(x, self._curve.x[0])
        level = np.exp(self._curve(inside) + self._first_power * (x - inside))
        power = np.where(x < inside, self._first_power, self._curve(inside, 1).clip(0))
        return np.where(types > self.low, level.clip(max=1), 0.0), power
