"""Rules in which a bid moves the rivals' contracts, and a contract tells about the rivals' bids."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.integrate import cumulative_trapezoid
from scipy.stats import binom

from cope_abm import Contracts, Cope, Economy, Mechanism
from fresh_rules.piece_rate import sum_of_others
from fresh_rules.setting import Setting, gaussian, risk


def known_by_state(setting, mechanism, effort, pay, stake, **keys):
    """The record, if a contract reveals one of equally likely states [bids, states].

    The mean payment there is `pay` + `stake`·(h(Q) − h(e)), and the honest report is best.
    """
    worked, sure = setting.best_effort(), pay + stake * risk(effort)
    best = setting.best(lambda t: sure + worked(stake, t), 1 / effort.shape[1])
    costs = setting.types * setting.work(effort[setting.own]).mean(1)
    return setting.known(mechanism, costs, pay[setting.own].mean(1) - costs, best, **keys)


class TeamForecast(Cope):
    """COPE's efforts and fees, but each is scored on the error of the principal's own forecast."""

    def __init__(self, economy: Economy, at_full_value: bool):
        super().__init__(economy)
        self.at_full_value = at_full_value

    def payments(self, contracts, accepted, reports, truth, verified):
        signal = self.economy.signal
        total = (contracts.effort * accepted).sum(1, keepdim=True)
        loss = signal.loss(truth, self.predict(contracts, accepted, reports))[:, None]
        weight = (signal.prior_effort + contracts.effort) / (signal.prior_effort + total)
        rate = self.economy.value if self.at_full_value else contracts.penalty / weight**2
        return contracts.fee + rate * (signal.risk(total) - loss)


def team_forecast(broken):
    """With W = 1 + ΣQ, the forecast misses by (1 + Q)·(x − r)/W plus the rivals' noise.

    So a rate λ on its loss is a penalty λ·((1 + Q)/W)² on one's own. COPE's penalty needs
    λ = v·b/γ, where v is the value of the loss and γ = 2b − low. The broken form charges all of v,
    as a Groves scheme would. The efforts are Q = v/(γ·W²) with W³ − W² = v·Σ1/γ, so a contract
    reveals the rivals' Σ1/γ. The fee is b·Q²/2 plus the integral of Q²/2 over higher bids.
    """
    setting, value = Setting(4, 2, "uniform", 0.4, 12.0, gaussian(-40.0, 5.0)), 6.0
    bids = setting.bids[:, None]
    virtual = 2 * bids - setting.low
    demand = value * (
        1 / virtual + setting.strata((1 / (2 * setting.rivals() - setting.low)).sum(1))
    )
    root = np.cbrt(1 / 27 + demand / 2 + np.sqrt(demand / 27 + demand**2 / 4))  # Cardano's formula
    precision = 1 / 3 + root + 1 / (9 * root)
    effort = value / (virtual * precision**2)
    below = cumulative_trapezoid(setting.work(effort), setting.bids, axis=0, initial=0)
    fee = bids * setting.work(effort) + below[-1] - below
    stake = value * (1 if broken else bids / virtual) * ((1 + effort) / precision) ** 2
    mechanism = {"name": TeamForecast, "at_full_value": broken}
    value_key = value * setting.money / setting.sd**2
    return known_by_state(setting, mechanism, effort, fee, stake, value=value_key)


@dataclass(eq=False)
class SharedQuota(Mechanism):
    """A quota of effort is split at least quadratic cost. Each pays a levy on the others' bill.

    That bill is what their shares cost them, or what the whole quota would cost them.
    """

    economy: Economy
    quota: float
    base: float
    levy: float
    on_actual_shares: bool

    def contracts(self, bids):
        signal, high = self.economy.signal, self.economy.types.high
        rest = sum_of_others(1 / bids, torch.ones_like(bids, dtype=torch.bool))
        effort = self.quota / (1 + bids * rest)
        rent = self.quota**2 / 2 * (high - bids) / ((1 + bids * rest) * (1 + high * rest))
        penalty = bids * effort / signal.risk_drop(effort)
        fee = self.base + self.economy.cost(effort, bids) + rent
        return Contracts(effort, fee, penalty, penalty * signal.risk(effort))

    def payments(self, contracts, accepted, reports, truth, verified):
        effort = contracts.effort
        bids = contracts.penalty * self.economy.signal.risk_drop(effort) / effort
        if self.on_actual_shares:
            bill = sum_of_others(self.economy.cost(effort, bids), accepted)
        else:
            rest = sum_of_others(1 / bids, accepted)
            bill = (self.quota**2 / 2 / rest).where(rest > 0, 0.0)
        return self.payment(contracts, reports, truth[:, None]) - self.levy * bill


def shared_quota(broken):
    """With the quota T and the rivals' R = Σ1/b, a bid gets Q = T/(1 + b·R), which reveals R.

    The rent is the integral of Q²/2 over higher bids, and K = b·Q·(1 + Q)² falls with the bid here,
    so the contracts are truthful. The whole quota would cost the rivals T²/(2R), which no own bid
    moves. Their actual shares cost (T − Q)²/(2R), so a lower bid cuts the levy on those.
    """
    setting = Setting(5, 2, "normal", 0.45, 0.003, gaussian(0.2, 0.05))
    quota, levy, bids = 5.0, 0.032, setting.bids[:, None]
    base = levy * quota**2 / (2 * (setting.agents - 1))  # covers the highest levy
    rest = setting.strata((1 / setting.rivals()).sum(1))
    effort = quota / (1 + bids * rest)
    rent = quota * (effort - effort[-1]) / (2 * rest)
    bill = (quota - broken * effort) ** 2 / (2 * rest)
    mechanism = {
        "name": SharedQuota,
        "quota": quota * setting.effort_unit,
        "base": base * setting.money,
        "levy": levy,
        "on_actual_shares": broken,
    }
    pay = base + bids * setting.work(effort) + rent - levy * bill
    return known_by_state(setting, mechanism, effort, pay, bids * effort * (1 + effort) ** 2)


@dataclass(eq=False)
class Duel(Mechanism):
    """The two lowest bidders forecast under one penalty, and each wins what the other loses.

    The fee is what fines and linear cost would take from the third bidder. The opponent's loss
    counts from a par: its own risk, or that of the median type.
    """

    economy: Economy
    penalty: float
    one_par_for_all: bool

    def best_effort(self, types):
        return (self.penalty / types) ** 0.5 - self.economy.signal.prior_effort

    def contracts(self, bids):
        ranked, order = bids.sort(dim=1, stable=True)
        hired, third = (order.argsort(1) < 2).double(), ranked[:, 2:3]
        its_effort = self.best_effort(third)
        fee = self.penalty * self.economy.signal.risk(its_effort) + third * its_effort
        return Contracts(
            hired * self.best_effort(bids), hired * fee, hired * self.penalty, 0 * bids
        )

    def payments(self, contracts, accepted, reports, truth, verified):
        signal, effort = self.economy.signal, contracts.effort
        if self.one_par_for_all:
            effort = torch.full_like(effort, self.best_effort(self.economy.median_type))
        loss = signal.loss(truth[:, None], reports)
        opponent = sum_of_others(loss - signal.risk(effort), accepted)
        return contracts.fee + contracts.penalty * (opponent - loss)


def duel(broken):
    """Type t does best with 1 + e = √(K/t), and then loses O(t) = 2·√(K·t) − t to fines and cost.

    A bid wins if it lies below the second lowest rival bid P, and then earns O(P) − O(t). The fee
    reveals P, and the opponent is a type below P, with the risk √(t′/K). Against one par for all,
    a winner also gets √K·(E[√t′ | t′ < P] − √median), which is a loss where P is low.
    """
    setting = Setting(4, 1, "uniform", 0.15, 60.0, gaussian(100.0, 3.0), decline_fee=0.02)
    penalty, types, low = 4.0, setting.types, setting.low
    prices, chances = setting.prices(binom.sf(1, setting.agents - 1, setting.law.cdf(setting.bids)))

    def outlay(t):
        return 2 * np.sqrt(penalty * t) - t

    opponent = 2 / 3 * (prices**1.5 - low**1.5) / (prices - low)
    pay = outlay(prices) + broken * penalty**0.5 * (opponent - setting.law.median() ** 0.5)
    best = setting.best(lambda t: (pay - outlay(t))[None], chances)
    truthful = setting.worth(pay - outlay(types)[:, None], chances[setting.own])
    costs = types * (np.sqrt(penalty / types) - 1) * chances[setting.own].sum(1)
    keys = {"penalty": penalty * setting.money / setting.sd**2, "one_par_for_all": broken}
    return setting.known({"name": Duel, **keys}, costs, truthful, best)
