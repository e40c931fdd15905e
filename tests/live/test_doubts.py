"""`settle` pays what is due, or it stops and names the rows and the option that decides."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tomli_w
from hypothesis import given, settings
from hypothesis import strategies as st
from support import slow

from cope_abm import InputError, Scenario

MEAN, VARIANCE, SHARED = 1500, 400**2, 50**2
PRICES = {
    "signal": {"mean": MEAN, "variance": VARIANCE, "shared_variance": SHARED},
    "types": {"low": 2e7, "high": 2e8},
    "mechanism": {"name": "accuracy-bonus", "price": 4000},
    "questions": 6,
}
BIDS = pd.DataFrame({"agent": ["ann", "bob", "cy", "di"], "bid": [4e7, 8e7, 1.2e8, 1.6e8]})
TRUTHS = pd.DataFrame({"question": range(1, 7), "truth": [1480, 2050, 1130, 1010, 1790, 1360]})
ANSWERS = {
    "ann": [1550, 1980, 1090, 1120, 1700, 1420],
    "bob": [1370, 2190, 1260, 1050, 1880, 1210],
    "cy": [1232, 1890, 1310, 1180, 1950, 1470],
    "di": [1690, 2240, 1020, 1270, 1560, 1150],
}
LONG = pd.DataFrame(
    [(name, q, str(a)) for name, row in ANSWERS.items() for q, a in enumerate(row, 1)],
    columns=["agent", "question", "report"],
)
WIDE = pd.DataFrame(ANSWERS, index=[f"Q{n}" for n in range(1, 7)]).T.rename_axis("agent")


@pytest.fixture(scope="module")
def job():
    scenario = Scenario(**PRICES)
    return scenario, scenario.contracts(BIDS, raw=True, terms=True, audit=False).table


def settle(job, rows=LONG, truths=TRUTHS, *, sep=",", contracts=None, **options):
    rows.to_csv("answers.csv", sep=sep, index=rows.index.name == "agent")
    table = job[1] if contracts is None else contracts
    return job[0].settle(table, "answers.csv", truths=truths, audit=False, **options)


def stop(*arguments, **options):
    with pytest.raises(InputError) as refusal:
        settle(*arguments, **options)
    return str(refusal.value)


def paid(*arguments, **options):
    return pytest.approx(settle(*arguments, **options).payments["payment"].tolist())


def due(job, **cells):
    """By the formula of the terms, with such other answers as `cy_0=1.232`."""
    reports, terms = pd.DataFrame(ANSWERS, dtype=float), job[1].set_index("agent")
    for cell, value in cells.items():
        reports.loc[int(cell[-1]), cell[:-2]] = value
    scored = MEAN + (reports - MEAN) * terms["effort"] / (terms["effort"] + 1 / VARIANCE)
    errors = (scored.sub(TRUTHS["truth"], axis=0) ** 2).mean()
    return list(6 * terms["bonus"] * np.exp(-terms["penalty"] * errors))


def with_cells(column, cells):
    return LONG.assign(**{column: [cells.get(i, old) for i, old in enumerate(LONG[column])]})


def test_the_clean_job_is_paid_without_a_word(job):
    assert (paid(job), settle(job).warnings) == (due(job), ())


@pytest.mark.parametrize("sep", [",", ";", "\t"])
@pytest.mark.parametrize(
    ("others", "own", "decimal"),
    [
        ({1: "1980,0"}, "1,232", "."),
        ({1: "1980,0", 7: "2190,0", 19: "2240,0"}, "1,232", "."),
        ({1: "1980.0"}, "1.232", ","),
        ({1: "1980.0", 7: "2190.0", 19: "2240.0"}, "1.232", ","),
        ({}, "1.232", ","),
    ],
)
def test_a_number_that_reads_in_two_ways_is_not_read_like_anothers(job, others, own, decimal, sep):
    rows = with_cells("report", others | {12: own})
    assert re.search(rf"row 14 \({own}\).*--decimal", stop(job, rows, sep=sep))
    assert paid(job, rows, sep=sep, decimal=decimal) == due(job)
    assert paid(job, rows, sep=sep, decimal=own[1], accept="wild") == due(job, cy_0=1.232)


STYLES = ["{:.0f}", "{:.1f}", "{:,.2f}"]


@settings(max_examples=15)
@given(st.lists(st.tuples(st.sampled_from(STYLES), st.booleans()), min_size=4, max_size=4))
def test_each_worker_may_have_its_own_habit(job, habits):
    def written(index, text):
        form, comma = habits[index // 6]
        return form.format(float(text)).translate(str.maketrans(".,", ",.") if comma else {})

    rows = LONG.assign(report=[written(*cell) for cell in enumerate(LONG["report"])])
    assert paid(job, rows) == due(job)


@pytest.mark.parametrize(
    ("usual", "other"), [("{}", "0{}"), ("{}", "{}.0"), ("a{}.jpg", "a{}.JPG"), ("q {}", "Q  0{}")]
)
def test_two_spellings_of_a_question(job, usual, other):
    names = [(other if i >= 12 else usual).format(q) for i, q in enumerate(LONG["question"])]
    given = job, LONG.assign(question=names), TRUTHS.assign(question=names[:6])
    assert re.search(r"\(row 14\).*--same-ids", stop(*given))
    assert paid(*given, same_ids=True) == due(job)


def test_two_spellings_of_an_agent(job):
    rows = with_cells("agent", {7: "Bob"})
    assert "--same-ids" in stop(job, rows)
    assert paid(job, rows, same_ids=True) == due(job)
    assert (
        "'Bob' (row 4) and 'bob'"
        in job[0]
        .contracts(pd.concat([BIDS, BIDS[1:2].assign(agent="Bob")], ignore_index=True), audit=False)
        .warnings[0]
    )


@pytest.mark.parametrize("code", [-999, -99, -9, -1, 0, 9999, 99999, -888, 10500, -1050])
@pytest.mark.parametrize("row", [3, 9, 21])
def test_a_code_or_an_answer_in_other_units(job, code, row):
    rows, cell = with_cells("report", {row: str(code)}), f"{LONG['agent'][row]}_3"
    assert re.search(rf"row {row + 2} \({code}\).*--missing=", stop(job, rows))
    assert paid(job, rows, missing=code) == due(job, **{cell: MEAN})
    assert paid(job, rows, accept="wild") == due(job, **{cell: code})


def test_a_worker_who_answers_in_thousands(job):
    rows = with_cells("report", {18 + n: f"{a / 1000:.1f}" for n, a in enumerate(ANSWERS["di"])})
    assert re.search(r"row 21 \(2.2\).*units", stop(job, rows))


def test_an_export_that_is_cut_off_stops_and_a_blank_does_not(job):
    assert re.search(r"'di' \(row 20\).*--accept short", stop(job, LONG[:-1]), re.DOTALL)
    assert paid(job, with_cells("report", {23: ""})) == due(job, di_5=MEAN)


def test_poor_work_is_no_doubt(job):
    rows = with_cells("report", dict.fromkeys(range(6), "1500") | {21: "2400"})
    assert paid(job, rows) == due(job, di_3=2400, **{f"ann_{n}": 1500 for n in range(6)})


@pytest.mark.parametrize(
    ("column", "good", "bad"),
    [
        ("Status", "APPROVED", "RETURNED"),
        ("Submission status", "AWAITING REVIEW", "TIMED-OUT"),
        ("AssignmentStatus", "Submitted", "Rejected"),
        ("Status", "IP Address", "Survey Preview"),
        ("Finished", "1", "0"),
    ],
)
def test_work_that_may_not_stand(job, column, good, bad):
    rows = LONG.assign(**{column: np.where(LONG["agent"] == "bob", bad, good)})
    assert re.search(rf"row 8, 9.*--where '{column}!={bad}' --missing-declined", stop(job, rows))
    assert paid(job, rows, accept="status") == due(job)
    assert paid(job, rows, where={column: [good, bad]}) == due(job)
    without = paid(job, rows, where=f"{column}!={bad}", missing_declined=True)
    assert without == [amount * (seat != 1) for seat, amount in enumerate(due(job))]
    assert paid(job, LONG.assign(**{column: good})) == due(job)


@pytest.mark.parametrize(
    "change",
    [
        lambda truth: truth.replace(1130, 0),
        lambda truth: truth.replace(1130, 11300),
        lambda truth: truth.replace(2050, 1050),
        lambda truth: sorted(truth),
        lambda truth: np.roll(truth, 1),
        lambda truth: truth / 100,
    ],
)
def test_truths_that_the_answers_contradict(job, change):
    truths = TRUTHS.assign(truth=change(TRUTHS["truth"]))
    assert re.search(
        r"contradict.*from row \d.*--accept truths", stop(job, LONG, truths), re.DOTALL
    )
    assert sum(settle(job, LONG, truths, accept="truths").payments["payment"]) < sum(due(job)) / 2


def test_a_truth_that_is_lacking(job):
    assert "--accept scored" in stop(job, LONG, TRUTHS[1:])


@pytest.mark.parametrize("term", ["effort", "fee", "penalty", "bonus", "bid"])
def test_an_edited_contract(job, term):
    edited = job[1].copy()
    edited.loc[2, term] = 1.1 * edited.loc[2, term] or 0.01
    assert re.search(r"in row 2 .*--accept contracts", stop(job, contracts=edited), re.DOTALL)


def test_contracts_that_a_spreadsheet_has_rounded_are_no_doubt(job):
    job[1].to_csv("contracts.csv", index=False, sep=";", decimal=",", float_format="%.6G")
    found = settle(job, contracts="contracts.csv").payments["payment"]
    assert list(found) == pytest.approx(due(job), rel=1e-5)


def test_added_contracts_stop_at_the_stated_total_and_nobody_is_trimmed(job):
    def doubled(table):
        return pd.concat([table, table.assign(agent=table["agent"] + "2")], ignore_index=True)

    exact = doubled(LONG.assign(report=list(TRUTHS["truth"]) * 4))
    most = 6 * job[1]["bonus"].sum()
    assert f"{most:.2f} at most" in stop(job, exact, contracts=doubled(job[1]))
    whole = settle(job, exact, contracts=doubled(job[1]), accept="total").payments["payment"]
    assert list(whole[:4]) == paid(job, exact[:24])


def test_raw_answers_under_contracts_that_do_not_say(job):
    unsaid = job[0].contracts(BIDS, audit=False).table
    rows = LONG.assign(report=[MEAN + 1.3 * (float(text) - MEAN) for text in LONG["report"]])
    assert re.search("--raw .* --bayes", stop(job, rows, contracts=unsaid))
    assert paid(job, contracts=unsaid, raw=True) == due(job)
    assert "--raw" in stop(job, contracts=unsaid.drop(columns="promise"))


def test_a_survey_tools_own_columns_are_no_questions(job):
    own = {
        "Q_RecaptchaScore": 0.9,
        "Q7_First Click": [6.1, 2, 3, 4],
        "Q7_Page Submit": 9,
        "Q1_DO": 2,
    }
    truths = TRUTHS.assign(question=WIDE.columns)
    assert paid(job, WIDE.assign(**own), truths, wide="Q*") == due(job)
    assert paid(job, WIDE.assign(Q7=40), truths) == due(job)
    assert "--wide" in stop(job, WIDE.assign(Q7=40), truths, wide="Q*")
    assert "--wide" in stop(job, WIDE, None)
    assert "'Task' varies" in stop(job, WIDE.assign(Task=[1, 1, 2, 2]), truths)


@pytest.mark.parametrize(
    ("item", "answer", "tags"),
    [
        ("item", "answer", range(1, 7)),
        ("x", "y", range(7, 13)),
        ("Input.pic_", "Answer.", "abcdef"),
    ],
)
def test_each_row_has_its_own_items(job, item, answer, tags):
    orders = np.random.default_rng(0).permuted(np.tile(np.arange(6), (4, 1)), axis=1)
    answers = np.take_along_axis(WIDE.to_numpy(), orders, 1)
    names = [f"{stem}{tag}" for stem in (item, answer) for tag in tags]
    rows = pd.DataFrame(np.hstack([orders + 1, answers]), WIDE.index, names)
    assert f"--items '{item.lower()}*'" in stop(job, rows, None, wide=f"{answer}*")
    assert paid(job, rows, wide=f"{answer}*", items=f"{item}*") == due(job)


def test_timers_and_ratings_beside_the_answers_are_no_items(job):
    rng = np.random.default_rng(0)
    extra = {f"time{n}": rng.uniform(1, 9, 4) for n in range(6)}
    extra |= {f"sure{n}": rng.integers(1, 6, 4) for n in range(6)}
    assert paid(job, WIDE.assign(**extra), TRUTHS.assign(question=WIDE.columns)) == due(job)


def test_all_doubts_come_in_one_message_and_nothing_is_written(job, cli):
    Path("job.toml").write_text(tomli_w.dumps(PRICES))
    job[1].assign(fee=[0, 0, 0, 0.5]).to_csv("contracts.csv", index=False)
    TRUTHS.replace(1130, 113).to_csv("truths.csv", index=False)
    rows = with_cells("report", {0: "-999", 7: "lots"}).assign(Status=["REJECTED", *["OK"] * 23])
    pd.concat([rows, rows[-1:], rows[-1:].assign(agent="eve")]).to_csv("job.csv", index=False)
    before = set(Path().iterdir())
    command = (
        "settle",
        "job.toml",
        "contracts.csv",
        "job.csv",
        "--truths",
        "truths.csv",
        "--no-audit",
    )
    result = cli(*command, "--out", "a", "--predictions", "b", "--bonus-list", "c")
    assert (result.code, result.out, set(Path().iterdir())) == (2, "", before)
    options = "--skip-text", "--repeats", "agent!=eve", "--missing=-999"
    for part in (*options, *(f"--accept {kind}" for kind in ("contracts", "status", "truths"))):
        assert part in result.err

    cleaned = *command, "--skip-text", "--repeats", "first", "--where", "agent!=eve"
    found = cli(*cleaned, "--no-pay", "--json").json
    assert (len(found["predictions"]), found["payments"]) == (6, None)
    assert "Did you mean 'truths'" in cli(*cleaned, "--accept", "truth").err


def honest_job(seed):
    """A scenario, bids and answers of any size, in any units, from workers who do as asked."""
    rng = np.random.default_rng(seed)
    workers, each = rng.choice([1, 2, 4, 10, 40, 300]), rng.choice([1, 2, 6, 20, 60])
    scored = int(rng.integers(1, each + 1))
    sd, raw = 10 ** rng.uniform(-1, 3), bool(rng.integers(2))
    mean, shared = sd * rng.choice([0, 3, 10]), sd**2 * rng.choice([0, 0.05, 0.3])
    scenario = Scenario(
        mechanism=str(rng.choice(["accuracy-bonus", "cope"])),
        signal={"mean": mean, "variance": sd**2, "shared_variance": shared},
        types={"low": 0.1 * sd**6, "high": sd**6},
        value=10 ** rng.uniform(0.5, 3) * float(workers),
        questions=scored,
    )
    bids = pd.DataFrame({"agent": range(workers), "bid": sd**6 * rng.uniform(0.1, 1, workers)})
    awards = scenario.contracts(bids, answers=int(each), raw=raw, audit=False)
    sets = rng.integers(1, workers + 1)  # of questions, each of which some workers share
    rows = awards.table.loc[np.repeat(range(workers), each), ["agent", "effort"]]
    rows["question"] = np.repeat(range(workers), each) % sets * each + np.tile(range(each), workers)
    x = rng.normal(mean, sd, sets * each)
    truths = np.where(np.arange(len(x)) % each < scored, rng.normal(x, shared**0.5), np.nan)
    effort = rows["effort"].clip(lower=1e-9 / sd**2)
    seen = rng.normal(x[rows["question"]], effort**-0.5)
    reports = seen if raw else mean + (seen - mean) * effort / (effort + sd**-2)
    digits = int(rng.integers(2, 5) - np.log10(sd) // 1 - 1)
    rows = rows.assign(
        report=np.round(reports, digits), truth=truths[rows["question"]].round(digits)
    )
    rows.drop(columns="effort").to_csv("job.csv", index=False)
    return scenario, awards


@pytest.mark.parametrize("jobs", [20, slow(1000)])
def test_an_honest_job_seldom_stops(jobs):
    stops = []
    for seed in range(jobs):
        scenario, awards = honest_job(seed)
        try:
            assert scenario.settle(awards, "job.csv", audit=False).payments is not None
        except InputError as error:
            stops.append((seed, str(error)))
    print(len(stops), "stops:", *stops, sep="\n")
    assert len(stops) < jobs / 100
