import io
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from scipy import stats
from support import REFERENCE

from cope_abm import InputError, Scenario

BIDS = "agent,bid\n007,0.1\nNA,0.3\n=Zoë,0.8\n"
REPORTS = "agent,report\nNA,-0.2\n007,0.5\n=Zoë,0.1\n"
EXPECTED = pd.DataFrame(
    {key: REFERENCE["contracts"][4][key] for key in ("effort", "fee", "penalty", "bonus")}
)


def save(name, text):
    Path(name).write_text(text, encoding="utf-8")
    return name


@pytest.fixture
def contracts(cli):
    result = cli("contracts", "cope", save("bids.csv", BIDS), "--no-audit")
    assert (result.code, "warning" in result.err) == (0, False)
    return save("contracts.csv", result.out)


def test_contracts_match_the_reference_and_keep_names(contracts):
    table = pd.read_csv(contracts, dtype={"agent": str}, keep_default_na=False)
    assert list(table) == ["agent", "bid", *EXPECTED, "promise"]
    assert list(table["agent"]) == ["007", "NA", "'=Zoë"]
    assert table[list(EXPECTED)].to_numpy() == pytest.approx(EXPECTED.to_numpy(), abs=1e-8)


def test_settlement_by_hand(cli, contracts):
    files = contracts, save("reports.csv", REPORTS)
    found = cli("settle", "cope", *files, "--truth", 0.4, "--level", 0.9, "--json").json
    reports, precision = pd.Series([0.5, -0.2, 0.1]), 1 + EXPECTED["effort"].sum()
    prediction = ((1 + EXPECTED["effort"]) * reports).sum() / precision
    due = EXPECTED["fee"] + EXPECTED["bonus"] - EXPECTED["penalty"] * (0.4 - reports) ** 2
    assert found["prediction"] == pytest.approx(prediction)
    assert found["interval"] == pytest.approx(stats.norm.interval(0.9, prediction, precision**-0.5))
    assert [row["agent"] for row in found["payments"]] == ["007", "NA", "=Zoë"]
    assert [row["payment"] for row in found["payments"]] == pytest.approx(list(due))
    assert found["warnings"] == []

    assert (
        cli("settle", "cope", *files, "--truth", 0.4, "--out", "paid.csv", "--no-audit").code == 0
    )
    assert pd.read_csv("paid.csv")["payment"].to_numpy() == pytest.approx(due)
    assert "exists" in cli("settle", "cope", *files, "--truth", 1, "--out", "paid.csv").err


def test_who_declined_is_left_out_and_said_to_be(contracts):
    result = Scenario().settle(
        contracts, save("r.csv", REPORTS), 0.4, declined=["NA", "=Zoë"], audit=False
    )
    assert result.prediction == pytest.approx(0.5)
    assert list(result.payments["payment"][1:]) == [0, 0]
    assert "row 2 (NA)" in result.warnings[0]


def test_accents_match_in_either_form_and_wild_reports_draw_a_warning(contracts):
    result = Scenario().settle(
        contracts, save("r.csv", REPORTS.replace("ë,0.1", "e\u0308,50")), audit=False
    )
    assert "row 4 (50). They are from '=Zoë'" in result.warnings[0]


def test_contracts_from_another_scenario_are_noticed(contracts):
    result = Scenario(cost="linear").settle(contracts, save("r.csv", REPORTS), audit=False)
    assert "not what this scenario gives" in result.warnings[0]


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("007,0.5", "duplicate agent '007', first in row 2"),
        ("free,0", "unbounded effort"),
        ("mute,", "empty"),
        ("odd,cheap", "cheap"),
    ],
)
def test_a_bad_bid_is_named_with_its_row(cli, row, message):
    result = cli("contracts", "cope", save("bids.csv", f"{BIDS}{row}\n"))
    assert (result.code, result.out) == (2, "")
    assert "row 5" in result.err
    assert message in result.err


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (REPORTS + "stranger,1\n", r"unknown .*row 5 \(stranger\)"),
        (REPORTS + "NA,1\n", r"duplicate .*row 5 \(NA\)"),
        (REPORTS.replace("007,0.5", "007,"), r"no report .*row 2 \(007\)"),
        (REPORTS.replace("NA,-0.2\n", ""), r"no report .*row 3 \(NA\)"),
    ],
)
def test_a_bad_report_is_named_with_its_row(contracts, text, message):
    with pytest.raises(InputError, match=message):
        Scenario().settle(contracts, save("reports.csv", text))


def test_a_manipulable_mechanism_draws_a_warning(cli):
    result = cli("contracts", "face-value", save("bids.csv", BIDS))
    assert "This mechanism is manipulable" in result.err
    assert len(pd.read_csv(io.StringIO(result.out))) == 3


@pytest.mark.parametrize("cell", ["NA", "n/a", "", "declined", "0:01:00"])
def test_a_decliner_may_have_written_anything(contracts, cell):
    reports = save("r.csv", REPORTS.replace("-0.2", cell))
    result = Scenario().settle(contracts, reports, 0.4, declined="NA", audit=False)
    assert result.payments["payment"][1] == 0
    assert bool(result.warnings) == (cell in ("declined", "0:01:00"))


def test_all_who_sent_nothing_can_be_counted_as_decliners(contracts):
    reports = save("r.csv", "agent,report\n007,0.5\nNA,NA\n")
    with pytest.raises(InputError, match=r"NA.*=Zoë.*--missing-declined"):
        Scenario().settle(contracts, reports)
    result = Scenario().settle(contracts, reports, missing_declined=True, audit=False)
    assert result.prediction == pytest.approx(0.5)
    assert "row 3 (NA), row 4 (=Zoë)" in result.warnings[0]


def test_a_long_table_is_settled_given_its_columns_and_the_question(cli, contracts):
    rows = [f"{question},{row}\n" for question in (1, 2) for row in REPORTS.splitlines()[1:]]
    rows[0] = "1,NA,0.9\n"
    command = [
        "settle",
        "cope",
        contracts,
        save("long.csv", "item,worker,answer\n" + "".join(rows)),
    ]
    columns = ["--column", "agent=worker", "--column", "report=answer"]
    assert all(word in cli(*command).err for word in [*columns, "question=item"])
    assert "--column question=item" in cli(*command, *columns).err
    found = cli(*command, *columns, "--where", "item=2", "--no-audit", "--json").json
    plain = Scenario().settle(contracts, save("r.csv", REPORTS), audit=False)
    assert (found["prediction"], found["left_out"]) == (plain.prediction, 3)


def test_our_own_results_stand_for_files(contracts):
    bids = pd.DataFrame({"agent": ["007", "NA", "=Zoë"], "bid": [0.1, 0.3, 0.8]})
    awards = Scenario().contracts(bids, audit=False)
    first = Scenario().settle(contracts, save("r.csv", REPORTS), 0.4, audit=False)
    for given in (awards, awards.table):
        assert (
            Scenario().settle(given, first.payments, 0.4, audit=False).to_dict() == first.to_dict()
        )
    assert "3 of 3 agents" in awards._repr_html_()
    assert "=Zoë" in first._repr_html_()


def test_a_bid_is_not_read_by_the_habit_of_other_bidders():
    scenario, bids = (
        Scenario(types={"high": 2000}),
        save("b.csv", "agent;bid\na;1,250\nb;900,5\nc;700,5\n"),
    )
    with pytest.raises(InputError, match=r"row 2 \(1,250\).*--decimal"):
        scenario.contracts(bids, audit=False)
    for mark, bid in [(".", 1250), (",", 1.25)]:
        table = scenario.contracts(bids, decimal=mark, audit=False).table
        assert table["bid"].tolist() == [bid, 900.5, 700.5]


def test_a_quote_is_the_cost_of_the_named_effort():
    quotes = pd.DataFrame({"agent": ["007", "NA", "Zoë"], "bid": ["$0.20", "$0.60", "$1.60"]})
    table = Scenario().contracts(quotes, quoted_for=2, audit=False).table  # θ·2²/2 = 2θ
    assert table[list(EXPECTED)].to_numpy() == pytest.approx(EXPECTED.to_numpy(), abs=1e-8)
    with pytest.raises(InputError, match=r"row 1 \(\$0.60\).*\[0, 0.5\]"):
        Scenario().contracts(quotes, quoted_for=1)


@pytest.mark.parametrize(
    "command", ["contracts cope gone.csv", "settle cope gone.csv gone.csv", "calibrate gone.csv"]
)
def test_a_missing_file_is_refused_before_pytorch_loads(command):
    code = "import sys; sys.modules['torch'] = None; from cope_abm.cli import main; main()"
    done = subprocess.run([sys.executable, "-c", code, *command.split()], capture_output=True)
    assert (done.returncode, done.stderr.strip()) == (2, b"error: gone.csv does not exist.")


@pytest.mark.slow
def test_a_rule_that_pays_by_the_others_is_audited_in_a_small_market():
    crowd = pd.DataFrame({"agent": range(30)})
    (warning,) = Scenario("contest").contracts(crowd).warnings
    assert "is manipulable (audited with 5 agents)" in warning
