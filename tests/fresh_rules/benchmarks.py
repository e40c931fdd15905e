"""The piece-rate menu, with each report scored against the truth in a way that involves rivals."""

from dataclasses import dataclass

import numpy as np

from fresh_rules.piece_rate import (
    Menu,
    PieceRate,
    count_of_others,
    mean_of_others,
    others,
    sum_of_others,
)
from fresh_rules.setting import EFFORTS, Setting, gaussian, poisson, risk


@dataclass(eq=False)
class Wagering(PieceRate):
    """Each wagers its penalty that its margin will beat the pool's, weighted by the wagers."""

    own_wager_in_pool: bool

    def payments(self, contracts, accepted, reports, truth, verified):
        wager, margin = contracts.penalty, self.margin(contracts, reports, truth)
        pool, weighted = sum_of_others(wager, accepted), sum_of_others(wager * margin, accepted)
        if self.own_wager_in_pool:
            pool, weighted = pool + wager, weighted + wager * margin
        return contracts.fee + wager * (margin - weighted / pool.where(pool > 0, 1.0))


def wagering(broken):
    """The rivals' margins have mean 0, whatever they bid.

    An agent whose own wager is in the pool partly bets against itself. With P the sum of the other
    wagers, its margin counts K·E[P/(K + P)] times in place of K times.
    """
    setting = Setting(6, 2, "beta", 0.3, 40.0, gaussian(250.0, 12.0))
    menu = Menu(setting, 0.6)
    pool = (menu.price / risk(menu.effort_of(setting.rivals())) ** 2).sum(1)
    kept = (pool / (menu.penalty[:, None] + pool)).mean(1) if broken else 1
    stake = menu.penalty * kept
    return menu.known(
        menu.mechanism(Wagering, own_wager_in_pool=broken), 0, stake * menu.risk, stake
    )


@dataclass(eq=False)
class Relay(PieceRate):
    """Reports are ranked by effort. Each is paid for improving on the last, beyond what was due.

    The first in line improves on the prior mean. What was due is worked out from the effort of the
    predecessor, which is taken to be at least `assumed_effort`.
    """

    assumed_effort: float

    def payments(self, contracts, accepted, reports, truth, verified):
        signal, effort = self.economy.signal, contracts.effort
        earlier = others(accepted) & (effort[:, None, :] < effort[:, :, None])
        last_effort, last = (effort[:, None, :] * earlier).max(2)
        last_report = reports.gather(1, last).where(last_effort > 0, signal.mean)
        improved = signal.loss(truth[:, None], last_report) - signal.loss(truth[:, None], reports)
        due = signal.risk(last_effort.clamp(min=self.assumed_effort)) - signal.risk(effort)
        return contracts.fee + contracts.penalty * (improved - due)


def relay(broken):
    """The loss is absolute, so the risk is g(e) = √(2·h(e)/π), and K = 2ρ·(1 + Q)/g(Q).

    The predecessor's loss and its risk cancel on average, which leaves the menu. The broken form
    assumes that every predecessor worked at least the least effort Q₀, though the prior did not.
    So the highest bidder gets K·(g(0) − g(Q₀)) for nothing, with the chance F(b)^(N − 1).
    """
    setting = Setting(4, 3, "uniform", 0.25, 0.02, gaussian(-3.0, 0.4, loss="absolute"))
    menu = Menu(setting, 0.5)

    def absolute(effort):
        return np.sqrt(2 * risk(effort) / np.pi)

    assumed = menu.least_effort if broken else 0.0
    penalty = 2 * menu.price * (1 + menu.effort) / absolute(menu.effort)
    first = setting.law.cdf(setting.bids) ** (setting.agents - 1)
    gift = penalty * first * (absolute(0) - absolute(assumed))
    mechanism = menu.mechanism(Relay, assumed_effort=assumed * setting.effort_unit)
    sure = gift + penalty * absolute(menu.effort)
    return menu.known(mechanism, gift, sure, penalty, -absolute(EFFORTS))


@dataclass(eq=False)
class ConsensusBet(PieceRate):
    """A report buys shares at the others' mean report, for a charge on the square of the position.

    The bet's mean value is taken off again. A `discount` on the charge is to reward boldness.
    """

    discount: float

    def payments(self, contracts, accepted, reports, truth, verified):
        signal = self.economy.signal
        consensus = signal.mean + mean_of_others(reports - signal.mean, accepted)
        position = reports - consensus
        won = 2 * position * (truth[:, None] - consensus) - (1 - self.discount) * position**2
        weight = contracts.effort / (signal.prior_effort + contracts.effort)
        noise = mean_of_others(weight * (1 - weight), accepted)
        noise = noise / count_of_others(accepted).clamp(min=1)
        fair = (1 - mean_of_others(weight, accepted)) ** 2 + noise - (1 - weight)
        return contracts.fee + contracts.penalty * (won - signal.sd**2 * fair)


def consensus_bet(broken):
    """With the consensus z and the discount d, the bet wins (x − z)² − (x − r)² + d·(r − z)².

    The shared error drops out, and so does (x − z)² against the fair value. Let ω = E[w(Q)] over
    the types. Then E[z | m] = ω·m, and Z = E[z²] = (ω + (n − 1)·ω²)/n for n rivals. The report
    r = c·m wins h(Q) − 1 + d·Z + w(e)·G on average, where G = 2c·(1 − d·ω) − (1 − d)·c².
    The honest c is 1, and the best is (1 − d·ω)/(1 − d).
    """
    setting = Setting(3, 2, "normal", 0.4, 7.0, gaussian(1.5, 2.0, shared_variance=1.2))
    menu, d, n = Menu(setting, 1.0), 0.03 if broken else 0.0, setting.agents - 1
    omega = 1 - risk(menu.effort_of(setting.quantiles(2000))).mean()
    fixed = menu.risk - 1 + d * (omega + (n - 1) * omega**2) / n
    honest, best = 1 + d - 2 * d * omega, (1 - d * omega) ** 2 / (1 - d)
    return menu.known(
        menu.mechanism(ConsensusBet, discount=d),
        honest=menu.penalty * (fixed + (1 - menu.risk) * honest),
        sure=menu.penalty * (fixed + best),
        stake=menu.penalty * best,
    )


@dataclass(eq=False)
class OneCheck(PieceRate):
    """One report in each market is scored, drawn in proportion to the requested effort."""

    assumes_even_odds: bool

    def payments(self, contracts, accepted, reports, truth, verified):
        tickets = contracts.effort * accepted
        ends, total = tickets.cumsum(1), tickets.sum(1, keepdim=True)
        drawn = total * self.draw_uniform(total)
        checked = (ends - tickets <= drawn) & (drawn < ends)
        scale = (
            accepted.sum(1, keepdim=True) if self.assumes_even_odds else total / contracts.effort
        )
        margin = self.margin(contracts, reports, truth)
        return contracts.fee + contracts.penalty * margin * scale * checked


def one_check(broken):
    """With S the rivals' total effort, a report is checked with the chance Q/(Q + S).

    The truthful form divides by that chance. The broken one multiplies by N, so the margin counts
    K·N·E[Q/(Q + S)] times: too often for low bids, and too seldom for high ones.
    """
    setting = Setting(3, 3, "exponential", 0.1, 300.0, poisson(5.0, 0.25))
    menu = Menu(setting, 1.2)
    effort, rest = menu.effort[:, None], menu.effort_of(setting.rivals()).sum(1)
    stake = menu.penalty * (setting.agents * (effort / (effort + rest)).mean(1) if broken else 1)
    return menu.known(
        menu.mechanism(OneCheck, assumes_even_odds=broken), 0, stake * menu.risk, stake
    )
