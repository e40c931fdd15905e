"""The piece-rate menu, where the others' reports stand in for the truth or for one's own report."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.integrate import cumulative_trapezoid
from scipy.stats import norm

from fresh_rules.piece_rate import (
    Menu,
    PieceRate,
    count_of_others,
    mean_of_others,
    observation_noise,
    observations,
    others,
)
from fresh_rules.setting import (
    EFFORTS,
    Setting,
    count_chances,
    gaussian,
    on_efforts,
    poisson,
    risk,
)


@dataclass(eq=False)
class RandomPartner(PieceRate):
    """Without the truth, a report is scored against the observation of a partner drawn by lot."""

    may_draw_itself: bool

    def payments(self, contracts, accepted, reports, truth, verified):
        signal, eligible = self.economy.signal, others(accepted)
        if self.may_draw_itself:
            eligible = accepted[:, None, :].expand_as(eligible)
        count = eligible.sum(2)
        place = (self.draw_uniform(reports) * count).floor()
        partner = (eligible.cumsum(2) > place[:, :, None]).long().argmax(2)
        seen = observations(signal, contracts, reports).gather(1, partner)
        noise = observation_noise(signal, contracts).gather(1, partner)
        by_partner = (signal.risk(contracts.effort) + noise - (seen - reports) ** 2) * (count > 0)
        margin = self.margin(contracts, reports, truth).where(verified[:, None], by_partner)
        return contracts.fee + contracts.penalty * margin


def random_partner(broken):
    """A partner's observation is x plus noise whose variance is returned: as good as the truth.

    In the broken form an agent meets itself with the chance β = (1 − verification)/N. Its
    "observation" is then r·(1 + 1/Q). With α = 1 − β and κ = β/Q², the mean loss is
    α·(x − r)² + κ·r² − β/Q. The best report α·m/(α + κ) makes that α − w(e)·α²/(α + κ) − β/Q.
    """
    setting, verification = Setting(4, 2, "histogram", 0.35, 1.0, poisson(3.0, 2.0)), 0.4
    menu = Menu(setting, 0.5)
    beta = (1 - verification) / setting.agents if broken else 0.0
    alpha, kappa = 1 - beta, beta / menu.effort**2
    returned, slope = menu.risk + beta / menu.effort, alpha**2 / (alpha + kappa)
    return menu.known(
        menu.mechanism(RandomPartner, may_draw_itself=broken),
        honest=menu.penalty * (returned - alpha * menu.risk - kappa * (1 - menu.risk)),
        sure=menu.penalty * (returned - alpha + slope),
        stake=menu.penalty * slope,
        verification=verification,
    )


@dataclass(eq=False)
class PeerCounts(PieceRate):
    """The truth never comes out. A report is scored against the rate that each peer counted."""

    skips_empty_sheets: bool

    def payments(self, contracts, accepted, reports, truth, verified):
        signal, used = self.economy.signal, others(accepted)
        rates = observations(signal, contracts, reports)
        if self.skips_empty_sheets:
            used = used & (rates * contracts.effort > 0.5)[:, None, :]
        loss = (rates[:, None, :] - reports[:, :, None]) ** 2
        loss = loss - observation_noise(signal, contracts)[:, None, :]
        margins = (signal.risk(contracts.effort)[:, :, None] - loss).where(used, 0.0)
        peers = count_of_others(accepted).clamp(min=1)
        return contracts.fee + contracts.penalty * margins.sum(2) / peers


def peer_counts(broken):
    """Skipping the peers who counted nothing makes the rest look too high.

    Here x is Gamma(k, 1), not centred, so squares are divided by k. After n counts at the exposure
    e, the estimate is m = (k + n)/(1 + e), and a peer with the exposure Q′ counts nothing with the
    chance P = E[((1 + e)/(1 + e + Q′))^(k + n)]. The skipped margin is h(Q) + 1/Q′ − r²/k. What
    remains of the loss is least at r = m/(1 − P), where the report wins m²·P/(1 − P)/k over the
    plain menu. The honest report wins m²·P/k. Before any count, the chance is (1 + Q′)^(−k).
    """
    shape = 2.5
    setting = Setting(3, 2, "uniform", 0.5, 0.05, poisson(shape, 40.0))
    menu = Menu(setting, 1.4)
    mechanism = menu.mechanism(PeerCounts, skips_empty_sheets=broken)
    if not broken:
        return menu.known(mechanism, 0, menu.penalty * menu.risk, menu.penalty, verification=0.0)
    peers = menu.effort_of(setting.quantiles(48))

    def won(effort, exaggerates):
        counts, chances = count_chances(shape, effort)
        empty = (((1 + effort) / (1 + effort + peers)) ** (shape + counts[:, None])).mean(1)
        odds = empty / (1 - empty) if exaggerates else empty
        return chances @ (((shape + counts) * risk(effort)) ** 2 * odds) / shape

    empty = (1 + peers) ** -shape
    skipped = empty.mean() * menu.risk + (empty / peers).mean()
    honest = np.interp(menu.effort, EFFORTS, on_efforts(lambda e: won(e, False)))
    return menu.known(
        mechanism,
        honest=menu.penalty * (honest - skipped),
        sure=menu.penalty * (menu.risk - skipped),
        stake=menu.penalty,
        score=on_efforts(lambda e: won(e, True)) - risk(EFFORTS),
        verification=0.0,
    )


@dataclass(eq=False)
class PeerMedian(PieceRate):
    """Without the truth, a report is scored against the median of the others' observations."""

    median_noise: float  # the median's mean squared error, which is returned
    lower_median: bool  # of two middle values take the lower, as `torch.median` does

    def payments(self, contracts, accepted, reports, truth, verified):
        signal, count = self.economy.signal, count_of_others(accepted)[:, :, None]
        seen = observations(signal, contracts, reports)[:, None, :]
        ranked = seen.where(others(accepted), torch.inf).sort(2).values
        lower, upper = ranked.gather(2, (count - 1).clamp(min=0) // 2), ranked.gather(2, count // 2)
        median = (lower if self.lower_median else (lower + upper) / 2)[:, :, 0]
        by_peers = signal.risk(contracts.effort) + self.median_noise - (median - reports) ** 2
        by_peers = by_peers.where(count[:, :, 0] > 0, 0.0)
        margin = self.margin(contracts, reports, truth).where(verified[:, None], by_peers)
        return contracts.fee + contracts.penalty * margin


def peer_median(broken):
    """The four rivals' errors are independent of x, each a normal mixture with density g and law G.

    The middle two, u < v, have the density 24·G(u)·g(u)·g(v)·(1 − G(v)). Their mean is unbiased,
    and by symmetry has the variance (E[u²] + E[u·v])/2. The lower one is biased. With the chance c
    that the truth stays hidden, the best report is m + c·E[u], and gains K·(c·E[u])².
    """
    setting, hidden = Setting(5, 1.5, "beta", 0.6, 900.0, gaussian(0.0, 30.0)), 0.35
    menu, error = Menu(setting, 1.1), np.linspace(-7, 7, 4001)
    law = norm(0, menu.effort_of(setting.quantiles(400))[:, None] ** -0.5)
    g, below = law.pdf(error).mean(0), law.cdf(error).mean(0)
    lower = 12 * below * g * (1 - below) ** 2
    bias, square = np.trapezoid(error * lower, error), np.trapezoid(error**2 * lower, error)
    inner = cumulative_trapezoid(error * below * g, error, initial=0)
    noise = (square + 24 * np.trapezoid(inner * error * g * (1 - below), error)) / 2
    honest, gain = (hidden * (noise - square), (hidden * bias) ** 2) if broken else (0, 0)
    return menu.known(
        menu.mechanism(PeerMedian, median_noise=float(noise) * setting.sd**2, lower_median=broken),
        honest=menu.penalty * honest,
        sure=menu.penalty * (menu.risk + honest + gain),
        stake=menu.penalty,
        verification=1 - hidden,
    )


@dataclass(eq=False)
class TypoFilter(PieceRate):
    """A report six standard deviations from the prior mean counts as a typo, and is replaced.

    In its place goes the prior mean, or the others' mean report.
    """

    fills_from_others: bool

    def payments(self, contracts, accepted, reports, truth, verified):
        signal = self.economy.signal
        said = reports - signal.mean
        typo = said.abs() > 6 * signal.sd
        filler = mean_of_others(said, accepted & ~typo) if self.fills_from_others else 0.0
        cleaned = signal.mean + said.where(~typo, filler)
        return contracts.fee + contracts.penalty * self.margin(contracts, cleaned, truth)


def typo_filter(broken):
    """An honest report is all but never a typo, and the prior mean never beats it.

    In the broken form a deliberate typo borrows the one rival's report. Given m that loses
    A·(m² + h) + V, with A = E[h(Q′)²] and V = E[h(Q′)·w(Q′)] over the rival's effort Q′. An own
    report loses h. So an agent saves max(D − A·m², 0), with D = h − A·h − V and m ~ N(0, w).
    """
    setting = Setting(2, 2, "exponential", 0.2, 2.5, gaussian(20.0, 0.8))
    menu, h = Menu(setting, 0.4), risk(EFFORTS)
    rival = risk(menu.effort_of(setting.quantiles(2000)))
    missed, noise = (rival**2).mean(), (rival * (1 - rival)).mean()
    most, spread = (h - missed * h - noise).clip(min=0), (missed * (1 - h)).clip(min=1e-12)
    z = np.sqrt(most / spread)
    saved = (most - spread) * (2 * norm.cdf(z) - 1) + 2 * spread * z * norm.pdf(z)
    mechanism = menu.mechanism(TypoFilter, fills_from_others=broken)
    return menu.known(mechanism, 0, menu.penalty * menu.risk, menu.penalty, broken * saved - h)
