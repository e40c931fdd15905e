"""Predictions from crowds whose workers differ, against the median and against the best weights."""

import numpy as np
import pandas as pd
import pytest
from support import rms, slow

from cope_abm import Scenario, calibrate

WORKERS, PER_QUESTION = 24, 8


def crowd(kind, questions=120, seed=0):
    """Three teams of eight take the questions in turn. `sd` is each worker's own noise."""
    rng = np.random.default_rng(seed)
    question = np.repeat(np.arange(questions), PER_QUESTION)
    worker = question % 3 * PER_QUESTION + np.tile(range(PER_QUESTION), questions)
    truth, sd = rng.normal(50, 12, questions)[question], np.full(len(worker), 5.0)
    if kind == "uneven":
        sd = np.geomspace(1.5, 16, PER_QUESTION)[worker % PER_QUESTION]
    noise = rng.standard_t(1.5, len(sd)) / 2 if kind == "typos" else rng.normal(size=len(sd))
    report = truth + sd * noise
    if kind == "guessers":
        report = np.where(worker % PER_QUESTION < 3, rng.uniform(20, 80, len(sd)), truth + noise)
    if kind == "knowers":
        report = np.where(rng.random(len(sd)) < 0.7, truth + noise / 10, report + 10)
    rows = {"question": question, "agent": [f"w{n}" for n in worker], "truth": truth, "sd": sd}
    return pd.DataFrame(rows).assign(report=report)


def settled(rows, known=0.5):
    """Under contracts that ask all for about the same noise of 5, with a share of the truths."""
    signal, types = {"mean": 50, "variance": 144}, {"low": 12.5, "high": 112.5}
    scenario = Scenario(mechanism={"name": "contest", "effort": 0.04}, signal=signal, types=types)
    awards = scenario.contracts(rows[["agent"]].drop_duplicates(), raw=True, audit=False)
    shown = rows["truth"].where(rows["question"] < known * rows["question"].nunique())
    result = scenario.settle(awards, rows.assign(truth=shown), pay=False, audit=False)
    table = result.predictions.assign(real=rows.groupby("question")["truth"].first().to_numpy())
    return result, table[table["truth"].isna()]


def best_error(rows):
    """Of the Bayes estimate by one who knows each worker's noise."""
    return (1 / 144 + (rows["sd"] ** -2).groupby(rows["question"]).sum()).mean() ** -0.5


def test_calibrate_comes_near_the_best_weights():
    rows = crowd("uneven")
    found = calibrate(rows).summary
    assert found["rms_error"] < 1.2 * best_error(rows) < 0.8 * found["median_rms_error"]


@pytest.mark.parametrize("known", [0, 0.5])
def test_so_does_settle_with_or_without_truths(known):
    rows = crowd("uneven", 240)
    result, hidden = settled(rows, known)
    assert "records" in result.aggregate
    assert rms(hidden["prediction"] - hidden["real"]) < 1.2 * best_error(rows)


def test_workers_who_do_as_asked_keep_the_weights_of_their_contracts():
    result, _ = settled(crowd("equal"))
    assert (result.aggregate, result.basis) == ("the Bayes estimate", "if all played truthfully")


@pytest.mark.parametrize("kind", ["equal", "uneven", "typos", "guessers", "knowers"])
@pytest.mark.parametrize("seeds", [1, slow(8)])
def test_never_clearly_worse_than_the_median_and_the_intervals_hold(kind, seeds):
    fits, jobs = [], []
    for seed in range(seeds):
        rows = crowd(kind, seed=seed)
        fits.append(calibrate(rows).table.eval("real = truth"))
        jobs.append(settled(rows)[1])
    for table in map(pd.concat, (fits, jobs)):
        ours, median = (rms(table[name] - table["real"]) for name in ("prediction", "median"))
        assert ours < 1.1 * median
        assert table.eval("low <= real <= high").mean() > 0.95 - 3 * (0.1 / len(table)) ** 0.5


def test_a_truth_has_no_say_in_the_prediction_for_its_own_question():
    rows = crowd("uneven")
    moved = rows.assign(truth=rows["truth"] + 3 * (rows["question"] == 7))
    before, after = (settled(one)[0].predictions["prediction"][7] for one in (rows, moved))
    assert after == pytest.approx(before, abs=0.03)


def test_constant_and_copied_answers_are_named_and_get_no_weight():
    rows = crowd("equal").round({"report": 0})
    team = rows[rows["agent"] == "w1"]
    slipped = team["report"] + (np.arange(len(team)) == 3)
    cheats = [team.assign(agent=f"x{n}") for n in range(3)]
    cheats += [team.assign(agent="y", report=slipped), team.assign(agent="z", report=50)]
    more = pd.concat([rows, *cheats], ignore_index=True)
    for run, part in [(calibrate, "table"), (lambda one: settled(one)[0], "predictions")]:
        clean, result = run(rows), run(more)
        found, expected = (getattr(one, part)["prediction"].tolist() for one in (result, clean))
        assert found == pytest.approx(expected, rel=1e-3)
        for name in ("'x0' (like 'w1')", "'x2' (like 'w1')", "'y' (like 'w1')", "weight: 'z'"):
            assert name in " ".join(result.warnings)
        assert "weight" not in " ".join(clean.warnings)


def test_workers_who_agree_because_they_are_right_are_no_copies():
    rows = crowd("equal").round({"truth": 0})
    rows["report"] = rows["report"].mask(rows["agent"].isin(["w0", "w1", "w2"]), rows["truth"])
    assert "weight" not in " ".join(calibrate(rows).warnings)
