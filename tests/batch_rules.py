"""Rules that pay a whole batch, written as a user would, and their regrets by SciPy."""

import numpy as np
import torch
from scipy import integrate, optimize

from cope_abm import Contracts, Mechanism

ALIKE = {"name": "uniform", "low": 0.4999, "high": 0.5001}  # so that the type is 0.5


def squared_errors(reports, truth):
    return (reports - truth[:, None]) ** 2


class Spherical(Mechanism):
    """accuracy-bonus in closed form, for a prior of N(0, 1), linear cost and no statement.

    The bonus of a bid is multiplied by the precision that it claims, to the power `tilt`.
    """

    def __init__(self, economy, tilt: float = 0.0):
        super().__init__(economy)
        self.tilt, count = tilt, economy.questions
        self.power, self.size = count / (2 * count + 2), (1 + 1 / count) ** (count / 2)

    def contracts(self, bids):
        precision = (4 * self.power / bids) ** (1 / (1 - self.power))
        bonus = 4 * self.size * precision ** (self.power + self.tilt)
        return Contracts(precision - 1, 0 * bids, precision / 2, bonus)

    def batch_payments(self, contracts, accepted, reports, truth, verified):
        error = squared_errors(reports, truth).mean(-1)
        return contracts.bonus * (-contracts.penalty * error).exp()


SPHERICAL = {"cost": "linear", "types": {"low": 0.4, "high": 1.0}}


def spherical_regret(count, tilt):
    power, size = count / (2 * count + 2), (1 + 1 / count) ** (count / 2)

    def claimed(bid):
        return (4 * power / bid) ** (1 / (1 - power))

    def payoff(theta, bid, effort):
        pay = 4 * size * claimed(bid) ** (power + tilt)
        return pay * (1 + claimed(bid) / (1 + effort) / count) ** (-count / 2) - theta * effort

    def regret(theta):
        start = theta, claimed(theta) - 1
        best = optimize.minimize(lambda x: -payoff(theta, *x), start, bounds=[(0.4, 1), (0, 99)])
        return -best.fun - payoff(theta, *start)

    return integrate.fixed_quad(np.vectorize(regret), 0.4, 1, n=24)[0] / 0.6


class Posted(Mechanism):
    """No bids. Under a penalty of 2 on the squared error, the type 0.5 likes the effort 1 best."""

    takes_bids = False

    def contracts(self, bids):
        ones = torch.ones_like(bids)
        return Contracts(ones, 4 * ones, 2 * ones, 0 * ones)

    def score(self, contracts, reports, truth):
        return contracts.fee - contracts.penalty * squared_errors(reports, truth).mean(-1)


class Quota(Posted):
    """Also fines the distance of the batch's mean report from 0.3."""

    def batch_payments(self, contracts, accepted, reports, truth, verified):
        return self.score(contracts, reports, truth) - 6 * (reports.mean(-1) - 0.3) ** 2


class Following(Posted):
    """Also fines the distance of the batch's mean report from the others' mean report plus 0.3."""

    def batch_payments(self, contracts, accepted, reports, truth, verified):
        own = reports.mean(-1)
        theirs = (own.sum(1, keepdim=True) - own) / (own.shape[1] - 1)
        return self.score(contracts, reports, truth) - 6 * (own - theirs - 0.3) ** 2


def mean_report_regret(count, rivals=0, one_rule=False):
    """Of `Quota`, or of `Following` among so many honest `rivals`, whose reports are x/2 + noise.

    The payoff is quadratic in the reports. The best ones are the Bayes estimates, all moved by
    (a − 1)·(their mean) + b. Under `one_rule` for each question, they are a·(estimate) + b.
    """

    def payoff(effort, a, b):
        known = effort / (1 + effort)  # the estimate's variance, and its covariance with x
        scatter = a**2 * known + (0.25 + 0.25 / rivals - a * known if rivals else 0)
        loss = 1 - known + (a - 1) ** 2 * known / (1 if one_rule else count) + b**2
        return -2 * loss - 6 * ((b - 0.3) ** 2 + scatter / count) - effort**2 / 4

    best = optimize.minimize(lambda x: -payoff(*x), [1, 1, 0], bounds=[(0, 9)] * 3)
    return -best.fun - payoff(1, 1, 0)


class Gold(Posted):
    """Scores the questions whose truth comes out, and scales their errors up to the whole batch."""

    def batch_payments(self, contracts, accepted, reports, truth, verified):
        errors = squared_errors(reports, truth) * verified[:, None] / self.economy.verification
        return contracts.fee - contracts.penalty * errors.mean(-1)
