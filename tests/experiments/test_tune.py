import json
from pathlib import Path

import pandas as pd
import pytest
from peer_rules import PAIR, PEERS
from support import slow, start, wait_for

from cope_abm import Contracts, InputError, Mechanism, Scenario
from cope_abm.experiments.tuning.judge import why_learned


class Score(Mechanism):
    """No bids. Pays K·(1 − loss), and asks for the effort that a type of 0.04 likes best."""

    takes_bids = False

    def __init__(self, economy, penalty: float = 0.1):
        super().__init__(economy)
        self.penalty = penalty

    def contracts(self, bids):
        one = bids.new_ones(bids.shape)
        effort = max((self.penalty / 0.04) ** 0.5 - 1, 0)
        return Contracts(effort * one, 0 * one, self.penalty * one, self.penalty * one)


def lone_agent():
    """With s = √(K/θ) = 1 + q, the error is 1/s and the payments are θ·(s² − s).

    The payoff peaks where θ·(2s − 1)·s² = 1: at s = 2.5 for θ = 0.04, so K = 0.25, with −0.55.
    """
    types = {"low": 0.03999, "high": 0.04001}
    return Scenario(
        mechanism=Score, agents=1, cost="linear", types=types, evaluation={"trials": 512}
    )


def test_the_best_value_is_found_confirmed_and_stored():
    result = lone_agent().tune({"mechanism.penalty": (0.05, 1)}, out="best")
    assert result.best["mechanism.penalty"] == pytest.approx(0.25, rel=0.02)
    assert result.principal_payoff == pytest.approx(-0.55, rel=1e-3)
    assert (result.play, result.verdict, result.warnings) == ("computed", "no-gain-found", ())
    assert f"penalty = {result.best['mechanism.penalty']}" in Path("best/scenario.toml").read_text()
    assert "--free=mechanism.penalty=0.05:1.0" in Path("best/report.html").read_text()
    assert len(pd.read_csv("best/candidates.csv")) == len(result.table)
    assert list(result.figures) == ["tune"]
    with pytest.raises(InputError, match="other keys, ranges or options"):
        lone_agent().tune({"mechanism.penalty": (0.05, 2)}, out="best")


def test_a_winner_at_the_end_of_its_range_draws_a_warning():
    result = lone_agent().tune({"mechanism.penalty": (0.05, 0.2)})  # the peak lies at 0.25
    assert "penalty = 0.2 is an end" in " ".join(result.warnings)


class Loose(Score):
    def __init__(self, economy, prize: float = 1, places=2, cap="auto"):
        super().__init__(economy)


@pytest.mark.parametrize(
    ("key", "ends", "whole"),
    [("prize", (1, 3), False), ("places", (1, 3), True), ("places", (1.0, 3.0), False)],
)
def test_a_whole_default_makes_a_key_whole_only_if_nothing_else_tells(key, ends, whole):
    scenario = lone_agent().replace(mechanism=Loose, audit={"effort": 0.1})
    tried = scenario.tune({f"mechanism.{key}": ends}, candidates=3).table[f"mechanism.{key}"]
    assert tried.dtype == (int if whole else float)


def test_a_key_whose_present_value_is_no_number_can_be_tuned():
    scenario = lone_agent().replace(mechanism=Loose)
    assert 1 <= scenario.tune({"mechanism.cap": (1, 2)}, candidates=3).best["mechanism.cap"] <= 2


def test_a_budget_binds_and_a_short_search_goes_on():
    def tune(**options):
        return lone_agent().tune({"mechanism.penalty": (0.05, 1)}, budget=0.08, **options)

    first, second = tune(candidates=4), tune()
    assert "limit of 4 candidates" in " ".join(first.warnings)
    assert (second.folder, second.reused >= 3) == (first.folder, True)
    assert second.payments <= 0.08
    assert second.principal_payoff == pytest.approx(-0.58, rel=2e-3)  # s = 2


@pytest.mark.parametrize(
    ("name", "settings", "reason"),
    [
        ("cope", {}, None),
        ("homogeneous", {}, None),
        ("face-value", {}, "no best response"),
        ("cope-peer", {}, "depends on the others"),
        ("cope-linear", {"training.tremble": 0}, "declining is free"),
        ("cope", {"population": [{"agent": "ring", "count": 2}, {}]}, "another kind"),
    ],
)
def test_play_is_computed_only_where_that_is_how_agents_play(name, settings, reason):
    found = why_learned(Scenario(name, **settings)._setup)
    assert reason in found if reason else found is None


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--free agents=3", "LOW:HIGH"),
        ("--free agnets=1:3", "Did you mean 'agents'"),
        ("--free high=1:3", "Did you mean 'types.high'"),
        ("--free agents=1.5:3", "whole numbers"),
        ("--free agents=0:3", "greater than or equal to 1"),
        ("--free value=2:1", "from low to high"),
        ("--free value=1:inf", "finite"),
        ("--free limited_liability=0:1", "boolean"),
        ("--free seed=1:3", "no choice"),
        ("--free agents=1:3 --budget -1", "above 0"),
        ("--free agents=1:3 --out .", "is not empty"),
    ],
)
def test_a_bad_request_is_refused_before_any_work(cli, options, message):
    Path("mine.txt").touch()
    result = cli("tune", "cope", *options.split())
    assert (result.code, message in result.err) == (2, True), result.err
    assert [file.name for file in Path().iterdir()] == ["mine.txt"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("settings", "payoff"),
    [
        ({"cost": "linear"}, -2.747),
        ({"value": 3, "signal.shared_variance": 0.2}, -3.2371),
    ],
)
def test_the_best_prices_of_the_accuracy_bonus_are_found(settings, payoff):
    """The right values come from quadrature of the closed form."""
    result = Scenario("accuracy-bonus", **settings).tune({"mechanism.price": (0.01, 2)})
    assert result.principal_payoff == pytest.approx(payoff, rel=0.005)
    assert result.verdict == "no-gain-found"


@pytest.mark.parametrize("honest", [slow([{"agent": "truthful"}])])
def test_a_manipulable_rule_is_judged_by_learned_bids(honest):
    """A first-price auction pays 2/(N + 1) in equilibrium, and honest bids would cost half that."""
    result = Scenario("first-price", population=honest).tune({"agents": (2, 3)})
    assert (result.best, result.play, result.verdict) == ({"agents": 3}, "learned", "manipulable")
    assert list(result.table["payments"]) == pytest.approx([2 / 3, 2 / 4], abs=0.01)


@pytest.mark.slow
def test_a_killed_tuning_resumes_to_the_same_result(cli):
    command = ["tune", "homogeneous", "--free", "mechanism.assumed_cost=0.05:1", "--json"]
    process, file = start(*command), Path("runs/tune-homogeneous/search/candidates.json")
    wait_for(lambda: file.exists() and len(json.loads(file.read_text())["candidates"]) > 4, process)
    process.kill()
    process.communicate()
    resumed, whole = cli(*command).json, cli(*command, "--out", "whole").json
    assert resumed["reused"] > 4
    assert (resumed["best"], resumed["candidates"]) == (whole["best"], whole["candidates"])


@pytest.mark.slow
def test_the_winner_is_stable():
    """Small efforts are cheapest, but the multiplier 0.4·(1 + Q)/Q is below 1 only from Q = 2/3."""
    scenario = Scenario(**PEERS | {"verification": 0.6}, training={"mirror": True, "steps": 100})
    result = scenario.tune({"mechanism.effort": (0.4, 0.8)}, candidates=6)
    assert result.best["mechanism.effort"] > 2 / 3
    assert result.stability["stable"] is True
    assert "passed over" in " ".join(result.warnings)


@pytest.mark.slow
def test_no_candidate_wins_on_a_truthful_play_that_is_unstable():
    scenario = Scenario(**PAIR, training={"steps": 100, "attempts": 1})
    with pytest.raises(InputError, match=r"least multiplier is 2\.00"):
        scenario.tune({"value": (1.0, 2.0)}, candidates=3)
