"""What a run's verdict says, for learners whose end point is known in advance."""

import pytest
import torch
from peer_rules import PAIR, PEERS

from cope_abm import Bidder, Contracts, Mechanism, Scenario
from cope_abm.audit.gains import Gains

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
    assert "finds no gain" in summary["explanation"]


def test_a_run_says_when_effort_dies_out():
    summary = Scenario(population=[{"agent": "herd"}], audit={"effort": 0.1}).run().summary
    assert "exert 0.0%" in summary["explanation"]


@pytest.mark.slow
def test_a_collapse_from_a_near_truthful_start_is_not_met_with_more_steps():
    class Drifter(Bidder):
        learns = True

        def effort(self, types, contracts):
            return contracts.effort / 2

    keys = {"training": {"start": "near-truthful", "steps": 1, "attempts": 1}}
    summary = Scenario(population=[{"agent": Drifter}], **keys).run().summary
    assert (summary["converged"], summary["finding"]) == (False, "left")
    assert summary["explanation"].startswith("Play collapsed from a near-truthful start")
    assert "training.steps" not in summary["explanation"]


def test_an_audit_that_cannot_tell_leaves_convergence_open(monkeypatch):
    monkeypatch.setattr(Gains, "verdict", "inconclusive")
    run = Scenario("second-price", population=[{"agent": "truthful"}], audit={"effort": 0.1}).run()
    assert (run.converged, run.truthful, run.summary["finding"]) == (None, None, "undecided")
    assert "cannot tell whether play has converged" in run._repr_html_()


def test_agents_who_stay_at_an_unstable_play_are_not_called_truthful():
    run = Scenario(**PAIR, population=[{"agent": "truthful"}], audit={"effort": 0.2}).run()
    assert (run.converged, run.truthful, run.summary["finding"]) == (True, False, "unstable")
    assert "opposite directions" in run.summary["explanation"]
    assert "finds no gain against truthful play" in run.summary["explanation"]


@pytest.mark.slow
def test_unstable_play_is_not_said_to_pass_an_audit_that_cannot_tell(monkeypatch):
    monkeypatch.setattr(Gains, "verdict", "inconclusive")
    run = Scenario(**PAIR, population=[{"agent": "truthful"}], audit={"effort": 0.2}).run()
    assert run.summary["finding"] == "unstable"
    assert run.summary["explanation"].count("opposite directions") == 1
    assert "finds no gain" not in run.summary["explanation"] + run._repr_html_()


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys",
    [
        PAIR,
        PEERS | {"training": {"mirror": True, "start": "near-truthful"}},
    ],
    ids=["pair", "mirrored peers who start near it"],
)
def test_unstable_play_is_the_finding_wherever_learners_end(keys):
    summary = Scenario(**keys).run().summary
    assert (summary["finding"], summary["truthful"]) == ("unstable", False)
    assert "training.steps" not in summary["explanation"]


@pytest.mark.slow
def test_the_same_peers_end_truthful_where_that_is_stable():
    assert Scenario(**PEERS | {"verification": 0.9}).run().summary["finding"] == "truthful"
