"""Calibration on simulated histories, whose parameters are known."""

import json
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import optimize
from support import in_turn

from cope_abm import InputError, Scenario, calibrate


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
    rows.loc[rows["question"] == 7, "truth"] += 15
    second = calibrate(rows[::-1]).table.set_index("question")
    assert second.loc["7", "prediction"] == first.loc["7", "prediction"]
    assert (second["high"] != first["high"]).sum() == 18  # the other two share its fold


@pytest.mark.parametrize(
    ("rows", "warning"),
    [
        (
            history(200).eval("report = report + 4"),
            r"biased: on average they lie [34]\.\d+ above",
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
        (history(20).assign(agent="w"), {}, r"duplicate answer: row 1 \(w\)"),
        (history(20).assign(report=list(range(6)) * 20), {}, "not constant, copied or wild"),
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
    result = calibrate(history(100), pay=0.2, cost=cost, questions=1)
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


@pytest.mark.draws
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


def fitted(result):
    found = result.summary
    return [found["rms_error"], found["mean_payment"], found["price"], *found["signal"].values()]


@pytest.mark.parametrize(("typo", "agents"), in_turn([9292, -450, 5e13, -999], [2, 3, 8]))
def test_one_typo_moves_neither_the_price_nor_the_prediction(typo, agents):
    rows = history(60, agents)
    clean = calibrate(rows.drop(17), questions=5)
    rows.loc[17, "report"] = typo
    result = calibrate(rows, questions=5)
    assert fitted(result) == pytest.approx(fitted(clean))
    assert f"row 17 ({typo:.0f}" in " ".join(result.warnings)
    assert result.summary["plain_mean_rms_error"] > 1.2 * clean.summary["plain_mean_rms_error"]


def test_a_lone_typo_and_a_question_full_of_codes_are_left_out():
    rows = history(60).drop(range(1, 6))
    clean = calibrate(rows.drop([0, 6, 7, 8, 9]), questions=5)
    rows.loc[0, "report"], rows.loc[6:9, "report"] = 7000, -999
    result = calibrate(rows, questions=5)
    assert fitted(result)[1:] == pytest.approx(fitted(clean)[1:])
    assert "row 9 (-999)" in result.warnings[0]
    assert calibrate(rows, missing=-999).summary["wild"] == 1


def test_a_mistyped_truth_is_left_out_of_the_fit_but_counts_in_the_check():
    rows = history(60)
    clean = calibrate(rows[rows["question"] != 7], questions=60)
    rows.loc[rows["question"] == 7, "truth"] = 5050
    result = calibrate(rows)
    assert fitted(result)[1:] == pytest.approx(fitted(clean)[1:])
    assert result.summary["rms_error"] == pytest.approx(5000 / 60**0.5, rel=0.01)
    assert "very far from their answers: '7'" in result.warnings[0]


@pytest.mark.parametrize(("offset", "slope"), [(-20, 1), (5, 0.6), (300, 3)])
def test_a_common_bias_and_slope_are_found_and_stored(offset, slope):
    rows = history()
    result = calibrate(rows.assign(report=offset + slope * rows["report"]))
    assert_recovered(result)
    stored = Scenario(result.scenario_file).settings["answers"]
    assert stored["slope"] == pytest.approx(slope, rel=0.06)
    assert stored["offset"] + 50 * stored["slope"] == pytest.approx(offset + 50 * slope, abs=slope)
    # The least possible: the shared variance, and that of x after six answers.
    assert result.summary["rms_error"] == pytest.approx((9 + 1 / (0.01 + 6 / 64)) ** 0.5, rel=0.08)


def test_skewed_amounts_are_fitted_in_logarithms():
    rows = history(200, unit=0.1)
    rows[["report", "truth"]] = np.exp(rows[["report", "truth"]])
    rows.loc[3, "report"] = 0
    result = calibrate(rows, value=2)
    found = result.summary
    assert found["answers"] == {"scale": "log", "offset": 0, "slope": 1}
    assert found["signal"]["mean"] == pytest.approx(5, abs=0.22)
    assert found["coverage"] == pytest.approx(0.95, abs=0.046)
    assert (result.table["low"] > 0).all()
    assert "row 3 (0" in result.warnings[0]
    assert found["value"] == pytest.approx(2 * np.exp(2 * 5 + 2 * 1.09), rel=0.6)  # 2·E t²


def test_the_report_has_the_mean_and_the_median_beside_ours():
    rows = history(30)
    by_question, found = rows.groupby("question"), calibrate(rows)
    for name, key in [("mean", "plain_mean_rms_error"), ("median", "median_rms_error")]:
        errors = by_question["report"].agg(name) - by_question["truth"].first()
        assert found.summary[key] == pytest.approx((errors**2).mean() ** 0.5)
        assert f"{found.summary[key]:.4g} for the" in found.explanation


def test_class_codes_are_named_as_such():
    rows = history(40)
    rows[["report", "truth"]] = (rows[["report", "truth"]] // 15).clip(1, 4)
    assert all(part in calibrate(rows).warnings[0] for part in ("class codes", "1, 2, 3, 4"))


def test_every_form_of_one_history_gives_one_fit():
    rows = history(24)
    truths = rows.groupby("question")["truth"].first().reset_index()
    wide = rows.pivot(index="agent", columns="question", values="report")
    parts = {"set": rows["question"] // 6, "item": rows["question"] % 6}
    forms = [
        (rows.drop(columns="truth"), {"truths": truths}),
        (rows.drop(columns="agent"), {}),
        (wide.assign(Duration=300), {"truths": truths}),
        (wide.reset_index(drop=True), {"truths": truths}),
        (rows.drop(columns="question").assign(**parts), {"columns": {"question": [*parts]}}),
    ]
    whole = fitted(calibrate(rows, questions=5))[1:]
    for form, options in forms:
        assert fitted(calibrate(form, questions=5, **options))[1:] == pytest.approx(whole)
    for pattern, option in [(None, "--wide"), ("Q*", "--truths")]:
        with pytest.raises(InputError, match=option):
            calibrate(wide.add_prefix("Q"), wide=pattern)
    with pytest.raises(InputError, match="no truth for any question"):
        calibrate(rows, truths=truths.assign(question=truths["question"] + 100))


def test_all_bad_rows_come_in_one_message_with_their_options():
    rows = history(20).astype({"report": object})
    rows.loc[[4, 9, 11], "report"] = ["about 80", "no idea", -999]
    rows = pd.concat([rows, rows.loc[[0, 30]].assign(report=55.0)], ignore_index=True)
    with pytest.raises(InputError) as refusal:
        calibrate(rows)
    parts = "row 120 (w0), row 121 (w0)", "--repeats", "row 4 (about 80), row 9 (no idea)"
    for part in (*parts, "--skip-text"):
        assert part in str(refusal.value)
    options = {"skip_text": True, "missing": -999}
    for keep, dropped in [("first", [120, 121]), ("last", [0, 30])]:
        clean = calibrate(rows.drop([4, 9, 11, *dropped]))
        assert fitted(calibrate(rows, repeats=keep, **options)) == pytest.approx(fitted(clean))


@pytest.mark.slow
@pytest.mark.parametrize("cost", ["quadratic", "linear"])
@pytest.mark.parametrize("shared", [0, 3])
def test_a_batch_buys_the_same_effort_for_less(cost, shared):
    rows, quote = history(100, shared=shared), pd.DataFrame({"agent": ["a"], "bid": [0.2]})
    one, many = (calibrate(rows, pay=0.2, cost=cost, questions=count) for count in (1, 20))
    typical = many.summary["typical_effort"]
    awards = Scenario(many.scenario_file).contracts(quote, quoted_for=typical, audit=False)
    assert awards.table["effort"][0] == pytest.approx(typical, rel=1e-3)
    assert awards.budget.expected_total == pytest.approx(20 * many.summary["mean_payment"], 1e-3)
    assert many.summary["mean_payment"] < 0.55 * one.summary["mean_payment"]


def test_several_typos_in_a_small_history():
    rows = history(12, agents=2)
    clean = calibrate(rows.drop([0, 7, 12]), questions=5)
    rows.loc[[0, 7, 12], "report"] *= 10
    result = calibrate(rows, questions=5)
    assert fitted(result)[1:] == pytest.approx(fitted(clean)[1:])
    assert result.summary["wild"] == 3


def test_mixed_scales_are_fitted_in_logarithms_or_refused():
    rows = history(60)
    rows[["report", "truth"]] = rows[["report", "truth"]].mul(
        1000 ** (rows["question"] % 2), axis=0
    )
    table = calibrate(rows).table
    for _, half in table.groupby(table["truth"] > 1000):
        assert half.eval("low < truth < high").mean() > 0.85
        assert half.eval("(high - low) / truth").median() < 0.6
    rows.loc[rows["question"] == 3, ["report", "truth"]] *= -1
    with pytest.raises(InputError, match="mixed scales"):
        calibrate(rows)


@pytest.mark.parametrize("certain", [1, 100])
def test_probabilities_of_events_are_refused(certain):
    rows = history(40)
    rows = rows.assign(report=certain * rows["report"] / 100, truth=certain * (rows["truth"] > 50))
    with pytest.raises(InputError, match="probabilities of events"):
        calibrate(rows)


@pytest.mark.parametrize("suggested", [True, False])
def test_the_next_steps_lead_to_a_job_that_is_paid_its_due(cli, suggested):
    """The job is like the history: raw answers, 30 from each worker, of which 20 have a truth."""
    rows = history(30).pipe(lambda all: all.assign(truth=all["truth"].where(all["question"] < 20)))
    rows.to_csv("job.csv", index=False)
    pd.DataFrame({"agent": rows["agent"].unique(), "bid": 1.0}).to_csv("bids.csv", index=False)
    found = cli("calibrate", "job.csv", "--out", "tuned", "--json").json
    words = shlex.split(found["next_steps"][1])[1:]
    words = [word for word in words if suggested or word not in ("--raw", "--terms")]
    Path("contracts.csv").write_text(cli(*words, "--no-audit").out)
    result = cli(
        "settle", "tuned/scenario.toml", "contracts.csv", "job.csv", "--no-audit", "--json"
    )

    terms, signal = pd.read_csv("contracts.csv").iloc[0], found["signal"]
    seen = (rows["report"] - found["answers"]["offset"]) / found["answers"]["slope"]
    weight = terms["effort"] / (terms["effort"] + 1 / signal["variance"])
    errors = (signal["mean"] + weight * (seen - signal["mean"]) - rows["truth"]) ** 2
    due = 30 * terms["bonus"] * np.exp(-terms["penalty"] * errors.groupby(rows["agent"]).mean())
    assert [row["payment"] for row in result.json["payments"]] == pytest.approx(list(due))
