"""Payments, intervals and bonus lists against values worked out by hand."""

import math
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from cope_abm import Cope, InputError, Scenario
from cope_abm.economy import Gaussian, Poisson
from cope_abm.live.aggregates import forecast
from cope_abm.live.bonuses import bonus_list
from cope_abm.live.pooling import Answers
from cope_abm.live.scale import Scale

NAMES = ["a", "b", "c"]
ANY_TERMS = "--accept", "contracts", "--no-audit"


def frame(column, values):
    names = NAMES if len(values) == len(NAMES) else [f"w{i}" for i in range(len(values))]
    return pd.DataFrame({"agent": names, column: values})


def play(scenario, reports, truth=None, *, bids=None, **options):
    """The contracts' table and the settlement of one round."""
    offers = frame("bid", bids) if bids else frame("report", reports)[["agent"]]
    awards = scenario.contracts(offers, audit=False)
    return awards.table, scenario.settle(
        awards, frame("report", reports), truth, audit=False, **options
    )


def paid(result):
    return result.payments["payment"].tolist()


def test_a_contest_needs_no_bids_and_pays_the_closest_who_accepted():
    table, result = play(Scenario("contest"), [0.1, 0.5, 0.9], 0.6)
    assert (list(table), paid(result)) == (
        ["agent", "effort", "fee", "penalty", "bonus", "promise"],
        [0, 1, 0],
    )
    assert result.warnings == ()
    assert paid(play(Scenario("contest"), [0.1, 0.5, 0.9], 0.6, declined="b")[1]) == [0, 0, 1]
    assert paid(play(Scenario("contest"), [0.3, 0.5, 0.9], 0.4)[1]) == [0.5, 0.5, 0]


def test_a_wager_pays_by_the_others_loss():
    result = play(Scenario("relative-score"), [0, 1, 2], 0, raw=False)[1]
    assert paid(result) == pytest.approx([0.2 + 0.5625 * lead for lead in (2.5, 1, -3.5)])


def test_a_round_whose_truth_never_came_out():
    agreement = play(Scenario("output-agreement"), [0, 1, 2], unverified=True, raw=False)[1]
    assert paid(agreement) == pytest.approx([0.5 - 0.5625 * gap**2 for gap in (1.5, 0, 1.5)])
    checks, bids = Scenario("cope-spot-check"), [0.2, 0.3, 0.4]
    table, result = play(checks, [0, 1, 2], bids=bids, unverified=True, raw=False)
    assert paid(result) == pytest.approx(list(table["fee"] + table["bonus"]))
    due = table["fee"] + table["bonus"] - 10 * table["penalty"] * [0, 1, 4]
    assert paid(play(checks, [0, 1, 2], 0.0, bids=bids, raw=False)[1]) == pytest.approx(list(due))
    assert play(checks, [0, 1, 2], bids=bids)[1].payments is None
    with pytest.raises(InputError, match="cannot go with --truth"):
        play(checks, [0, 1, 2], 1, bids=bids, unverified=True)
    with pytest.raises(InputError, match="`verification` below 1"):
        play(Scenario(), [0, 1, 2], bids=bids, unverified=True)


def test_only_a_hired_decliner_pays_the_fee():
    scenario = Scenario(cost="linear", decline_fee=0.03)
    result = play(scenario, [None] * 3, 0.0, bids=[0.1, 0.3, 0.4], declined=["a", "b"])[1]
    assert paid(result) == [-0.03, 0, 0]
    assert result.interval == pytest.approx(stats.norm.interval(0.95))


class Raffle(Cope):
    def payment(self, contracts, reports, truth):
        return torch.rand_like(reports)


def test_lots_come_from_the_seed():
    rounds = [
        play(Scenario(mechanism=Raffle, seed=seed), [0, 0, 0], 0, bids=[0.2, 0.3, 0.4])[1]
        for seed in (1, 1, 2)
    ]
    assert paid(rounds[0]) == paid(rounds[1]) != paid(rounds[2])
    assert any("new and secret" in warning for warning in rounds[0].warnings)


def test_raw_reports_with_shared_error_and_a_value():
    signal = {"mean": 50, "variance": 100, "shared_variance": 9}
    scenario = Scenario("accuracy-bonus", signal=signal, value=3, **{"mechanism.base": 0.1})
    seen = np.array([58.0, 61, 55])
    table, result = play(scenario, seen, 57, bids=[0.2, 0.5, 0.9], raw=True)
    effort = table["effort"].to_numpy()
    precision = 0.01 + effort.sum()
    mean = (0.01 * 50 + effort @ seen) / precision
    shrunk = (0.01 * 50 + effort * seen) / (0.01 + effort)
    due = 0.1 + table["bonus"] * np.exp(-table["penalty"] * (57 - shrunk) ** 2)
    assert result.prediction == pytest.approx(mean)
    assert result.interval == pytest.approx(
        stats.norm.interval(0.95, mean, (1 / precision + 9) ** 0.5)
    )
    assert paid(result) == pytest.approx(list(due))
    assert (
        pytest.approx(np.array([seen, shrunk]))
        == result.payments[["report", "scored_as"]].to_numpy().T
    )
    assert result.warnings == ()


def test_value_and_types_scale_the_money_alone():
    bids, reports = [0.2, 0.3, 0.4], [0.1, 0.4, 0.2]
    plain = play(Scenario(), reports, 0.3, bids=bids)[1]
    dear = Scenario(value=100, types={"high": 100})
    scaled = play(dear, reports, 0.3, bids=[100 * bid for bid in bids])[1]
    assert scaled.interval == pytest.approx(plain.interval)
    assert paid(scaled) == pytest.approx([100 * amount for amount in paid(plain)])


def far_rows(result):
    (warning,) = (text for text in result.warnings if "far outside" in text)
    return list(map(int, re.findall(r"row (\d+)", warning)))


@pytest.mark.parametrize("count", [2, 30])
def test_every_wild_report_is_named(count):
    reports = [0.1, 0.2, *range(500, 500 + count)]
    result = play(Scenario(), reports, bids=[0.5] * len(reports))[1]
    assert far_rows(result) == list(range(2, 2 + count))


@pytest.mark.parametrize("reports", [[100, 500, 1200], [500, 500, 500]])
def test_reports_that_contradict_the_prior_get_no_interval(reports):
    assert play(Scenario(), reports, bids=[0.3] * 3)[1].interval is None


def test_a_raw_report_is_wild_by_the_spread_of_observations():
    scenario = Scenario("contest", **{"mechanism.effort": 1 / 24})  # y has the sd √(1 + 24)
    assert far_rows(play(scenario, [1, 20, 60], raw=True)[1]) == [2]


@pytest.mark.parametrize("raw", [False, True])
def test_negative_counts_get_no_interval(raw):
    result = play(Scenario("poisson"), [-9, -8, -7], bids=[0.2, 0.3, 0.4], raw=raw)[1]
    assert result.interval is None


def test_reports_that_spread_too_far_get_students_interval():
    scenario = Scenario("contest", signal={"mean": 500, "variance": 1e6})
    result = play(scenario, [100, 500, 1200])[1]
    student = stats.t.interval(0.95, 2, 600, stats.sem([100, 500, 1200]))
    assert result.interval == pytest.approx(student, rel=1e-4)
    assert result.spread == pytest.approx(np.std([100, 500, 1200], ddof=1), rel=1e-4)
    assert "spread 556.8 times as widely" in result.warnings[0]


def one_question(signal, efforts, seen, level):
    seats = np.arange(len(seen))
    answers = Answers(
        signal, Scale(), np.array([np.nan]), seats, 0 * seats, seats, efforts, seen, seen
    )
    return forecast(answers, level, agreed=True)


def test_widening_keeps_the_coverage_and_spares_truthful_rounds():
    rng, signal, efforts = np.random.default_rng(0), Gaussian(3, 4, 0.2), np.linspace(1, 3, 8)

    def rounds(noise):
        for x in rng.normal(3, 2, 300):
            found = one_question(signal, efforts, rng.normal(x, noise / efforts**0.5), 0.9)
            low, high = found.table.loc[0, ["low", "high"]]
            yield low <= rng.normal(x, 0.2**0.5) <= high, found.spread is not None

    for noise, alarms in [(1, 0), (6, 1)]:
        held, widened = np.mean(list(rounds(noise)), 0)
        assert held == pytest.approx(0.9, abs=3 * math.sqrt(0.09 / 300))
        assert widened == pytest.approx(alarms, abs=0.01)


def test_a_single_count_on_a_small_exposure_is_no_alarm():
    efforts = np.array([0.01, 1, 1])
    assert one_question(Poisson(), efforts, [1, 2, 2] / efforts, 0.95).spread is None
    assert one_question(Poisson(), efforts, [6, 2, 2] / efforts, 0.95).spread > 5


def files(names, fees):
    table = pd.DataFrame({"agent": names, "bid": 0.5, "effort": 1, "fee": fees})
    table.assign(penalty=0, bonus=0).to_csv("contracts.csv", index=False)
    table[["agent"]].assign(report=0).to_csv("reports.csv", index=False)
    return "settle", "cope", "contracts.csv", "reports.csv", "--truth", 0, *ANY_TERMS


def test_the_bonus_list_has_plain_ids_and_whole_cents(cli):
    command = files(["007", "5e9088a8", "1e5", "Zoë"], [1.005, 0.004, 2.674999, 12])
    result = cli(*command, "--bonus-list", "pay.csv")
    assert Path("pay.csv").read_text("utf-8") == "007,1.01\n1e5,2.67\nZoë,12.00\n"
    assert "3 bonuses, total 15.68" in result.out
    assert "exists" in cli(*command, "--bonus-list", "pay.csv").err
    assert "no folder" in cli(*command, "--bonus-list", "nowhere/pay.csv").err


@pytest.mark.parametrize(
    ("name", "fee", "message"),
    [
        ("b", -0.001, "cannot be negative, but these payments are: 'b' (-0.001)"),
        ("=b", 1, "formulas"),
    ],
)
def test_a_refused_bonus_list_leaves_no_file(cli, name, fee, message):
    result = cli(*files(["a", name], [1, fee]), "--bonus-list", "pay.csv", "--out", "all.csv")
    assert (result.code, message in result.err) == (2, True)
    assert sorted(file.name for file in Path().iterdir()) == ["contracts.csv", "reports.csv"]


def test_payments_that_cents_cannot_carry_draw_a_warning(cli):
    found = cli(*files(["a", "b"], [0.004, 0.012]), "--bonus-list", "pay.csv", "--json").json
    assert found["bonus_list"] == {"file": "pay.csv", "count": 1, "total": 0.01}
    assert "Rounding to cents" in found["warnings"][-1]


@settings(max_examples=50)
@given(st.integers(5, 10**9))
def test_a_bonus_is_the_nearest_cent(thousandths):
    amount = bonus_list(frame("payment", [thousandths / 1000]), "GBP")["amount"][0]
    assert round(100 * amount) == (thousandths + 5) // 10
