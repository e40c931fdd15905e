"""Rules for agents with the risk aversion a. Regrets are differences of certainty equivalents.

A fine K·ε² on a normal error of variance h is as bad as a sure fine of −log(1 − 2a·K·h)/(2a).
Under this utility, the equivalents of independent sums of money add up.
"""

from dataclasses import dataclass

import numpy as np
import torch

from cope_abm import Contracts, Economy, Mechanism
from fresh_rules.piece_rate import Menu, PieceRate, observation_noise, observations, sum_of_others
from fresh_rules.setting import Setting, gaussian, risk


@dataclass(eq=False)
class HedgedScore(PieceRate):
    """The piece-rate menu for two cautious agents, with a `hedge` paid on the other's error.

    That is the error of its report, or of its observation. The fee is cut by the hedge's worth.
    """

    aversion: float
    hedge: float
    on_report: bool

    def contracts(self, bids):
        signal, a, (effort, price) = self.economy.signal, self.aversion, self.order(bids)
        variance = signal.risk(effort)
        penalty = price / (signal.risk_drop(effort) + 2 * a * price * variance)
        bonus = -torch.log1p(-2 * a * penalty * variance) / (2 * a)
        terms = Contracts(effort, price * effort, penalty, bonus)
        error = variance if self.on_report else observation_noise(signal, terms)
        worth = torch.log1p(2 * a * self.hedge * error) / (2 * a)
        return Contracts(effort, terms.fee - sum_of_others(worth, terms.hired), penalty, bonus)

    def payments(self, contracts, accepted, reports, truth, verified):
        signal, truth = self.economy.signal, truth[:, None]
        judged = reports if self.on_report else observations(signal, contracts, reports)
        hedged = self.hedge * sum_of_others((judged - truth) ** 2, accepted)
        return self.payment(contracts, reports, truth) + hedged


def hedged_score(broken):
    """K = ρ/(h² + 2a·ρ·h) makes the sure fine fall at the rate ρ, so the menu stays truthful.

    The fee reveals the rival's effort Q′. The error of its observation is independent of all else,
    and the cut in the fee cancels the hedge H on it. But the error of its report is h′·x plus noise
    of variance h′·w′. That weights the agent's disutility by exp(−λ·x²/2), as if the prior had
    λ = 2a·H·h′²/(1 + 2a·H·h′·w′) more precision. The best report is then m/(1 + λ·h), and is worth
    log(1 − g/(1 + e + λ))/(2a), with g = 2a·K. The honest report is worth
    log(1 − g·h·(1 + λ·w)/(1 + λ))/(2a), from the determinant of the quadratic form in x − m and m.
    """
    setting = Setting(2, 2, "uniform", 0.55, 25.0, gaussian(8.0, 1.5), aversion=0.12)
    menu, a, hedge = Menu(setting, 0.6), setting.aversion, 6.0 if broken else 1.0
    h, rival = menu.risk[:, None], menu.effort_of(setting.quantiles(16))
    penalty = menu.price / (h**2 + 2 * a * menu.price * h)
    g, rival_h = 2 * a * penalty, risk(rival)
    tilt = broken * 2 * a * hedge * rival_h**2 / (1 + 2 * a * hedge * rival_h * (1 - rival_h))
    sure = menu.fee[:, None] - np.log1p(-g * h) / (2 * a)

    def payoffs(t):
        effort = np.cbrt(penalty / t) + 0 * tilt
        for _ in range(6):  # Newton's method for t·e·u·(u − g) = K, where u = 1 + e + λ
            u = 1 + effort + tilt
            excess = effort * u * (u - g) - penalty / t
            effort = effort - excess / (u * (u - g) + effort * (2 * u - g))
        return sure + np.log1p(-g / (1 + effort + tilt)) / (2 * a) - t * setting.work(effort)

    honest = sure + np.log1p(-g * h * (1 + tilt * (1 - h)) / (1 + tilt)) / (2 * a)
    truthful = setting.worth(honest[setting.own], 1 / len(rival)) - menu.costs
    error = rival_h if broken else 1 / rival
    premium = (hedge * error - np.log1p(2 * a * hedge * error) / (2 * a)).mean()
    profits = (sure - penalty * h)[setting.own, 0] + premium - menu.costs
    keys = {"aversion": a / setting.money, "hedge": hedge * setting.money / setting.sd**2}
    mechanism = menu.mechanism(HedgedScore, on_report=broken, **keys)
    best = setting.best(payoffs, 1 / len(rival))
    return setting.known(mechanism, menu.costs, truthful, best, profits)


@dataclass(eq=False)
class OneIsPaid(PieceRate):
    """Verified work at a piece rate. To save on transfers, one worker is drawn and paid a multiple.

    The draw is as good as the fee to an agent with the risk aversion `assumed_aversion`.
    """

    assumed_aversion: float

    verifies_work = True

    def contracts(self, bids):
        effort, price = self.order(bids)
        return Contracts(effort, price * effort, 0 * bids, 0 * bids)

    def payments(self, contracts, accepted, reports, truth, verified):
        a, fee, workers = self.assumed_aversion, contracts.fee, accepted.sum(1, keepdim=True)
        prize = -torch.log1p(workers * torch.expm1(-a * fee)) / a if a else workers * fee
        drawn = (self.draw_uniform(fee[:, :1]) * workers).floor() + 1
        return prize * (accepted.cumsum(1) == drawn)


def one_is_paid(broken):
    """A prize X with the chance 1/N is worth −log(1 − (1 − exp(−a·X))/N)/a.

    The truthful form makes that the fee ρ·Q. The broken one pays X = N·ρ·Q, whose worth is concave
    in Q, so agents overbid to get less work.
    """
    setting = Setting(5, 2, "exponential", 0.4, 0.5, gaussian(0.0, 1.0), aversion=0.03)
    menu, a, n = Menu(setting, 0.9), setting.aversion, setting.agents
    prize = n * menu.fee if broken else -np.log1p(n * np.expm1(-a * menu.fee)) / a
    worth = setting.worth(prize[:, None], 1 / n)
    best = setting.best(lambda t: worth - t * setting.work(menu.effort))
    mechanism = menu.mechanism(OneIsPaid, assumed_aversion=0.0 if broken else a / setting.money)
    truthful, profits = (pay[setting.own] - menu.costs for pay in (worth, prize / n))
    return setting.known(mechanism, menu.costs, truthful, best, profits)


@dataclass(eq=False)
class RiskyJob(Mechanism):
    """The lowest bidder forecasts under a fixed penalty, for what the runner-up would have needed.

    That is the runner-up's linear cost and its fine, either on average or as a sure equivalent.
    """

    economy: Economy
    penalty: float
    aversion: float
    pays_for_risk: bool

    def best_effort(self, types):
        fear = self.aversion * self.penalty
        return fear + (fear**2 + self.penalty / types).sqrt() - self.economy.signal.prior_effort

    def contracts(self, bids):
        lowest, who = bids.topk(2, dim=1, largest=False)
        hired, second = torch.zeros_like(bids).scatter(1, who[:, :1], 1.0), lowest[:, 1:]
        fine = self.penalty * self.economy.signal.risk(self.best_effort(second))
        if self.pays_for_risk:
            fine = -torch.log1p(-2 * self.aversion * fine) / (2 * self.aversion)
        fee = fine + second * self.best_effort(second)
        return Contracts(
            hired * self.best_effort(bids), hired * fee, hired * self.penalty, 0 * bids
        )


def risky_job(broken):
    """Type t does best with 1 + e = a·K + √(a²·K² + K/t). Let O(t) be its cost plus its sure fine.

    With the lowest rival bid P, the truthful form gives the winner the equivalent of O(P) − O(t).
    The broken fee lacks the risk premium, so a narrow win is a loss, and is better declined.
    """
    setting = Setting(3, 1, "beta", 0.2, 1500.0, gaussian(-1.0, 0.1), aversion=0.03)
    penalty, a, types = 4.0, setting.aversion, setting.types
    prices, chances = setting.prices(1 - setting.law.sf(setting.bids) ** (setting.agents - 1))

    def effort(t):
        return a * penalty + np.sqrt((a * penalty) ** 2 + penalty / t) - 1

    def outlay(t, with_premium=True):
        fine = penalty * risk(effort(t))
        return t * effort(t) + (-np.log1p(-2 * a * fine) / (2 * a) if with_premium else fine)

    fee, own = outlay(prices, with_premium=not broken), chances[setting.own]
    best = setting.best(lambda t: (fee - outlay(t))[None], chances)
    truthful = setting.worth(fee - outlay(types)[:, None], own)
    profits = (own * (fee - outlay(types, with_premium=False)[:, None])).sum(1)
    mechanism = {
        "name": RiskyJob,
        "penalty": penalty * setting.money / setting.sd**2,
        "aversion": a / setting.money,
        "pays_for_risk": not broken,
    }
    return setting.known(mechanism, types * effort(types) * own.sum(1), truthful, best, profits)
