"""Slivers, ties and participation, under verified work with linear cost."""

import pytest
import torch
from support import slow

from cope_abm import Contracts, Mechanism, Scenario


def work(units, fee):
    return Contracts(units, fee * (units > 0), 0 * units, 0 * units)


def tiers(error, money_in_payment=False):
    class Tiers(Mechanism):
        """Two units for bids under 0.3 and one under 0.6, at prices that are right if error = 0."""

        verifies_work = True

        def contracts(self, bids):
            units = (bids < 0.3).double() + (bids < 0.6).double()
            return work(units, 0.0 if money_in_payment else self.price(units))

        def price(self, units):
            return 0.6 + (0.3 + error) * (units == 2).double()

    class Respelled(Tiers):
        def payment(self, contracts, reports, truth):
            return self.price(contracts.effort)

    return Respelled if money_in_payment else Tiers


@pytest.mark.parametrize(
    ("seed", "error", "respelled"),
    [(1, 0.002, False), slow(2, -0.002, True), slow(3, 0.002, True)],
)
def test_a_gain_in_a_sliver_of_types_is_found(seed, error, respelled):
    result = Scenario(mechanism=tiers(error, respelled), cost="linear", seed=seed).audit()
    found = result.best_deviation
    assert result.verdict == "manipulable"
    assert found.gain == pytest.approx(0.002 - abs(found.type - 0.3), abs=1e-6)
    assert "too few types" in result.explanation


def test_declining_a_bad_offer_is_no_lie():
    class TakeItOrLeaveIt(Mechanism):
        takes_bids, verifies_work = False, True

        def contracts(self, bids):
            return work(torch.ones_like(bids), 0.4)

    result = Scenario(mechanism=TakeItOrLeaveIt, cost="linear").audit()
    assert result.regret.mean == pytest.approx(0.6**2 / 2, rel=0.02)
    assert (list(result.promises), result.strict) == (["participation"], None)
    assert "no lie" in result.explanation


def test_the_stake_follows_the_auctions_own_units():
    # Against two truthful rivals the best bid gains 4(1 − θ)³/27, whose mean is 1/27.
    result = Scenario("first-price", types={"high": 1e-6}).audit()
    assert result.regret.mean == pytest.approx(1e-6 / 27, rel=0.02)
    assert result.stake == pytest.approx(1e-6 / 12, rel=0.02)
    assert result.promises["bid"].gain == pytest.approx(1e-6 / 27, rel=0.02)


def test_an_exploit_that_takes_two_decisions_is_said_to():
    result = Scenario("bell-curve").audit()
    assert not any(alone.breaks for alone in result.promises.values())
    assert "it takes several together" in result.explanation


@pytest.mark.parametrize(
    ("name", "fee", "strict"),
    [
        ("cope", 0, True),
        ("cope-linear", 0, False),
        ("cope-linear", 0.01, True),
        ("second-price", 0, False),
        ("second-price", 0.01, True),
    ],
)
def test_free_declining_ties_lower_bids_with_the_truth(name, fee, strict):
    result = Scenario(name, decline_fee=fee).audit()
    assert (result.verdict, result.strict) == ("no-gain-found", strict)
    assert strict or "declines the extra contracts" in result.ties


def test_the_command_prints_the_stake_and_the_search(cli):
    shown = cli("audit", "second-price").out
    assert "Stake" in shown
    assert "not strictly best" in shown
    assert "bids over the whole range" in shown
