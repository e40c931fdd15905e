"""What a run's verdict says, for learners whose end point is known in advance."""

import pytest
import torch

from cope_abm import Bidder, Contracts, Mechanism, Scenario

PASSWORD = 0.123456789
BRIEF = {"agents": 2, "cost": "linear", "training": {"steps": 1, "attempts": 1}}


def fixed_price(secret_bonus):
    class FixedPrice(Mechanism):
        """Verified work for 1, whatever the bid, and more for one bid that no search can find."""

        verifies_work = True

        def contracts(self, bids):
            one = torch.ones_like(bids)
            return Contracts(one, one + secret_bonus * (bids == PASSWORD), 0 * one, 0 * one)

    return FixedPrice


class Insider(Bidder):
    learns = True

    def bid(self, types):
        return torch.full_like(types, PASSWORD)


def summary_of(secret_bonus, **settings):
    crowd = [{"agent": Insider}]
    scenario = Scenario(mechanism=fixed_price(secret_bonus), population=crowd, **BRIEF)
    return scenario.replace(**settings).run().summary


def test_a_learners_gain_counts_against_the_mechanism():
    summary = summary_of(0.5)
    assert summary["finding"] == "no-equilibrium"
    assert summary["truthful_play"]["verdict"] == "manipulable"
    assert summary["truthful_play"]["regret"]["mean"] == pytest.approx(0.5)
    assert "one learner of 'Insider'" in summary["explanation"]


@pytest.mark.parametrize(
    ("start", "finding"), [("random", "not-reached"), ("near-truthful", "left")]
)
def test_an_equilibrium_that_learners_do_not_play_is_told_apart(start, finding):
    summary = summary_of(0.0, **{"training.start": start})
    assert (summary["finding"], summary["start"]) == (finding, start)
    assert summary["truthful_play"]["verdict"] == "no-gain-found"
    assert "finds no gain against truthful play, but" in summary["explanation"]


def test_a_run_says_when_effort_dies_out():
    summary = Scenario(population=[{"agent": "herd"}], audit={"effort": 0.1}).run().summary
    assert "Effort dies out: agents exert 0.0% of what is requested" in summary["explanation"]
