import numpy as np
import pytest
from scipy import integrate, optimize
from support import BELL, BIMODAL, REFERENCE, slow

from cope_abm import Contracts, Cope, Mechanism, Scenario

OTHER_UNITS = {"signal": {"mean": 1000, "variance": 400}, "types": {"low": 5, "high": 80}}


@pytest.mark.parametrize("row", REFERENCE["regrets"])
def test_regret_matches_the_reference(row):
    result = Scenario(**row["scenario"]).audit()
    assert result.regret.mean == pytest.approx(row["mean_regret"], rel=0.02, abs=2e-5)
    assert result.verdict == ("manipulable" if row["mean_regret"] else "no-gain-found")
    if "truthful_payoff" in row:
        assert result.payoff == pytest.approx(row["truthful_payoff"], rel=0.02, abs=2e-5)


@pytest.mark.parametrize("row", REFERENCE["outcomes"])
def test_outcomes_match_the_reference(row):
    result = Scenario(**row["scenario"]).evaluate()
    for name in row.keys() - {"scenario"}:
        assert result[name] == pytest.approx(row[name], rel=2e-3, abs=1e-3)


def test_standard_errors_describe_the_spread_over_seeds():
    tables = [Scenario(seed=s, evaluation={"trials": 2000}).evaluate().table for s in range(30)]
    means, errors = np.array([table.loc["principal_payoff"] for table in tables]).T
    assert means.std(ddof=1) == pytest.approx(np.sqrt(np.mean(errors**2)), rel=0.4)


def test_the_bell_curve_exploit_is_described():
    deviation = Scenario("bell-curve").audit().best_deviation
    assert deviation.bid < 0.05 < deviation.type
    assert deviation.effort < deviation.requested_effort / 2
    assert "if it underbids (0.0" in deviation.description
    assert "no work" in deviation.description
    assert "e+0" not in deviation.description


@pytest.mark.parametrize("cost", ["linear", "quadratic"])
@pytest.mark.parametrize("types", [BELL, BIMODAL])
def test_ironing_leaves_no_gain(cost, types):
    ironed = Scenario(mechanism="cope-ironed", cost=cost, types=types)
    assert ironed.audit().verdict == "no-gain-found"


def test_ironing_costs_the_principal_little():
    # By quadrature, −0.86111 without ironing if nobody deviated, and −0.86119 with it.
    payoff = Scenario("bell-curve", mechanism="cope-ironed").evaluate()["principal_payoff"]
    assert payoff == pytest.approx(-0.86119, abs=2e-4)


@pytest.mark.parametrize(
    "settings",
    [
        OTHER_UNITS,
        {"signal": {"variance": 1e-4}, "types": {"high": 1e-12}},
        {"signal": {"name": "poisson"}},
        slow({"signal": {"loss": "absolute"}, "types": {"name": "exponential"}}),
        slow({"cost": {"name": "power", "exponent": 3}}),
        slow({"agents": 1}),
    ],
)
def test_verdicts_hold_in_other_settings(settings):
    assert Scenario(**settings).audit().verdict == "no-gain-found"
    assert Scenario(mechanism="face-value", **settings).audit().verdict == "manipulable"


@pytest.mark.slow
def test_a_small_flaw_is_found():
    class Stingy(Cope):
        def contracts(self, bids):
            effort, fee, penalty, bonus = super().contracts(bids)
            return Contracts(effort, 0.95 * fee, penalty, bonus)

    assert Scenario(mechanism=Stingy).audit().verdict == "manipulable"


def test_first_price_regret_by_hand():
    # Against one truthful rival, max (b − θ)(1 − b) = (1 − θ)²/4, whose mean is 1/12.
    regret = Scenario("first-price", agents=2).audit().regret
    assert (regret.mean, regret.max) == pytest.approx((1 / 12, 1 / 4), rel=0.02)
    assert Scenario("second-price").audit().verdict == "no-gain-found"


class Posted(Mechanism):
    """Everyone is asked for effort 1 and paid 0.9 − (x − r)²."""

    takes_bids = False

    def contracts(self, bids):
        one = bids * 0 + 1
        return Contracts(one, 0.4 * one, one, 0.5 * one)


@pytest.mark.parametrize(
    ("settings", "felt", "in_money"),
    [
        ({"limited_liability": True}, lambda paid: max(paid, 0), lambda mean: mean),
        ({"risk_aversion": 0.2}, lambda paid: np.exp(-0.2 * paid), lambda mean: -5 * np.log(mean)),
    ],
)
def test_regret_is_the_sure_amount_of_the_floored_payment(settings, felt, in_money):
    def value(effort, theta):
        def weighted(z):
            return np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi) * felt(0.9 - z**2 / (1 + effort))

        return in_money(2 * integrate.quad(weighted, 0, 9)[0]) - theta * effort

    table = Scenario(mechanism=Posted, cost="linear", **settings).audit().by_type
    for row in table[table["type"] > 0.02][::8].itertuples():
        best = optimize.minimize_scalar(lambda q, t=row.type: -value(q, t), bounds=(0, 20))
        expected = max(-best.fun, 0) - value(1, row.type)
        assert row.regret == pytest.approx(expected, abs=1e-3)


@pytest.mark.slow
def test_a_payment_that_rewards_slanted_reports_is_caught():
    class Biased(Cope):
        def payment(self, contracts, reports, truth):
            return super().payment(contracts, reports - 0.5, truth)

    result = Scenario(mechanism=Biased).audit()
    assert result.verdict == "manipulable"
    assert "shifts its report by +" in result.best_deviation.description


def test_the_stake_survives_a_ruined_market():
    # Against rivals who bid 0 a truthful agent never wins. Among truthful ones the winner is paid
    # the second lowest of three types, 1/2, so each agent's stake is 1/6.
    crowd = [{"agent": {"name": "shader", "factor": 0}}]
    summary = Scenario("second-price", population=crowd, audit={"effort": 0.1}).run().summary
    assert summary["tolerance"] == pytest.approx(1e-3 / 6, rel=0.02)


def test_an_evaluation_says_what_it_assumes(cli):
    assert "assumes truthful bids" in cli("evaluate", "first-price").out
    assert "bids" not in Scenario("homogeneous").evaluate().to_dict()["assumes"]
