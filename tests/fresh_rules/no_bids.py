"""One contract for agents of nearly one type. It pays fee + prize × score."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.special import digamma, ndtr, softmax

from cope_abm import Contracts, Economy, Mechanism
from fresh_rules.piece_rate import count_of_others, mean_of_others, observations, sum_of_others
from fresh_rules.setting import (
    Setting,
    count_chances,
    gaussian,
    on_efforts,
    poisson,
    risk,
)

LOW = 0.999  # the lowest type


@dataclass(eq=False)
class OneContract(Mechanism):
    economy: Economy
    effort: float
    fee: float
    prize: float

    takes_bids = False

    def contracts(self, bids):
        ones = torch.ones_like(bids)
        return Contracts(self.effort * ones, self.fee * ones, 0 * ones, self.prize * ones)


def known_contract(setting, rule, effort, honest, best, **keys):
    """The record, from the mean scores of the honest and the best report as functions of effort.

    The prize makes the requested effort best for the median type if it reports honestly. The fee
    makes the mean payment 1.5 times that type's cost.
    """
    median, step = setting.law.median(), 1e-4
    slope = (honest(effort + step) - honest(effort - step)) / (2 * step)
    prize = float(median * effort ** (setting.exponent - 1) / slope)
    pay, costs = 1.5 * median * setting.work(effort), setting.types * setting.work(effort)
    fee, worked = float(pay - prize * honest(effort)), setting.best_effort(on_efforts(best))
    terms = {"fee": fee * setting.money, "prize": prize * setting.money}
    mechanism = {"name": rule, "effort": effort * setting.effort_unit, **terms, **keys}
    most = setting.best(lambda t: np.array([fee + worked(prize, t)]))
    return setting.known(mechanism, costs, pay - costs, most)


@dataclass(eq=False)
class CountFit(OneContract):
    """Charges a measure of fit for counts: the Poisson deviance, or Pearson's χ²."""

    pearson: bool

    def payment(self, contracts, reports, truth):
        mean = self.economy.signal.mean
        x, r = truth / mean, (reports / mean).clamp(1e-3, 1e3)
        misfit = (x - r) ** 2 / r if self.pearson else 2 * (torch.xlogy(x, x / r) - x + r)
        return contracts.fee - contracts.bonus * misfit


def count_fit(broken):
    """Let x be Gamma(k, 1), so that the charges are divided by its mean k.

    After n counts, x has the mean m = (k + n)·h and the variance m·h. The deviance is least at
    r = m, where it averages 2·(k·ψ(k + 1) − E[m·log m]). Pearson's χ² averages h at r = m, but is
    least at r = √(m² + m·h), where it is 2·(r − m).
    """
    shape = 4.0
    setting = Setting(2, 2, "uniform", LOW, 150.0, poisson(shape, 0.5))

    def mean_of(function, effort):
        counts, chances = count_chances(shape, effort)
        return chances @ function((shape + counts) * risk(effort)) / shape

    def deviance(effort):
        return 2 * (mean_of(lambda m: m * np.log(m), effort) - digamma(shape + 1))

    def best_pearson(effort):
        return -2 * mean_of(lambda m: np.sqrt(m**2 + m * risk(effort)) - m, effort)

    scores = (lambda e: -risk(e) / shape, best_pearson) if broken else (deviance, deviance)
    return known_contract(setting, CountFit, 1.5, *scores, pearson=broken)


@dataclass(eq=False)
class JointBonus(OneContract):
    """The prize shrinks with everyone's error: of the others' reports, or of their observations."""

    sharpness: float
    on_reports: bool

    def payments(self, contracts, accepted, reports, truth, verified):
        signal = self.economy.signal
        judged = reports if self.on_reports else observations(signal, contracts, reports)
        own, theirs = (((said - truth[:, None]) / signal.sd) ** 2 for said in (reports, judged))
        errors = own + sum_of_others(theirs, accepted)
        return contracts.fee + contracts.bonus * torch.exp(-self.sharpness * errors)


def joint_bonus(broken):
    """With the sharpness k, a rival's error c·x + noise of variance ν scales the prize.

    Given x, the n rivals do so by s^(−n/2)·exp(−λ·x²/2), with s = 1 + 2k·ν and λ = 2k·n·c²/s. For
    observations c = 0 and ν = 1/Q. For reports c = h(Q) and ν = h(Q)·w(Q): the prize is larger
    where the truth is near the prior mean, and the best report is m/(1 + λ·h). Leaving out
    s^(−n/2), it scores ((1 + λ)·(1 + 2k/(1 + e + λ)))^(−1/2). The honest report scores
    (1 + λ + 2k·h·(1 + λ·w))^(−1/2).
    """
    setting, effort, k = Setting(3, 1, "uniform", LOW, 3.0, gaussian(50.0, 10.0)), 2.0, 0.4
    c, n = risk(effort) * broken, setting.agents - 1
    spread = 1 + 2 * k * (c * (1 - c) if broken else 1 / effort)
    scale, tilt = spread ** (-n / 2), 2 * k * n * c**2 / spread

    def honest(e):
        return scale * (1 + tilt + 2 * k * risk(e) * (1 + tilt * (1 - risk(e)))) ** -0.5

    def best(e):
        return scale * ((1 + tilt) * (1 + 2 * k / (1 + e + tilt))) ** -0.5

    return known_contract(setting, JointBonus, effort, honest, best, sharpness=k, on_reports=broken)


@dataclass(eq=False)
class OutlierFine(OneContract):
    """The squared error, and a fine for straying from the others' mean report or observation."""

    tolerance: float  # in standard deviations of the prior
    fine: float  # as a share of the prize
    on_reports: bool

    def payments(self, contracts, accepted, reports, truth, verified):
        signal = self.economy.signal
        judged = reports if self.on_reports else observations(signal, contracts, reports)
        distance = (reports - mean_of_others(judged, accepted)).abs() / signal.sd
        strays = (distance > self.tolerance) & (count_of_others(accepted) > 0)
        loss = ((reports - truth[:, None]) / signal.sd) ** 2
        return contracts.fee - contracts.bonus * (loss + self.fine * strays.double())


def outlier_fine(broken):
    """Given m, the n others' mean is normal with the mean c·m and the variance c²·(h + 1/(n·Q)).

    For observations c = 1, so the fine and the loss both ask for r = m. For reports c = w(Q), and
    the best report lies between c·m and m. It is found on a grid, for each m on another grid.
    """
    setting = Setting(4, 3, "uniform", LOW, 0.01, gaussian(-0.5, 0.25))
    effort, tolerance, fine = 1.0, 0.6, 0.5
    c, z = 1 - broken * risk(effort), np.linspace(-6, 6, 121)

    def score(e, pulls):
        m = z[:, None] * np.sqrt(1 - risk(e))
        reports = m * (1 - pulls * (1 - c))
        sd, off = c * np.sqrt(risk(e) + 1 / ((setting.agents - 1) * effort)), reports - c * m
        strays = ndtr((off - tolerance) / sd) + ndtr((-off - tolerance) / sd)
        return -risk(e) - softmax(-(z**2) / 2) @ ((reports - m) ** 2 + fine * strays).min(1)

    return known_contract(
        setting,
        OutlierFine,
        effort,
        honest=lambda e: score(e, np.zeros(1)),
        best=lambda e: score(e, np.linspace(0, 1, 201)),
        tolerance=tolerance,
        fine=fine,
        on_reports=broken,
    )
