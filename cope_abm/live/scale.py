"""How people's answers relate to the game's observations: the scenario's `answers` keys."""

from dataclasses import dataclass

import numpy as np

from cope_abm.scenario.spec import Spec


@dataclass(frozen=True)
class Scale:
    """T(answer) = offset + slope·y for the observation y, and the game's truth is T(truth).

    T is the natural logarithm if `log`, and otherwise changes nothing. The map is fixed before a
    job and is one to one, so a worker can bring about the same scores with it as without it.
    """

    log: bool = False
    offset: float = 0.0
    slope: float = 1.0

    @staticmethod
    def of(spec: Spec) -> "Scale":
        return Scale(spec.answers.scale == "log", spec.answers.offset, spec.answers.slope)

    def keys(self) -> dict[str, str | float]:
        """As a scenario writes it."""
        return {"scale": "log" if self.log else "plain", "offset": self.offset, "slope": self.slope}

    @property
    def corrects(self) -> bool:
        """Whether it removes a bias."""
        return (self.offset, self.slope) != (0, 1)

    def transformed(self, values: np.ndarray) -> np.ndarray:
        """T(values). What has no logarithm becomes NaN."""
        return np.log(np.where(values > 0, values, np.nan)) if self.log else values

    def observations(self, answers: np.ndarray) -> np.ndarray:
        return (self.transformed(answers) - self.offset) / self.slope

    def in_units(self, values: np.ndarray, variance: np.ndarray | float = 0.0) -> np.ndarray:
        """The game's values as the user counts. With a `variance`, the mean of that bell curve."""
        with np.errstate(over="ignore"):
            return np.exp(values + variance / 2) if self.log else values


def asks_raw(spec: Spec) -> bool:
    """Whether the scenario is for workers who send their own estimates."""
    return spec.answers.raw or Scale.of(spec) != Scale()
