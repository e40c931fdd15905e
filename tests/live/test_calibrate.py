"""Calibration on simulated histories, whose parameters are known."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

from cope_abm import InputError, Scenario, calibrate
from cope_abm.live import calibrate as calibration


@pytest.fixture(autouse=True)
def no_report(request, monkeypatch):
    """Drawing the report takes most of the time, and one test is enough for it."""
    if "cli" not in request.fixturenames:
        monkeypatch.setattr(calibration, "write_page", lambda *_: None)


def history(questions=600, agents=6, noise=None, shared=3.0, unit=1.0):
    """x ~ N(50, 10²), a truth ~ N(x, shared²) and raw reports ~ N(x, 8²), all times `unit`."""
    rng = np.random.default_rng(0)
    x = rng.normal(50, 10, questions)
    errors = (
        rng.normal(size=(questions, agents)) if noise is None else noise(rng, (questions, agents))
    )
    return pd.DataFrame(
        {
            "question": np.repeat(np.arange(questions), agents),
            "agent": np.tile([f"w{i}" for i in range(agents)], questions),
            "report": unit * (x[:, None] + 8 * errors).ravel(),
            "truth": unit * np.repeat(rng.normal(x, shared), agents),
        }
    )


def assert_recovered(result, unit=1.0):
    """Each tolerance is about three standard errors."""
    signal = result.summary["signal"]
    assert signal["mean"] / unit == pytest.approx(50, abs=1.3)
    assert signal["variance"] / unit**2 == pytest.approx(100, rel=0.2)
    assert signal["shared_variance"] / unit**2 == pytest.approx(9, abs=4)
    assert result.summary["typical_effort"] * unit**2 == pytest.approx(1 / 64, rel=0.1)
    assert result.summary["coverage"] == pytest.approx(0.95, abs=0.027)


@pytest.mark.parametrize("unit", [1, 1e-4, 1e4])
def test_the_fit_recovers_the_crowd_in_any_units(unit):
    result = calibrate(history(unit=unit))
    assert_recovered(result, unit)
    assert result.warnings == ()
    assert result.summary["rms_error"] < result.summary["plain_mean_rms_error"]
    assert result.summary["coverage_without_shared_variance"] < 0.9
    assert (
        Scenario(result.scenario_file).settings["signal"].items()
        >= result.summary["signal"].items()
    )


def test_bayes_estimates_and_questions_of_unequal_size():
    rows = history().sample(frac=0.7, random_state=0)
    rows["report"] = 50 + (rows["report"] - 50) * 100 / 164
    assert_recovered(calibrate(rows, raw=False))
    assert any("--bayes" in warning for warning in calibrate(rows).warnings)


def test_no_shared_error_is_found_where_there_is_none():
    assert calibrate(history(shared=0)).summary["signal"]["shared_variance"] < 2


def test_a_prediction_never_saw_its_own_truth_nor_the_order_of_rows():
    rows = history(20)
    first = calibrate(rows).table.set_index("question")
    rows.loc[rows["question"] == 7, "truth"] += 100
    second = calibrate(rows[::-1]).table.set_index("question")
    assert second.loc["7", "prediction"] == first.loc["7", "prediction"]
    assert second["high"].mean() > first["high"].mean() + 10


@pytest.mark.parametrize(
    ("rows", "warning"),
    [
        (
            history(200).eval("report = report + 4"),
            r"biased: on average they lie [34]\.\d+ .* above",
        ),
        (history(200).eval("report = 50 + 2 * (report - 50)"), "overstates"),
        (history(200, noise=lambda rng, shape: rng.standard_t(3, shape)), "heavy tails"),
        (history(200).eval("report = -report"), "no better than the prior mean"),
        (history(12), "only a rough fit"),
    ],
)
def test_a_history_that_the_model_does_not_describe_draws_a_warning(rows, warning):
    assert pd.Series(calibrate(rows).warnings).str.contains(warning).any()


def test_gaps_are_counted_and_a_truth_may_be_written_once():
    rows = history(20)
    rows.loc[(rows["agent"] != "w0") | (rows["question"] == 3), "truth"] = None
    rows.loc[1, "report"] = None
    result = calibrate(rows)
    assert [result.summary[key] for key in ("questions", "reports", "left_out")] == [19, 113, 7]
    assert "no report are left out (1)" in result.warnings[0]
    assert "no truth are left out (6)" in result.warnings[1]


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        (history(9), {}, "too few questions: 9"),
        (history(20).assign(truth=None), {}, "too few questions: 0"),
        (history(20).assign(truth=1), {}, "the same truth"),
        (history(20, agents=1), {}, "reports that differ"),
        (history(20).eval("truth = report"), {}, "row 1: question '0' has the truth"),
        (history(20).assign(agent="w"), {}, "row 1: duplicate report of 'w' on question '0'"),
        (history(20), {"pay": 0}, "pay must be above 0"),
        (history(20), {"cost": "cubic"}, "'linear' or 'quadratic'"),
    ],
)
def test_an_unusable_history_is_refused_before_anything_is_written(rows, options, message):
    with pytest.raises(InputError, match=message):
        calibrate(rows, "out", **options)
    assert not Path("out").exists()


@pytest.mark.parametrize(("cost", "power"), [("quadratic", 2), ("linear", 1)])
def test_the_scenario_buys_the_typical_effort_and_finds_it_best(cost, power):
    result = calibrate(history(100), pay=0.2, cost=cost)
    found, scenario = result.summary, Scenario(result.scenario_file)
    typical = found["typical_effort"]
    quote = pd.DataFrame({"agent": ["a"], "bid": [0.2]})
    contract = scenario.contracts(quote, quoted_for=typical, audit=False).table.iloc[0]
    assert contract["effort"] == pytest.approx(typical, rel=1e-4)
    assert contract["bonus"] / 2 == pytest.approx(found["mean_payment"], rel=1e-4)  # S/√(1 + k)

    tau, shared = 1 / found["signal"]["variance"], found["signal"]["shared_variance"]

    def outlay(share):
        """The principal's loss and payments if six agents of the typical type exert this share."""
        q, marginal = share * typical, 0.2 * power * share ** (power - 1) / typical
        payment = marginal * (1 / (tau + q) + shared) * (tau + q) ** 2 / (3 / 8)
        return found["value"] * (1 / (tau + 6 * q) + shared) + 6 * payment

    assert optimize.minimize_scalar(outlay, bounds=(0.1, 10)).x == pytest.approx(1, abs=1e-3)


def test_the_command_fills_its_folder_once(cli):
    history(60).rename(columns={"agent": "worker"}).to_csv("past.csv", index=False)
    command = ["calibrate", "past.csv", "--column", "agent=worker", "--value", 2, "--out", "fit"]
    found = cli(*command, "--json").json
    assert json.loads(Path("fit/calibration.json").read_text()).items() > found.items()
    assert Scenario("fit/scenario.toml").settings["value"] == 2
    checked = pd.read_csv("fit/questions.csv")
    assert found["coverage"] == checked.eval("low <= truth <= high").mean()
    assert "--column agent=worker" in Path("fit/report.html").read_text("utf-8")
    assert Path("fit/calibration.png").stat().st_size > 10_000
    assert "not empty" in cli(*command).err
