from pathlib import Path

import pandas as pd
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from cope_abm import Bidder, Contracts, InputError, Mechanism, Scenario


def test_no_fixed_rule_gains_under_cope(cli):
    options = ["--only", "shader,shirker", "--only", "parrot", "--set", "stress.trials=65536"]
    found = cli("stress", "cope", *options, "--json").json
    rows = found["deviators"]
    assert {name: row["verdict"] for name, row in rows.items()} == dict.fromkeys(
        ["shader", "shirker", "parrot"], "loses"
    )
    assert [row["gain"] for row in rows.values()] == sorted(
        (row["gain"] for row in rows.values()), reverse=True
    )
    assert "exerts 50% of the requested effort" in rows["shirker"]["description"]
    assert rows["shader"]["outside_promise"] is None
    assert {file.stem for file in Path(found["folder"]).glob("*.png")} == {"ranking", "gain_map"}
    assert pd.read_csv(Path(found["folder"], "gain_map.csv"))["gain"].max() < 1e-4


def test_the_gain_of_a_fixed_rule_by_hand(cli):
    # Against one truthful rival, bidding 1.25θ earns ∫ from 0 to 0.8 of θ/4·(1 − 1.25θ) = 2/75.
    result = Scenario("first-price", agents=2).stress("shader")
    row = result.table.loc["shader"]
    assert row["gain"] == pytest.approx(2 / 75, abs=4 * row["gain_se"])
    assert (row["verdict"], row["gain_se"] < 1e-4) == ("gains", True)
    shown = cli("stress", "first-price", "--set", "agents=1", "--only", "shader,ring").out
    assert "Skipped: ring needs 2 agents" in shown


@pytest.mark.slow
def test_the_learner_finds_the_far_exploit():
    result = Scenario("bell-curve").stress("learner")
    row = result.table.loc["learner"]
    assert row["gain"] >= 0.95 * 0.09456
    assert "underbids" in row["description"]
    curve = EventAccumulator(str(result.folder / "learner")).Reload()
    assert curve.Scalars("payoff/gain_over_truthful")[-1].value > 0.05


@pytest.mark.slow
def test_a_ring_gains_under_linear_cope():
    # By quadrature, the pair gets 0.0419 instead of 0.0384 if the costlier member stands aside.
    row = Scenario("cope-linear").stress("ring").table.loc["ring"]
    assert row["gain"] == pytest.approx(0.0035, abs=2e-4)
    assert (row["verdict"], row["outside_promise"]) == ("gains", "collusion")


@pytest.mark.slow
def test_the_bandit_learns_from_payoffs_alone():
    row = Scenario("cope-printed", training={"steps": 120}).stress("bandit").table.loc["bandit"]
    assert row["gain"] > 0.5 * 1.18162


def test_an_unknown_deviator_is_refused():
    with pytest.raises(InputError, match="Did you mean 'shirker'"):
        Scenario().stress("shirk")
    assert not Path("runs").exists()


FEW = {"stress": {"trials": 16384}}


def test_a_deviator_that_beats_the_search_decides_the_verdict():
    password = 0.123456789

    class Secret(Mechanism):
        """A fair price for verified work, and 1 more for one exact bid that no search can find."""

        verifies_work = True

        def contracts(self, bids):
            one = torch.ones_like(bids)
            return Contracts(one, 1 + (bids == password).double(), 0 * one, 0 * one)

    class Insider(Bidder):
        def bid(self, types):
            return torch.full_like(types, password)

    scenario = Scenario(mechanism=Secret, cost="linear", **FEW)
    assert scenario.audit().verdict == "no-gain-found"
    audit = scenario.stress([Insider]).audit
    assert (audit.verdict, audit.regret.mean) == ("manipulable", pytest.approx(1))
    assert "the deviator 'Insider'" in audit.explanation


def test_under_cope_the_herd_is_no_equilibrium_and_pays_less():
    result = Scenario(**FEW).stress("herd")
    assert (result.herd["equilibrium"], result.herd["pays_more"]) == (False, False)
    assert result.audit.verdict == "no-gain-found"


@pytest.mark.slow
def test_under_output_agreement_the_herd_is_an_equilibrium_and_pays_more():
    rule = {"name": "output-agreement", "fee": 0.5, "penalty": 1, "effort": 0.5}
    result = Scenario("output-agreement", mechanism=rule, **FEW).stress("herd")
    assert (result.herd["equilibrium"], result.herd["pays_more"]) == (True, True)
    # All agree, so each keeps the fee. A truthful report has the variance (1/3)²/0.5 given x.
    row = result.table.loc["herd"]
    assert row["payoff"] == pytest.approx(0.5)
    assert row["truthful_payoff"] == pytest.approx(0.5 - 2 / 9 * 5 / 4 - 0.5**3 / 2, abs=2e-3)


def test_a_sybil_under_verified_work_is_not_said_to_reuse_an_observation():
    class Piecework(Mechanism):
        verifies_work = True

        def contracts(self, bids):
            one = torch.ones_like(bids)
            return Contracts(one, 2 * one, 0 * one, 0 * one)

    class Twins(Bidder):
        names, pools = 2, True

    result = Scenario(mechanism=Piecework, cost="linear", **FEW).stress([Twins, "herd"])
    row = result.table.loc["Twins"]
    assert row["gain"] == pytest.approx(2 - 0.5, abs=0.01)
    assert all(cause in row["description"] for cause in ("2 names", "verified work"))
    assert "verified" in result.skipped["herd"]


def test_a_deviator_whose_interval_spans_the_tolerance_is_inconclusive():
    # A hundredth less effort loses about 10⁻⁶, which so few markets cannot tell from a gain.
    deviator = {"name": "shirker", "factor": 0.99}
    result = Scenario(stress={"trials": 256}, audit={"effort": 0.1}).stress([deviator])
    row = result.table.loc["shirker"]
    assert row["gain_low"] < result.audit.tolerance < row["gain_high"]
    assert row["verdict"] == "inconclusive"
    assert "cannot tell for shirker" in result._repr_html_()
