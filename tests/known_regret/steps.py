"""Payments that jump: windows around the truth, and tips for round numbers."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from known_regret.posted import Posted, PostedScore, posted

PERIOD_POINTS = 4096  # over the distance between two round numbers


@dataclass(eq=False)
class Bullseye(PostedScore):
    """The prize goes to a report at most `under` below the truth and `over` above it."""

    under: float
    over: float

    def score(self, error):
        return ((-self.under < error) & (error < self.over)).double()


def bullseye(world, truthful):
    """The best report centres the window on the Bayes estimate."""
    lopsided = not truthful and world.pick(False, False, True)
    under = world.log_uniform(0.02, 1)
    over = under * world.flaw() ** 2 if lopsided else under
    return posted(
        world,
        Bullseye,
        honest=lambda s: ndtr(under / s) + ndtr(over / s) - 1,
        best=lambda s: 2 * ndtr((under + over) / 2 / s) - 1,
        flawed=not (truthful or lopsided),
        under=under,
        over=over,
    )


@dataclass(eq=False)
class Staircase(PostedScore):
    """A point is lost for each whole `step` of error, up to `steps` points."""

    step: float
    steps: int

    def score(self, error):
        return self.steps - (error.abs() / self.step).floor().clamp(max=self.steps)


def staircase(world, truthful):
    step, steps = world.log_uniform(0.1, 0.8), world.pick(2, 3, 5, 10)

    def honest(s):
        return sum(2 * ndtr(n * step / s) - 1 for n in range(1, steps + 1))

    return posted(world, Staircase, honest, flawed=not truthful, step=step, steps=steps)


@dataclass(eq=False)
class RoundTip(Posted):
    """A quadratic score, and a tip if the report, or harmlessly the truth, is nearly round."""

    unit: float
    window: float
    tip: float
    tips_report: bool

    def payment(self, contracts, reports, truth):
        number = (reports if self.tips_report else truth) / self.unit
        is_round = ((number - number.round()).abs() < self.window).double()
        error = (reports - truth) / self.economy.signal.sd
        return self.pay(contracts, self.tip * is_round - error**2)


def round_tip(world, truthful):
    """Moving the report by d costs d², so the best report collects max(tip − d², 0).

    That is periodic in the Bayes estimate, so its mean comes from a Fourier series.
    """
    unit = 10.0 ** round(np.log10(world.sd))
    period, window = unit / world.sd, world.log_uniform(0.01, 0.15)
    tip = world.log_uniform(0.002, 0.2)
    place = np.arange(PERIOD_POINTS) / PERIOD_POINTS
    distance = period * (np.minimum(place, 1 - place) - window).clip(min=0)
    collected = np.fft.rfft((tip - distance**2).clip(min=0)).real / PERIOD_POINTS
    waves = np.arange(len(collected))
    by_chance = tip * 2 * window * np.sinc(2 * window * waves)

    def mean_tip(series, variance):
        damping = np.exp(-2 * np.outer(variance, (np.pi * waves / period) ** 2))
        phases = np.cos(2 * np.pi * waves * world.mean / unit)
        return damping @ (series * phases * np.where(waves > 0, 2, 1))

    keys = {"unit": unit, "window": window, "tip": tip, "tips_report": not truthful}
    if truthful:
        return posted(world, RoundTip, lambda s: mean_tip(by_chance, 1) - s**2, **keys)
    return posted(
        world,
        RoundTip,
        honest=lambda s: mean_tip(by_chance, 1 - s**2) - s**2,
        best=lambda s: mean_tip(collected, 1 - s**2) - s**2,
        **keys,
    )
