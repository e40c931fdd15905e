"""What the commands report is what the Mesa model plays."""

import math

import numpy as np
import pytest
import torch
from support import BRIEF, tensor

from cope_abm import Bidder, Cope, GradientLearner, InputError, Scenario, compare, load_run

TRUTHFUL = [{"agent": "truthful"}]


def stepped(scenario):
    market = scenario.market()
    market.markets = 1 << 15
    market.step()
    return market.datacollector.get_model_vars_dataframe().iloc[-1]


@pytest.mark.parametrize(
    ("name", "crowd"),
    [
        *[("cope", [{"agent": agent}]) for agent in ("parrot", "shirker", "shader", "herd")],
        ("homogeneous", [{"agent": "raw-reporter", "count": 2}, {"agent": "shirker"}]),
        ("gold-questions", [{"agent": "spammer"}]),
    ],
)
def test_evaluate_plays_a_crowd_of_fixed_rules_as_it_is(name, crowd):
    scenario = Scenario(name, population=crowd, **{"types.low": 0.01})
    found, played = scenario.evaluate(), stepped(scenario)
    assert {key: found[key] for key in played.index} == pytest.approx(dict(played), rel=0.02)
    assert "fixed rule" in found.assumes


def test_so_do_a_run_a_sweep_and_a_tuning_while_the_audit_says_that_it_does_not():
    """Parrots leave the principal with its prior, whose variance is 1."""
    scenario = Scenario(population=[{"agent": "parrot"}], agents=2, **BRIEF)
    played, run = stepped(scenario), scenario.run()
    assert played["prediction_error"] == pytest.approx(1, rel=0.01)
    swept = scenario.sweep({}, task="evaluate", workers=1).table.iloc[0]
    for found in (run.summary["outcomes"], swept):
        assert found["principal_payoff"] == pytest.approx(played["principal_payoff"], rel=0.02)
    tuned = scenario.tune({"value": (1.0, 2.0)}, candidates=3, workers=1)
    at_best = stepped(scenario.replace(**tuned.best))["principal_payoff"]
    assert tuned.principal_payoff == pytest.approx(at_best, rel=0.02)
    assert "a truthful crowd in their place" in run.summary["truthful_play"]["explanation"]


class FirstSeat(Cope):
    def predict(self, contracts, accepted, reports):
        return reports[:, 0]


def test_the_prediction_meets_the_bidders_in_random_order():
    crowd = [{"agent": "truthful", "count": 1}, {"agent": "parrot", "count": 1}]
    market = Scenario(agents=2, questions=2, mechanism=FirstSeat, population=crowd).market()
    market.step()
    batch = market.round.batch
    trusts_the_first = batch.prediction == batch.reports[..., 0]
    assert float(trusts_the_first.double().mean()) == pytest.approx(0.5, abs=0.04)
    assert trusts_the_first[0].equal(trusts_the_first[1])


def test_the_table_of_markets_has_the_pay_of_the_whole_batch():
    """Under one contract the pay is a constant less K·h·χ²ₘ/m, whose spread is K·h·√(2/m)."""
    keys = {"types": {"low": 0.4999, "high": 0.5001}, "population": TRUTHFUL, **BRIEF}
    run = Scenario(questions=20, agents=2, **keys).run()
    (bonus,) = run.market().game.contracts(tensor([[0.5, 0.5]])).bonus.unique().tolist()
    assert run.markets["payment"].std() == pytest.approx(bonus * math.sqrt(2 / 20), rel=0.05)


def test_tables_of_runs_have_both_audits():
    """Best responders keep to their own play under the homogeneous rule, which is not truthful."""
    scenario = Scenario(agents=2, population=[{"agent": "best-responder"}], **BRIEF)
    result = scenario.sweep({"mechanism": ["homogeneous", "cope"]}, workers=1)
    assert "verdict" not in result.table
    for table in (result.table, compare(result.folder).table.sort_values("truthful_play")):
        assert list(table["truthful_play"]) == ["manipulable", "no-gain-found"]
        assert list(table["learned_play"]) == ["no-gain-found"] * 2
    assert "learned_play" in result._repr_html_()


class Climber(Bidder):
    learns, floor = True, 0.0

    def bid(self, types):
        return types.clamp(min=self.floor)

    def learn(self, progress, rng):
        self.floor = 0.75


class Unrestored(Climber):
    def state(self):
        return {"floor": tensor(self.floor)}


class Kept(Unrestored):
    def restore(self, state):
        self.floor = float(state["floor"])


class Forgetful(GradientLearner):
    """Its parent's `state` knows nothing of the floor."""

    floor = 0.0

    def bid(self, types):
        return super().bid(types).clamp(min=self.floor)

    def learn(self, progress, rng):
        self.floor = 0.75


@pytest.mark.parametrize("kind", [Climber, Unrestored, Forgetful])
def test_a_learner_that_a_folder_would_not_keep_is_refused(kind, tmp_path):
    with pytest.raises(InputError, match="`state"):
        Scenario(population=[{"agent": kind}], **BRIEF).run("out")
    assert not (tmp_path / "out/summary.json").exists()
    assert (tmp_path / "out").exists() == (kind is Forgetful)


def test_a_learner_with_its_state_comes_back_trained():
    run = Scenario(agents=2, population=[{"agent": Kept}], **BRIEF).run()
    assert run.market().leaders[0].bid(torch.zeros(1, 1).double()).item() == 0.75
    assert load_run(run.folder).markets["bid"].min() == 0.75


@pytest.mark.parametrize("array", [np.zeros, torch.zeros])
def test_the_environment_shares_no_memory_with_its_caller(array):
    def rewards(reuse):
        environment = Scenario(questions=3).environment(markets=8)
        environment.reset(seed=0)
        action = array((8, 4), dtype=float)
        for value in (-0.5, 0.3, -0.2, 0.0, 0.4):
            action = action if reuse else array((8, 4), dtype=float)
            action[:] = value
            observations, paid, *_ = environment.step(action)
            observations[:] = 0
        return paid.tolist()

    assert rewards(reuse=True) == rewards(reuse=False)
