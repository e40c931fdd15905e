import io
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
    result = cli("contracts", "cope", save("bids.csv", BIDS))
    assert (result.code, result.err) == (0, "")
    return save("contracts.csv", result.out)


def test_contracts_match_the_reference_and_keep_names(contracts):
    table = pd.read_csv(contracts, dtype={"agent": str}, keep_default_na=False)
    assert list(table) == ["agent", "bid", *EXPECTED]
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

    assert cli("settle", "cope", *files, "--truth", 0.4, "--out", "paid.csv").code == 0
    assert pd.read_csv("paid.csv")["payment"].to_numpy() == pytest.approx(due)
    assert "exists" in cli("settle", "cope", *files, "--truth", 1, "--out", "paid.csv").err


def test_who_declined_is_left_out_and_said_to_be(contracts):
    result = Scenario().settle(contracts, save("r.csv", REPORTS), 0.4, declined=["NA", "=Zoë"])
    assert result.prediction == pytest.approx(0.5)
    assert list(result.payments["payment"][1:]) == [0, 0]
    assert "'NA' (row 2)" in result.warnings[0]


def test_accents_match_in_either_form_and_wild_reports_draw_a_warning(contracts):
    result = Scenario().settle(contracts, save("r.csv", REPORTS.replace("ë,0.1", "e\u0308,50")))
    assert "'=Zoë' lies 50 standard deviations" in result.warnings[0]


def test_contracts_from_another_scenario_are_noticed(contracts):
    result = Scenario(cost="linear").settle(contracts, save("r.csv", REPORTS))
    assert "not what this scenario gives" in result.warnings[0]


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("007,0.5", "duplicate agent '007', first in row 2"),
        ("dear,1.5", "outside the range"),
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
        (REPORTS + "stranger,1\n", "row 5: unknown agent 'stranger'"),
        (REPORTS + "NA,1\n", "row 5: duplicate agent 'NA'"),
        (REPORTS.replace("007,0.5", "007,"), "row 3: the report of '007' is missing"),
        (REPORTS.replace("NA,-0.2\n", ""), "row 3: 'NA' was hired, but its report is missing"),
    ],
)
def test_a_bad_report_is_named_with_its_row(contracts, text, message):
    with pytest.raises(InputError, match=message):
        Scenario().settle(contracts, save("reports.csv", text))


def test_a_manipulable_mechanism_draws_a_warning(cli):
    result = cli("contracts", "face-value", save("bids.csv", BIDS))
    assert "This mechanism is manipulable" in result.err
    assert len(pd.read_csv(io.StringIO(result.out))) == 3
