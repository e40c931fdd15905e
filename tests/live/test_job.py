"""Whole jobs of many questions, against payments and predictions worked out with pandas."""

import io
import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from batch_rules import Following, Quota
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from cope_abm import InputError, Scenario

MEAN, VARIANCE, SHARED = 40, 144, 6
AGES = {
    "signal": {"mean": MEAN, "variance": VARIANCE, "shared_variance": SHARED},
    "types": {"low": 12.5, "high": 112.5},
    "value": 0.5,
}
NAMES = [f"w{number}" for number in range(6)]
BIDS = pd.DataFrame({"agent": NAMES, "bid": np.linspace(30, 90, 6)})


def ages(**keys):
    return Scenario(**{"mechanism": "accuracy-bonus", "questions": 4, **AGES, **keys})


def award(scenario, **options):
    return scenario.contracts(BIDS, **{"raw": True, "audit": False, **options})


def export(awards, questions=8, each=4):
    """Each worker observes a run of the questions, with the effort that it was asked for."""
    rng = np.random.default_rng(0)
    x = rng.normal(MEAN, VARIANCE**0.5, questions)
    truth = rng.normal(x, SHARED**0.5)
    rows = [
        (name, f"q{j}", rng.normal(x[j], effort**-0.5), truth[j])
        for seat, (name, effort) in enumerate(awards.table[["agent", "effort"]].to_numpy())
        for j in (seat * 2 + np.arange(each)) % questions
    ]
    return pd.DataFrame(rows, columns=["agent", "question", "report", "truth"])


def scored(awards, rows):
    """The rows with their contract's terms and squared error. A gap counts as the prior mean."""
    rows = rows.merge(awards.table, on="agent")
    weight = rows["effort"] / (rows["effort"] + 1 / VARIANCE)
    estimate = MEAN + weight * (rows["report"].fillna(MEAN) - MEAN)
    return rows.assign(estimate=estimate, error=(estimate - rows["truth"]) ** 2)


def bonuses(awards, rows, count=4):
    each = scored(awards, rows).groupby("agent")[["bonus", "penalty", "error"]].mean()
    return list(count * each["bonus"] * np.exp(-each["penalty"] * each["error"]))


def settle(scenario, awards, rows, **options):
    return scenario.settle(awards, rows, audit=False, **options)


def accepted(kinds, scenario, awards, rows, **options):
    """The job must stop for these kinds of doubt, and is then paid as it stands."""
    with pytest.raises(InputError) as stop:
        settle(scenario, awards, rows, **options)
    assert re.findall(r"--accept (\w+)", str(stop.value)) == kinds.split()
    return settle(scenario, awards, rows, accept=kinds.split(), **options)


def paid(result):
    return result.payments["payment"].tolist()


@pytest.fixture(scope="module")
def job():
    scenario = ages()
    awards = award(scenario, terms=True, currency="$")
    return scenario, awards, export(awards)


def test_a_prediction_for_each_question_and_one_payment_for_each_worker(job):
    _, awards, rows = job
    result = settle(*job)
    assert paid(result) == pytest.approx(bonuses(awards, rows))
    sums = scored(awards, rows).eval("news = effort * report").groupby("question")
    precision = 1 / VARIANCE + sums["effort"].sum()
    mean = (MEAN / VARIANCE + sums["news"].sum()) / precision
    low, high = stats.norm.interval(0.95, mean, (1 / precision + SHARED) ** 0.5)
    found = result.predictions.set_index("question").loc[mean.index, ["prediction", "low", "high"]]
    assert pytest.approx(np.array([mean, low, high])) == found.to_numpy().T
    assert (result.prediction, result.interval, result.warnings) == (None, None, ())


def test_every_form_of_one_export_gives_one_result(job):
    scenario, awards, rows = job
    truths = rows[["question", "truth"]].drop_duplicates()
    wide = rows.pivot(index="agent", columns="question", values="report").assign(Age=30)
    halves = {"set": rows["question"].str[0], "item": rows["question"].str[1]}
    forms = [
        (rows.sample(frac=1, random_state=0), {}),
        (rows.drop(columns="truth"), {"truths": truths}),
        (wide, {"truths": truths}),
        (wide.rename(columns=str.upper), {"truths": truths, "wide": "Q*"}),
        (wide.drop(columns="Age").stack().rename("report").reset_index(), {"truths": truths}),
        (rows.drop(columns="question").assign(**halves), {"columns": {"question": [*halves]}}),
    ]
    for form, options in forms:
        result = settle(scenario, awards, form, **options)
        assert paid(result) == pytest.approx(bonuses(awards, rows))
        assert len(result.predictions) == 8


def test_questions_with_a_truth_are_scored_and_the_pay_covers_all():
    scenario = ages(questions=2)
    awards = award(scenario, answers=4)
    rows = export(awards)
    known = rows[rows["question"].isin(["q0", "q2", "q4", "q6"])]
    truths = known[["question", "truth"]].drop_duplicates()
    wide = rows.pivot(index="agent", columns="question", values="report")
    with pytest.raises(InputError, match=r"all columns.*--wide"):
        settle(scenario, awards, wide, truths=truths)
    for form, pattern in [(rows.drop(columns="truth"), None), (wide, "q*")]:
        result = settle(scenario, awards, form, truths=truths, wide=pattern)
        assert paid(result) == pytest.approx(bonuses(awards, known))
        assert result.predictions[["low", "truth"]].count().tolist() == [8, 4]


def test_a_worker_with_nothing_to_score_gets_the_pay_that_the_terms_name(job):
    scenario, awards, rows = job
    few = rows.assign(truth=rows["truth"].where(rows.index == 0))
    result = accepted("scored", scenario, awards, few)
    usual = re.search(r"earns \$(\S+) on average", awards.table["terms"][1])[1]
    assert result.bonus_list().set_index("id")["amount"]["w1"] == float(usual)
    assert result.payments["scored"].tolist() == [1, 0, 0, 1, 1, 0]


def test_a_missing_answer_counts_as_the_prior_mean_and_skipping_never_pays(job):
    scenario, awards, rows = job
    blank = rows.assign(report=rows["report"].mask(rows.index == 1))
    result = settle(scenario, awards, blank)
    assert paid(result) == pytest.approx(bonuses(awards, blank))
    assert "count as the prior mean: 'w0'" in result.warnings[0]
    # Without its row the question is unknown, and the prior mean misses by the usual amount.
    usual = blank.assign(
        truth=rows["truth"].mask(rows.index == 1, MEAN + (VARIANCE + SHARED) ** 0.5)
    )
    assert paid(accepted("short", scenario, awards, rows.drop(1))) == pytest.approx(
        bonuses(awards, usual)
    )
    for cell, option in [("no idea", {"skip_text": True}), (-999, {"missing": -999})]:
        odd = blank.astype({"report": object}).fillna(cell)
        assert paid(settle(scenario, awards, odd, **option)) == paid(result)


def test_where_all_get_the_same_questions_an_absent_row_meets_its_own_truth(job):
    scenario, awards, _ = job
    rows = export(awards, questions=4)
    blank = rows.assign(report=rows["report"].mask(rows.index == 5))
    assert paid(accepted("short", scenario, awards, rows.drop(5))) == pytest.approx(
        bonuses(awards, blank)
    )


@pytest.mark.parametrize("typo", [142, -60, 4e9, 9999])
def test_a_wild_answer_leaves_the_prediction_alone_and_is_paid_as_sent(job, typo):
    scenario, awards, rows = job
    wild = rows.assign(report=rows["report"].mask(rows.index == 2, typo))
    result = accepted("wild", scenario, awards, wild)
    without = settle(scenario, awards, rows.drop(2), pay=False)
    ours, theirs = (
        one.predictions.set_index("question")[["prediction", "low"]].sort_index()
        for one in (result, without)
    )
    assert ours.to_numpy() == pytest.approx(theirs.to_numpy())
    assert paid(result) == pytest.approx(bonuses(awards, wild))
    assert f"row 2 ({typo:.0f}" in " ".join(result.warnings)


@pytest.mark.parametrize("reports", [[41, 142, 39, 42], [41, 142, 39], [41, 4141]])
def test_a_typo_on_a_single_question(reports):
    scenario = ages(questions=1)
    rows = BIDS[: len(reports)].assign(report=reports)
    awards = scenario.contracts(rows, raw=True, audit=False)
    effort, sound = awards.table["effort"].drop(1), rows["report"].drop(1)
    mean = (MEAN / VARIANCE + effort @ sound) / (1 / VARIANCE + effort.sum())
    assert settle(scenario, awards, rows).prediction == pytest.approx(mean)


def test_honest_answers_are_not_called_wild_and_their_intervals_hold():
    scenario = ages(questions=1000)
    awards = award(scenario)
    result = settle(scenario, awards, export(awards, questions=1000, each=1000))
    assert result.warnings == ()
    assert result.predictions.eval("low < truth < high").mean() == pytest.approx(0.95, abs=0.021)
    assert sum(paid(result)) == pytest.approx(awards.budget.expected_total, rel=0.09)


def test_contracts_for_one_question_pay_each_answer_as_its_own_call_would():
    for mechanism in ("accuracy-bonus", "cope", "contest"):
        scenario = ages(questions=1, mechanism=mechanism, limited_liability=True)
        awards = award(scenario)
        rows = export(awards, questions=4, each=3)
        calls = [
            paid(settle(scenario, awards, one, missing_declined=True))
            for _, one in rows.groupby("question")
        ]
        whole = settle(scenario, awards, rows, accept=["extra", "total"])
        assert paid(whole) == pytest.approx(np.sum(calls, 0))
    with pytest.raises(InputError, match=r"4 questions.*truth"):
        scenario.settle(awards, rows, 23)


def test_a_fine_is_floored_on_the_whole_batch_and_a_decliner_pays_for_all_of_it():
    scenario = ages(mechanism="cope", limited_liability=True, decline_fee=0.01)
    awards = award(scenario)
    rows = export(awards)
    rows.loc[0, "report"] += 60
    each = scored(awards, rows).eval("due = fee + bonus - penalty * error").groupby("agent")["due"]
    due = each.sum().clip(lower=0).tolist()
    assert paid(accepted("wild", scenario, awards, rows, declined="w5")) == pytest.approx(
        [*due[:5], -0.04]
    )
    assert due[0] == 0 < each.max().iloc[0]


def test_spot_checks_fine_only_where_the_truth_came_out():
    scenario = ages(mechanism="cope-spot-check", verification=0.25)
    awards = award(scenario)
    rows = export(awards).pipe(
        lambda all: all.assign(truth=all["truth"].where(all["question"] < "q2"))
    )
    each = scored(awards, rows).fillna({"error": 0}).eval("due = fee + bonus - 4 * penalty * error")
    assert paid(settle(scenario, awards, rows)) == pytest.approx(
        list(each.groupby("agent")["due"].sum())
    )


@pytest.mark.parametrize("rule", [Quota, Following])
def test_a_users_own_batch_rule(rule):
    scenario = ages(mechanism=rule)
    awards = award(scenario)
    rows = export(awards, questions=4)
    each = scored(awards, rows).groupby("agent")[["error", "estimate"]].mean()
    others = (each["estimate"].sum() - each["estimate"]) / 5 * (rule is Following)
    due = 4 - 2 * each["error"] - 6 * (each["estimate"] - others - 0.3) ** 2
    assert paid(settle(scenario, awards, rows)) == pytest.approx(list(4 * due))
    if rule is Following:
        with pytest.raises(InputError, match="same questions"):
            settle(scenario, awards, export(awards))


@pytest.mark.slow
@settings(max_examples=8)
@given(st.booleans(), st.floats(-3, 3), st.floats(0.3, 3))
def test_a_stored_correction_gives_the_same_game(log, offset, slope):
    """Answers with the stored bias earn what unbiased ones would without it."""
    plain = ages()
    biased = ages(answers={"scale": "log" if log else "plain", "offset": offset, "slope": slope})
    awards = award(biased, raw=(log, offset, slope) == (False, 0, 1))
    rows = export(awards)
    sent = rows.assign(report=offset + slope * rows["report"])
    if log:
        sent[["report", "truth"]] = np.exp(sent[["report", "truth"]].clip(upper=230))
    result, expected = settle(biased, awards, sent), settle(plain, award(plain), rows)
    assert paid(result) == pytest.approx(bonuses(awards, rows))
    low = result.predictions["low"].to_numpy()
    assert (np.log(low) if log else low) == pytest.approx(expected.predictions["low"].to_numpy())


def test_answers_with_no_worker_give_predictions_and_no_pay(job):
    scenario, awards, rows = job
    result = settle(scenario, awards, rows.drop(columns="agent"))
    assert (result.payments, len(result.predictions)) == (None, 8)
    assert "nobody can be paid" in result.warnings[0]
    with pytest.raises(InputError, match="--column agent=WorkerId"):
        settle(scenario, awards, rows.rename(columns={"agent": "WorkerId"}))


def test_more_answers_than_the_contract_covers_are_refused(job):
    scenario, awards, _ = job
    with pytest.raises(InputError, match=r"4 answers.*'w0' \(row 0\)"):
        settle(scenario, awards, export(awards, each=5))


def test_the_command_writes_the_list_and_the_tables(cli, job):
    _, awards, rows = job
    Path("ages.toml").write_text(
        'mechanism = "accuracy-bonus"\nquestions = 4\nvalue = 0.5\n'
        "types = {low = 12.5, high = 112.5}\n"
        "signal = {mean = 40, variance = 144, shared_variance = 6}"
    )
    awards.table.to_csv("contracts.csv", index=False)
    rows.to_csv("batch.csv", index=False)
    command = "settle", "ages.toml", "contracts.csv", "batch.csv", "--no-audit"
    cents = [f"{amount:.2f}" for amount in bonuses(awards, rows)]

    printed = cli(*command, "--bonus-list", "prolific.csv", "--predictions", "ages.csv")
    assert Path("prolific.csv").read_text().splitlines() == list(
        map(",".join, zip(NAMES, cents, strict=True))
    )
    assert len(pd.read_csv("ages.csv")) == 8
    assert len(pd.read_csv(io.StringIO(printed.out.partition("\n\n")[2]))) == 6

    assert json.loads(cli(*command, "--json").out)["predictions"][0]["question"] == "q0"
    assert "has closed" in cli(*command, "--bonus-list", "x", "--platform", "mturk").err
    assert "must be two files" in cli(*command, "--out", "x", "--predictions", "x").err


def test_prolific_pays_in_pounds_or_dollars_only(job):
    scenario, _, rows = job
    assert len(settle(scenario, award(scenario, currency="£"), rows).bonus_list()) == 6
    with pytest.raises(InputError, match=r"pounds or dollars.*INR"):
        settle(scenario, award(scenario, currency="₹"), rows).bonus_list("list.csv")
    assert not Path("list.csv").exists()


def test_a_job_that_is_settled_again_lists_what_is_still_owed(job):
    scenario, awards, rows = job
    wrong = rows.assign(truth=rows["truth"] + 6 * (rows["question"] == "q3"))
    before, due = (np.round(bonuses(awards, one), 2) for one in (wrong, rows))
    assert (due > before).any()
    assert (due < before).any()
    settle(scenario, awards, wrong).bonus_list("first.csv")
    again = settle(scenario, awards, rows, paid="first.csv")
    owed = {name: sum_ for name, sum_ in zip(NAMES, due - before, strict=True) if sum_ > 0}
    assert dict(again.bonus_list("second.csv").to_numpy()) == pytest.approx(owed)
    assert f"'{NAMES[np.argmax(due < before)]}'" in again.warnings[0]
    assert settle(scenario, awards, rows, paid=["first.csv", "second.csv"]).bonus_list().empty

    Path("other.csv").write_text("w0,1.00\nstranger,2.00\n")
    for lists, cause in [("other.csv", "row 2"), (["first.csv", "./first.csv"], "twice")]:
        with pytest.raises(InputError, match=cause):
            settle(scenario, awards, rows, paid=lists)


def test_a_prize_that_was_sent_counts_toward_the_highest_total():
    scenario, rows = ages(mechanism="contest", questions=1), BIDS.assign(report=range(38, 44))
    awards = award(scenario)
    settle(scenario, awards, rows, truth=38).bonus_list("first.csv")
    again = accepted("total", scenario, awards, rows, truth=43, paid="first.csv")
    assert again.bonus_list()["id"].tolist() == ["w5"]


def test_a_scenario_for_one_question_pays_a_batch_as_its_terms_say():
    scenario = ages(questions=1)
    awards = award(scenario, answers=4)
    result = accepted("scored", scenario, awards, rows := export(awards))
    assert paid(result) == pytest.approx(bonuses(awards, rows))


def test_skipping_a_question_without_a_truth_costs_the_same_in_every_form():
    scenario = ages(questions=2)
    awards = award(scenario, answers=4)
    rows = export(awards)
    known = rows[rows["question"].isin(["q0", "q2", "q4", "q6"])]
    rows["truth"] = known["truth"]
    hidden, checked = (paid(accepted("short", scenario, awards, rows.drop(n))) for n in (1, 0))
    assert hidden == pytest.approx(bonuses(awards, known))
    assert checked[0] < 0.5 * bonuses(awards, known)[0]


def test_an_unknown_skip_is_refused_where_it_could_pay(job):
    scenario, awards, rows = job
    with pytest.raises(InputError, match="every agent has fewer answers"):
        settle(scenario, awards, rows[rows.index % 4 > 0])
    counts = Scenario("poisson", questions=4)
    contracts = counts.contracts(BIDS.assign(bid=0.3), audit=False)
    with pytest.raises(InputError, match="it matters which questions they skipped"):
        settle(counts, contracts, rows.drop(1))


def test_a_survey_with_named_questions_words_and_a_second_submission(job):
    scenario, awards, _ = job
    rows = export(awards, questions=4)
    rows["question"] = rows["question"].map({"q0": "cat", "q1": "dog", "q2": "emu", "q3": "yak"})
    rows.loc[(rows["question"] == "dog") | (rows.index == 0), "report"] = None
    known = rows[rows["question"] != "emu"]
    truths = known[["question", "truth"]].drop_duplicates()
    wide = rows.pivot(index="agent", columns="question", values="report")
    wide = pd.concat([wide, wide[:1].fillna(40)]).assign(Consent="I agree", Progress=100)
    options = {"truths": truths, "repeats": "first", "wide": ["???", "Consent"]}
    result = accepted("scored", scenario, awards, wide, **options)
    assert paid(result) == pytest.approx(bonuses(awards, known))
    assert result.predictions["question"].tolist() == ["cat", "dog", "emu", "yak"]
    with pytest.raises(InputError, match="no column matches --wide 'elk'"):
        settle(scenario, awards, wide, wide=["cat", "elk"])


def test_qualtrics_questions_by_name_or_by_label(job):
    scenario, awards, _ = job
    rows = export(awards, questions=4)
    wide = rows.pivot(index="agent", columns="question", values="report").to_csv(header=False)
    top = "ResponseId,Q1,Q2,Q3,Q4\nResponse ID,Ann,Bob,Cy,Di\n"
    Path("survey.csv").write_text(top + wide)
    for names in (["Q1", "Q2", "Q3", "Q4"], ["Ann", "Bob", "Cy", "Di"]):
        truths = pd.DataFrame({"question": names, "truth": rows["truth"][:4]})
        for pattern in (None, "Q*"):
            options = {"truths": truths, "wide": pattern, "columns": {"agent": "ResponseId"}}
            found = settle(scenario, awards, "survey.csv", **options)
            assert paid(found) == pytest.approx(bonuses(awards, rows))


def test_truths_from_two_sources_must_agree_and_may_have_codes(job):
    scenario, awards, rows = job
    truths = rows[["question", "truth"]].drop_duplicates()
    coded = rows.assign(truth=rows["truth"].mask(rows["question"] == "q1", 99))
    with pytest.raises(InputError, match="different truths for these questions: 'q1'"):
        settle(scenario, awards, coded, truths=truths)
    result = settle(scenario, awards, coded, truths=truths[:2], missing=99)
    assert paid(result) == pytest.approx(bonuses(awards, rows))


def test_an_answer_that_reads_as_a_duration_is_text(job):
    scenario, awards, rows = job
    odd = rows.assign(report=rows["report"].astype(object).mask(rows.index == 3, "40s"))
    with pytest.raises(InputError, match=r"not numbers: row 3 \(40s\)"):
        settle(scenario, awards, odd)
