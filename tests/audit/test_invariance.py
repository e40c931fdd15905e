"""What changes nothing about a game changes no verdict, and regret is money."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from cope_abm import Contracts, Mechanism, Scenario


class Menu(Mechanism):
    """The type θ in [½, 1] is asked for the effort 1/θ. With the whole `rent` that is truthful.

    Types, efforts and money are in units of `money` and of the prior. A bid b stands for the type
    b^`label`.
    """

    def __init__(self, economy, rent: float, wage: float, money: float, label: float):
        super().__init__(economy)
        self.rent, self.wage, self.money, self.label = rent, wage, money, label

    def contracts(self, bids):
        tau = self.economy.signal.prior_effort
        effort = (self.economy.types.high / bids) ** self.label
        fee = effort / 2 + self.rent * (effort - 1) / 2 + self.wage
        money = self.money * torch.stack([fee, tau * (1 + effort) ** 2, 1 + effort])
        return Contracts(tau * effort, *money)


class InPayment(Menu):
    def payment(self, contracts, reports, truth):
        square = reports**2 - 2 * reports * truth + truth**2
        return contracts.fee + contracts.bonus - contracts.penalty * square


class InPayments(Menu):
    def payments(self, contracts, accepted, reports, truth, verified):
        return self.payment(contracts, reports, truth[:, None])


def regret_of_menu(rent):
    """The mean over types of the best bid and effort on a grid, less truthful play."""
    types, asked = np.linspace(0.5, 1, 101)[1::2], 1 / np.linspace(0.5, 1, 501)[:, None]
    efforts = np.linspace(0.5, 2.5, 1001)
    paid = asked / 2 + rent * (asked - 1) / 2 + 1 + asked - (1 + asked) ** 2 / (1 + efforts)
    best = [(paid - theta * efforts**2 / 2).max() for theta in types]
    return np.mean(best - rent * (1 / types - 1) / 2)


def check(rent, rule=Menu, wage=0.0, money=1.0, variance=1.0, label=1.0):
    """The audit of one spelling gives the verdict and the regret of the game itself."""
    unit = money * variance**2  # of types, since cost is type × effort²/2
    keys = {"rent": rent, "wage": wage, "money": money, "label": label}
    scenario = {"agents": 2, "signal": {"variance": variance}}
    scenario["types"] = {"low": 0.5 ** (1 / label) * unit, "high": unit}
    if label != 1:
        scenario["cost"] = lambda effort, types: types**label * effort**2 / 2
    result = Scenario(mechanism={"name": rule, **keys}, **scenario).audit()
    assert result.verdict == ("no-gain-found" if rent == 1 else "manipulable")
    if label == 1:  # other labels make some types likelier
        expected = pytest.approx(regret_of_menu(rent), rel=0.05, abs=1e-4 * (rent == 1))
        assert result.regret.mean / money == expected


RENTS = pytest.mark.parametrize("rent", [1.0, 0.9])
DECADES = st.floats(-5, 5).map(lambda power: 10**power)


@RENTS
@settings(max_examples=3)
@given(wage=st.floats(1, 5).map(lambda power: 10**power))
def test_a_constant_wage(rent, wage):
    check(rent, wage=wage)


@RENTS
@settings(max_examples=3)
@given(money=DECADES, variance=DECADES)
def test_other_units(rent, money, variance):
    check(rent, money=money, variance=variance)


@pytest.mark.slow
@RENTS
@settings(max_examples=2)
@given(label=st.floats(0.2, 0.9) | st.floats(1.1, 4))
def test_relabelled_bids(rent, label):
    check(rent, label=label)


@pytest.mark.slow
@pytest.mark.parametrize(("rent", "rule"), [(0.9, InPayment), (1.0, InPayments)])
@settings(max_examples=2)
@given(wage=st.floats(0, 1000), money=DECADES)
def test_another_spelling_of_the_payment(rent, rule, wage, money):
    check(rent, rule, wage=wage, money=money)


class FlatWage(Mechanism):
    takes_bids = False

    def __init__(self, economy, wage: float):
        super().__init__(economy)
        self.wage = wage

    def contracts(self, bids):
        return Contracts(torch.ones_like(bids), self.wage + 0 * bids, 0 * bids, 0 * bids)


@pytest.mark.slow
@settings(max_examples=4)
@given(wage=st.floats(0, 4).map(lambda power: 10**power), aversion=st.floats(0.1, 50))
def test_shirking_saves_its_cost_however_rich_and_wary_the_agent(wage, aversion):
    result = Scenario(mechanism={"name": FlatWage, "wage": wage}, risk_aversion=aversion).audit()
    assert (result.verdict, result.regret.mean) == ("manipulable", pytest.approx(0.25, rel=0.02))
    assert result.wage == pytest.approx(wage - 0.5, abs=1e-3)


def test_a_deviators_gain_is_money_too():
    keys = {"risk_aversion": 5, "stress": {"trials": 16384}}
    result = Scenario(mechanism={"name": FlatWage, "wage": 20.0}, **keys).stress("shirker")
    row = result.table.loc["shirker"]  # half the effort saves 3/4 of the cost θ/2
    assert (row["verdict"], row["gain"]) == ("gains", pytest.approx(3 / 16, rel=0.01))
    assert row["truthful_payoff"] == pytest.approx(20 - 1 / 4, abs=1e-3)


@pytest.mark.slow
def test_a_wage_does_not_make_a_shirkable_play_converge():
    keys = {"risk_aversion": 5, "population": [{"agent": "truthful"}]}
    run = Scenario(mechanism={"name": FlatWage, "wage": 1000.0}, **keys).run()
    assert (run.converged, run.summary["finding"]) == (False, "no-equilibrium")


@pytest.mark.slow
def test_a_base_pay_leaves_a_wary_agents_regret_and_ties_alone():
    plain, paid = (
        Scenario("accuracy-bonus", risk_aversion=5, **{"mechanism.base": base}).audit()
        for base in (0, 2)
    )
    assert (paid.verdict, paid.strict) == (plain.verdict, plain.strict)
    assert paid.regret.mean == pytest.approx(plain.regret.mean, rel=0.02)
    assert plain.verdict == "manipulable"
