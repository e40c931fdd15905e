"""COPE and other scores on events, against values that were found by quadrature."""

import pytest
from known_regret.offers import FixedContract
from scipy.special import ndtr
from support import assert_truthful, in_turn, slow

from cope_abm import Bidder, Cope, InputError, Scenario

# Chance, loss and value: the mean regret, an agent's truthful payoff, and the principal's.
TABLE = {
    (0.5, "squared", 10): (0, 0.0239, -1.879),
    (0.05, "squared", 100): (0.025, 0.0461, -4.174),
    (0.05, "log", 100): (0, 0.2747, -11.07),
}
ONE_LEARNER = [{"agent": "learner", "count": 1}, {"agent": "truthful"}]


def cope_on(chance, loss, value, **settings):
    signal = {"name": "event", "chance": chance, "loss": loss}
    return Scenario("rare-event", signal=signal, value=value, **settings)


@pytest.mark.parametrize("row", TABLE, ids=str)
def test_cope_has_the_known_regret_and_payoffs_and_warns_of_the_exploit(row):
    regret, agent, principal = TABLE[row]
    audit, outcomes = cope_on(*row).audit(), cope_on(*row, evaluation={"trials": 8192}).evaluate()
    assert audit.verdict == ("manipulable" if regret else "no-gain-found")
    assert audit.regret.mean == pytest.approx(regret, rel=0.05)
    assert audit.payoff == pytest.approx(agent, rel=0.01)
    assert outcomes["principal_payoff"] == pytest.approx(principal, rel=1e-3)
    assert any('"log"' in warning for warning in audit.warnings) == bool(regret)
    assert not any("cope-ironed" in warning for warning in audit.warnings)


def test_the_closed_form_of_the_outcomes_is_what_the_mesa_model_plays():
    market = cope_on(0.05, "log", 100, population=[{"agent": "truthful"}]).market()
    market.markets = 1 << 16
    market.step()
    played = market.round.outcomes["principal_payoff"]
    assert abs(played.mean() + 11.07) <= 4 * played.std() / len(played) ** 0.5


@pytest.mark.slow
def test_ironing_does_not_mend_the_rare_event():
    assert cope_on(0.05, "squared", 100, mechanism="cope-ironed").audit().verdict == "manipulable"


@pytest.mark.slow
def test_a_small_sample_without_the_event_does_not_convict_the_log_score():
    """Until the event happens, it seems to pay to shirk and to report that it will not."""
    small = {"audit": {"effort": 0.1}, "stress": {"trials": 1024}, "agents": 2}
    result = cope_on(1e-4, "log", 5e4, **small).stress("herd")
    assert result.audit.verdict == "no-gain-found"
    assert result.table.at["herd", "verdict"] == "loses"


@pytest.mark.slow
def test_a_stated_mean_serves_after_much_effort_too():
    scenario = cope_on(0.5, "log", 1000, mechanism="cope-spot-check", verification=0.5)
    assert scenario.audit().verdict == "no-gain-found"


class Misstated(Cope):
    def expected_payment(self, contracts, effort, observation, report):
        loss = self.economy.signal.loss(self.economy.signal.estimate(effort, observation), report)
        return contracts.fee + contracts.bonus - contracts.penalty * loss


def test_a_stated_mean_is_checked_on_both_outcomes_however_rare_one_is():
    assert cope_on(0.001, "log", 5000, mechanism="cope-spot-check", verification=0.5).settings
    with pytest.raises(InputError, match="but its payments average"):
        cope_on(0.001, "squared", 5000, mechanism=Misstated)


class LinearScore(FixedContract):
    def payment(self, contracts, reports, truth):
        return truth * reports + (1 - truth) * (1 - reports)


def test_the_linear_score_is_not_proper():
    mechanism = {"name": LinearScore, "effort": 1.0, "fee": 0.0, "reward": 1.0}
    scenario = Scenario(
        signal="event", mechanism=mechanism, enforced=["effort"], types={"high": 0.1}
    )
    audit = scenario.audit()
    assert audit.regret.mean == pytest.approx(ndtr(0.5) - (1 - 2 * 0.198986), rel=0.02)
    assert "reports probabilities of 0 or 1" in audit.explanation


def test_a_report_that_is_no_probability_is_refused():
    class Raw(Bidder):
        def report(self, types, contracts, effort, observation):
            return observation

    with pytest.raises(InputError, match=r"Raw\.report .* probability"):
        Scenario("rare-event", population=[{"agent": Raw}]).market().step()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("row", "seed"),
    in_turn([row for row, (regret, *_) in TABLE.items() if not regret], [1, 2]),
    ids=str,
)
def test_learners_end_truthful_where_there_is_no_regret(row, seed):
    assert_truthful(cope_on(*row, seed=seed).run().summary, unit=row[2] / 10)


@pytest.mark.slow
def test_the_same_learner_finds_the_exploit_on_a_rare_event():
    many = {"trials": 1 << 22}  # the rare fine makes the usual sample's error 6% of the gain
    table = cope_on(0.05, "squared", 100, stress=many).stress("learner").table
    assert table.at["learner", "gain"] >= 0.8 * 0.025
    run = cope_on(0.05, "squared", 100, **{"training.attempts": 1}).run()
    assert (run.truthful, run.summary["finding"]) == (False, "no-equilibrium")
    assert run.summary["bid_error"] > 0.1


@pytest.mark.slow
def test_every_usual_deviator_plays_on_events():
    table = cope_on(0.3, "log", 10, stress={"trials": 32768}, training={"steps": 8}).stress().table
    assert len(table) == 10
    assert set(table.loc[["raw-reporter", "parrot", "shirker", "herd"], "verdict"]) == {"loses"}


@pytest.mark.parametrize("task", ["audit", slow("run")])
def test_cope_is_truthful_for_a_quantile(task):
    scenario = Scenario(signal={"loss": "pinball", "quantile": 0.9, "mean": 7}, value=3)
    if task == "audit":
        assert scenario.audit().verdict == "no-gain-found"
    else:
        assert_truthful(scenario.run().summary)
