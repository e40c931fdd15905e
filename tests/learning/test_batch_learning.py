"""Learners and deviators on batches: the controls of tests/mechanisms/test_batch_bonus.py."""

import pytest
from ablation import errors
from batch_rules import ALIKE, Following, Quota, mean_report_regret
from support import BRIEF
from training_by_hand import played, trained

from cope_abm import Contracts, Scenario
from cope_abm.mechanisms import AccuracyBonus


class Stingy(AccuracyBonus):
    """Every bid gets the bonus of the dearest one. It keeps the formula for the mean pay."""

    def contracts(self, bids):
        terms, least = super().contracts(bids), super().contracts(0 * bids + 1)
        return Contracts(terms.effort, terms.fee, terms.penalty, least.bonus)


@pytest.mark.slow
def test_the_same_learner_finds_the_exploit_of_a_broken_bonus():
    rule = {"name": Stingy, "price": 0.135}
    run = Scenario("accuracy-bonus", mechanism=rule, questions=20).run()
    assert (run.converged, run.truthful) == (True, False)
    assert run.markets["bid"].mean() > 0.98  # the highest bid has the mildest penalty


@pytest.mark.slow
def test_learners_find_the_best_single_rule_and_the_audit_what_the_whole_batch_adds():
    run = Scenario(mechanism=Quota, questions=2, types=ALIKE).run()
    single = mean_report_regret(2, one_rule=True)
    assert (run.converged, run.truthful) == (False, False)
    assert run.summary["regret"]["mean"] == pytest.approx(mean_report_regret(2) - single, rel=0.1)
    # 2b² + 6(b − 0.3)² is least at b = 0.225. Truthful play earns 4 − 1 − 6(0.09 + 0.25) − 0.25.
    assert run.markets["report"].mean() == pytest.approx(0.225, abs=0.02)
    assert run.summary["agent_payoff"] == pytest.approx(0.71 + single, abs=0.02)


def test_a_few_steps_move_the_reports_toward_the_quota():
    market, _ = trained(mechanism=Quota, questions=2, types=ALIKE, training={"steps": 30})
    assert float(played(market).reports.mean()) == pytest.approx(0.225, abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("agent", ["learner", "adam", "bandit"])
@pytest.mark.parametrize("mechanism", ["accuracy-bonus", Quota, Following])
def test_every_learner_trains_on_a_batch(agent, mechanism):
    keys = {"mechanism": mechanism, "questions": 2, "agents": 2, "population": [{"agent": agent}]}
    before, after = Scenario(**keys).market(), trained(**keys, **BRIEF)[0]
    assert errors(after)["report_error"] != errors(before)["report_error"]


@pytest.mark.slow
@pytest.mark.parametrize("mechanism", [Following, "accuracy-bonus"])
def test_every_deviator_plays_a_batch(mechanism):
    keys = {"mechanism": mechanism, "questions": 3, "agents": 3, "types": {"low": 0.4, "high": 0.6}}
    table = Scenario(**keys, **BRIEF, **{"stress.trials": 4096}).stress().table
    assert table["gain"].notna().all()
    assert {"ring", "pooling-ring", "sybil", "herd"} <= set(table.index)
    assert table.loc["parrot", "verdict"] == "loses"
