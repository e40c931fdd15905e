"""Made-up tables in the shapes that Prolific, Qualtrics and Mechanical Turk export."""

import io
import re
from pathlib import Path

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import any_bid, awards

from cope_abm import InputError, Scenario

PROLIFIC = """Submission id,Participant id,Status,Time taken,Age
s1,p1,APPROVED,200,31
s2,p2,RETURNED,,CONSENT_REVOKED
s3,p3,AWAITING REVIEW,260,44
s4,p4,APPROVED,310,27
"""
TAKEN = {"agent": "Participant id", "bid": "Time taken"}
QUALTRICS = """StartDate,ResponseId,Q1
Start Date,Response ID,"Your price,
in pounds?"
"{""ImportId"":""startDate"",""timeZone"":""UTC""}","{""ImportId"":""_recordId""}",\
"{""ImportId"":""QID1_TEXT""}"
2025-01-02 10:00:00,R_1,0.2
2025-01-02 10:05:00,R_2,0.3
"""
MTURK = """"HITId","Reward","WorkerId","AssignmentStatus","Answer.price","Approve","Reject"
"H1","$0.20","A1","Approved","$0.25"
"H1","$0.20","A2","Rejected","{}"
"H2","$0.20","A1","Approved","0.3"
"""


def read(source, **options):
    if isinstance(source, str):
        Path("bids.csv").write_text(source, encoding="utf-8")
        source = "bids.csv"
    return awards(source, **options)


def bids(source, **options):
    return read(source, **options).table.set_index("agent")["bid"].to_dict()


def column(*cells, **options):
    text = "agent;bid\n" + "".join(f"{i};{cell}\n" for i, cell in enumerate(cells))
    return list(bids(text, **options).values())


@pytest.fixture(params=["file", "frame"])
def source(request):
    """Every export is read as a file, and as the DataFrame that pandas makes of it."""
    return lambda text: text if request.param == "file" else pd.read_csv(io.StringIO(text))


@pytest.mark.parametrize(
    ("where", "kept"),
    [
        ("status=approved", ["p1", "p4"]),
        ({"Status": "APPROVED"}, ["p1", "p4"]),
        ({"Status": ["APPROVED", "AWAITING REVIEW"]}, ["p1", "p3", "p4"]),
        (["Status=APPROVED", "Status==Awaiting review"], ["p1", "p3", "p4"]),
        ("Status != RETURNED", ["p1", "p3", "p4"]),
        ("Time taken!=", ["p1", "p3", "p4"]),
        (["Status=APPROVED", "agent!=p1"], ["p4"]),
        ({"Time taken": 200}, ["p1"]),
    ],
)
def test_a_filter_keeps_these_rows_and_counts_the_rest(source, where, kept):
    found = read(source(PROLIFIC), columns=TAKEN, where=where)
    assert list(found.table["agent"]) == kept
    assert list(found.table["bid"]) == [{"p1": 200, "p3": 260, "p4": 310}[n] for n in kept]
    assert found.left_out == 4 - len(kept)
    assert sum(map(int, re.findall(r"left out (\d)", str(found.warnings)))) == found.left_out


@pytest.mark.parametrize("name", ["Q1", "your price, in pounds?"])
def test_qualtrics_by_name_or_by_label(source, name):
    found = bids(source(QUALTRICS), columns={"agent": "ResponseId", "bid": name})
    assert found == {"R_1": 0.2, "R_2": 0.3}


def test_qualtrics_is_known_by_its_import_ids_alone(source):
    text = 'agent,bid\nWho?,How much?\n"{""ImportId"":""QID1""}","{""ImportId"":""QID2""}"\na,1\n'
    assert bids(source(text)) == {"a": 1}


def test_mechanical_turk(source):
    columns = {"agent": "WorkerId", "bid": "Answer.price"}
    where = ["AssignmentStatus=Approved", "HITId=H1"]
    assert bids(source(MTURK), columns=columns, where=where) == {"A1": 0.25}


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (PROLIFIC, {"columns": TAKEN}, "row 3: 'Time taken' is empty.*--where Status=APPROVED"),
        (PROLIFIC, {}, 'row 1: .*Its columns are: Submission id, .*"agent=Participant id"'),
        (PROLIFIC, {"columns": TAKEN, "where": "Statu=x"}, "Did you mean 'Status'"),
        (PROLIFIC, {"columns": TAKEN, "where": "Status=OK"}, r"no row.*'approved' \(2\)"),
        (PROLIFIC, {"columns": TAKEN, "where": "Status"}, "takes COLUMN=VALUE"),
        (PROLIFIC, {"columns": {"Participant id": "agent"}}, "our name first"),
        (QUALTRICS, {}, "row 1: .*Its columns are: StartDate, ResponseId, Q1"),
        ("Id,Q1,Gender\nR_1,0.2,Woman\nR_2,0.3,Agender\n", {}, "row 1: .*: Id, Q1, Gender"),
        ("Id,Q1,Job\nR_1,0.2,agent\n", {}, "row 1: .*: Id, Q1, Job"),
        ("Bids, May\n\nWho;Price;Note\na;1,5;x\nb;2,5;y\n", {}, "row 3: .*: Who, Price, Note"),
        ("agent,bid\na,1\nb,dunno\n", {}, "--where 'bid!=dunno'"),
    ],
)
def test_a_refusal_names_the_option_that_helps(text, options, message):
    with pytest.raises(InputError, match=message):
        bids(text, **options)


@pytest.mark.parametrize(
    ("cell", "value"),
    [
        *((text, 0.2) for text in ("$0.20", "$ .2", "0,20 €", "£0.20", "USD 0.20", "0.20USD")),
        ("US$1,234.50", 1234.5),
        *((text, 201) for text in ("00:03:21", "0:03:21", "03:21.0", "3m 21s", "3 min 21 sec")),
        ("PT3M21S", 201),
        ("26:00:01,5", 93601.5),
        ("1 day, 2:00:01", 93601),
    ],
)
def test_amounts_and_durations(cell, value):
    assert column(cell) == [value]


@pytest.mark.parametrize("cell", ["-$0.20", "$-0.20", "($0.20)", "−0,20\xa0€"])
def test_negative_amounts(cell):
    frame = pd.DataFrame({"agent": ["a"], "bid": [cell]})
    unheeded = Scenario("homogeneous").contracts(frame, audit=False)  # so it is not clamped
    assert list(unheeded.table["bid"]) == [-0.2]


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["$1", "€1"], "row 3: .*one unit"),
        (["0:03:21", "4"], "row 3: .*one unit"),
        (["4", "0:03:21"], "row 2: .*one unit"),
        (["3:21"], "`durations`"),
        (["$1,234"], "ambiguous"),
        *(([cell], "not a finite number") for cell in ("5m", "20¢", "0:61:00", "$", "$1k", "5%")),
    ],
)
def test_units_in_doubt_are_refused(cells, message):
    with pytest.raises(InputError, match=message):
        column(*cells)


def test_the_option_settles_a_clock_of_two_parts():
    assert column("3:21", "1:00:00", durations="mm:ss") == [201, 3600]
    assert column("3:21", durations="hh:mm") == [12060]


@settings(max_examples=60)
@given(st.integers(0, 10**9))
def test_any_duration_of_pandas_reads_as_its_seconds(milliseconds):
    duration = pd.Timedelta(milliseconds=milliseconds)
    frame = pd.DataFrame({"agent": ["a", "b"], "bid": [duration, str(duration)]})
    assert list(bids(frame).values()) == pytest.approx([milliseconds / 1000] * 2)


def test_frames_keep_their_names_and_their_index():
    frame = pd.DataFrame({"bid": [1, 2]}, index=pd.Index(["'=x", "007"], name="Agent"))
    assert bids(frame) == {"'=x": 1, "007": 2}
    frame = pd.DataFrame({"agent": [7.0, 8.0], "bid": pd.array([1, None])}, index=[10, 20])
    assert bids(frame[:1]) == {"7": 1}
    with pytest.raises(InputError, match=r"DataFrame.* row 20.*empty"):
        bids(frame)
    with pytest.raises(InputError, match="a path or a pandas DataFrame, not a list"):
        bids([1, 2])


def test_an_option_applies_to_each_table_that_has_its_column():
    contracts = awards(pd.DataFrame({"agent": ["a"], "bid": [1]}))
    long = pd.DataFrame({"task": [1, 2], "who": ["a", "a"], "report": [0.5, 0.6]})
    result = any_bid().settle(
        contracts, long, columns={"agent": "who"}, where={"task": 2}, audit=False
    )
    assert result.prediction == pytest.approx(0.6)
    with pytest.raises(InputError, match="no column 'guess'"):
        any_bid().settle(contracts, long, columns={"agent": "who", "report": "guess"})


@pytest.mark.parametrize("last", ["b", "c"], ids=["tried again", "gave up"])
def test_an_unfinished_response_is_told_by_its_own_column_beside_the_status(last):
    with pytest.raises(InputError, match="--where Finished=True"):
        read(f"Status,Finished,agent,bid\nIP,True,a,1\nIP,False,b,\nIP,True,{last},2")


def test_a_usual_name_is_proposed_behind_a_prefix():
    with pytest.raises(InputError, match="agent=ASSIGNMENT:worker_id"):
        read("ASSIGNMENT:worker_id\tOUTPUT:price\na\t1\n")
