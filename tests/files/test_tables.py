import io
import os
import zipfile
from datetime import time, timedelta
from pathlib import Path

import pandas as pd
import pytest
from openpyxl import Workbook
from support import any_bid, awards

from cope_abm import InputError, Scenario
from cope_abm.files import limits
from cope_abm.files import workbook as workbooks

BIDS = ["agent", "bid"]
CLEAN = "agent,bid\n007,1.25\nNA,0.5\nZoë,1234.5\n"


def save(content, name="bids.csv"):
    path = Path(name)
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def bids(content, **options):
    table = awards(save(content), **options).table
    return list(table["agent"]), list(table["bid"])


def reports(separator, cells, **options):
    """The answers that `settle` reads from (agent, cell) pairs, each on a question of its own."""
    rows = [("question", "agent", "report"), *((n, *pair) for n, pair in enumerate(cells))]
    pd.DataFrame(rows).to_csv("answers.csv", sep=separator, header=False, index=False)
    contracts = awards(pd.DataFrame({"agent": list(dict(cells)), "bid": 1}))
    result = any_bid().settle(contracts, "answers.csv", pay=False, audit=False, **options)
    return list(result.predictions["plain_mean"])


def workbook(**sheets):
    book = Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    return book


def packed(book, *edits):
    """The workbook's bytes, with edits (old, new) to the XML for what openpyxl cannot write."""
    saved, edited = io.BytesIO(), io.BytesIO()
    book.save(saved)
    with zipfile.ZipFile(saved) as source, zipfile.ZipFile(edited, "w") as target:
        parts = {name: source.read(name) for name in source.namelist()}
        for old, new in edits:
            assert any(old in part for part in parts.values())
            parts = {name: part.replace(old, new) for name, part in parts.items()}
        for name, part in parts.items():
            target.writestr(name, part)
    return edited.getvalue()


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(name) for name in ("utf-8", "utf-8-sig", "cp1252", "utf-16", "utf-32")),
        *(CLEAN.encode(f"utf-{bits}-{end}") for bits in (16, 32) for end in ("le", "be")),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace("\n", ",\n"),
        "Agent,Bid\n" + CLEAN.replace("\n", ",note\n"),
        "agent;bid\n007;1,25\nNA;0,5\nZoë;1.234,5",
        "sep=;\nagent;bid\n007;1,25\nNA;,5\nZoë;1\xa0234,5\n;\n",
        'agent,bid\n007,"1,25"\nNA,"0,5"\nZoë,"1234,5"\n',
        'agent, bid\n007, 125e-2\n NA , .5 \n"Zoë", "1,234.5"\n',
        '"Best" bids; May, 2024\n\n BID ,Note,Agent \n1.25,,007\n \n,,\n0.5,x,NA\n1234.5,,Zoë\n',
    ],
)
def test_every_spelling_gives_the_clean_result(content):
    assert bids(content) == (["007", "NA", "Zoë"], [1.25, 0.5, 1234.5])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "bids.csv is empty"),
        ("agent,bid\n", "no rows"),
        ("Title\nagent,BIDS\na,1\n", "row 2: no column 'bid'. Did you mean 'BIDS'"),
        ("agent,bid,Bid\na,1,2\n", "'bid' appears more than once"),
        ("agent,bid\n\n,1\n", "bids.csv, row 3: 'agent' is empty"),
        ("agent,bid\na\n", "row 2: 'bid' is empty"),
        *((f"agent,bid\na,{x}\n", f"row 2: 'bid' is '{x}'") for x in ("nan", "1e999", "1_0", "x")),
        ("agent,bid\na,1,5\n", "row 2: 'a,1,5' has more cells"),
        ("agent,bid,\na,1,5\n", "row 2: .* more cells"),
        ("agent,bid,note\na,1,5,\n", "row 2: .* more cells"),
        ('agent,bid,note\na,1,"open\nb,2,\n', "row 2: a quotation mark"),
        ("agent;bid\na;1,234\n", "ambiguous.*row 2 .*`decimal`"),
        ("agent;bid\n1.1;1.234\n", "ambiguous.*row 2 .*`decimal`"),
        ("agent;bid\na;1,234\nb;1518,0\n", "ambiguous.*row 2"),
        ("agent;bid\na;1,234\nb;0,5\nc;0,5\nd;0.5\n", "ambiguous.*row 2"),
        ("agent,bid\na,1\nb,2\nTotal,3\n", "row 4: '3' is the total"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1", r"old Excel file \(.xls\)"),
        (b"PK\x03\x04 cut short", "damaged"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "binary"),
        (b"agent,bid\n\x81\x8d,1\n", "give the `encoding` option"),
    ],
)
def test_refusals_name_the_cause(content, message):
    with pytest.raises(InputError, match=message):
        bids(content)


@pytest.mark.parametrize(
    ("separator", "cells", "decimal", "expected"),
    [
        (";", [("a", "1,234")], ",", [1.234]),
        (";", [("a", "1,234")], ".", [1234]),
        (";", [("a", "1,234"), ("b", "0,125")], None, [1.234, 0.125]),
        (";", [("a", "1.234"), ("a", "0,5")], None, [1234, 0.5]),
        (";", [("a", "1.234"), ("a", "0.5")], None, [1.234, 0.5]),
        (";", [("a", "1,234"), ("b", "0,5"), ("c", "0,25")], None, [1.234, 0.5, 0.25]),
        (";", [("a", "1,5"), ("b", "2.5")], None, [1.5, 2.5]),
        (",", [("a", "1,5"), ("b", "1.234")], None, [1.5, 1.234]),
        (";", [("a", "1,234"), ("a", "0,5"), ("b", "1,234")], ".", [1.234, 0.5, 1234]),
        (",", [("a", "1.234")], None, [1.234]),
    ],
)
def test_numbers_in_doubt(separator, cells, decimal, expected):
    assert reports(separator, cells, decimal=decimal) == expected


def test_a_writers_decimal_comma_does_not_make_a_point_between_commas_a_thousand():
    with pytest.raises(InputError, match=r"ambiguous.*row 3"):
        reports(",", [("a", "1,5"), ("a", "1.234")])


def test_a_last_row_that_is_no_sum_may_be_called_total():
    assert bids("agent,bid\na,1\nb,2\nTotal,7\n")[1] == [1, 2, 7]


def test_another_column_shows_the_decimal_mark():
    contracts = awards(save("agent,bid\na,1\n"))
    answers = save("agent;report;truth\na;0,5;1,234\n", "answers.csv")
    result = any_bid().settle(contracts, answers, pay=False, audit=False)
    assert list(result.predictions["truth"]) == [1.234]


def test_single_column():
    def law(file):
        return Scenario(types={"name": "empirical", "file": file, "column": "cost"}).settings

    costs = [12.5, 3.25, 4, 5, 6.5, 7, 8, 9.75, 10, 11]
    text = 'Cost\n\ncost\n12,5\n"3,25"\n4\n5\n6,5\n7\n8\n9,75\n10\n11\n'
    assert law(save(text))["types"]["fit"] == law(pd.DataFrame({"cost": costs}))["types"]["fit"]
    with pytest.raises(InputError, match="`decimal`"):
        law(save("cost\n1,234\n"))


@pytest.mark.parametrize(("first", "last", "row"), [("", 1, 5), (1, "", 8)])
def test_rows_are_lines_of_the_file(first, last, row):
    with pytest.raises(InputError, match=f"bids.csv, row {row}: 'bid' is empty"):
        bids(f'Title\n\nagent,bid,"x\ny"\n"a\nb",{first}\n\nc,{last}\n')


def test_a_bid_may_be_blank_where_none_is_taken():
    table = Scenario("homogeneous").contracts(save("agent,bid\na,1\nc,\n"), audit=False).table
    assert list(table["bid"].isna()) == [False, True]


@pytest.mark.parametrize(
    ("name", "encoding"),
    [
        ("Иван", "cp1251"),
        ("王", "gbk"),
        ("サトウ", "cp932"),
        ("Michał", "cp1250"),
        ("Zoë", "cp850"),
    ],
)
def test_other_code_pages_are_read_with_the_option(name, encoding):
    content = f"agent,bid\n{name},1\n".encode(encoding)
    assert bids(content, encoding=encoding) == ([name], [1])


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16-le"])
@pytest.mark.parametrize(
    ("text", "agents"),
    [
        ("agent,bid\n£,1\n", ["£"]),
        ("agent,bid\n€,1 €\nbb,2 €", ["€", "bb"]),
        (f"note,agent,bid\n{'a ' * 200_000},ë,1\n", ["ë"]),
    ],
    ids=["£", "€", "late"],
)
def test_a_short_file_or_a_late_accent_keeps_its_signs(text, agents, encoding):
    assert bids(text.encode(encoding))[0] == agents


def test_a_byte_order_mark_overrides_the_option():
    assert bids(CLEAN.encode("utf-8-sig"), encoding="cp1251")[0][-1] == "Zoë"


def test_western_text_is_taken_as_windows_1252():
    text = "Conceição, Þórður, Jääskeläinen, O’Neil, Groß, Šárka – 5 € à “Zoë”, 20 °C, £3"
    assert bids(f'agent,bid\n"{text}",1'.encode("cp1252"))[0] == [text]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_scenario_from_a_windows_editor(encoding):
    path = save('description = "Zoë"\r\n'.encode(encoding), "scenario.toml")
    assert Scenario(path).settings["description"] == "Zoë"


def test_workbook():
    rows = [["Bids"], [], ["Agent ", "BID"], [7, 1.234], ["NA", "0,5"], [], ["Zoë", 0]]
    book = workbook(Notes=[["hello"]], Bids=rows)
    book["Bids"]["A4"].number_format = "000"
    content = packed(book, (b'ref="A1:B7"', b'ref="A1:B4"'))  # a wrong recorded size
    assert bids(content) == (["007", "NA", "Zoë"], [1.234, 0.5, 0])
    book["Bids"]["B7"] = "x"
    with pytest.raises(InputError, match="row 7: 'BID'"):
        bids(packed(book))


def test_choice_of_sheet():
    content = packed(workbook(May=[BIDS, ["a", 1]], June=[BIDS, ["b", 2]]))
    assert bids(content, sheet="june") == (["b"], [2])
    with pytest.raises(InputError, match=r"May, June.*`sheet`"):
        bids(content)
    with pytest.raises(InputError, match="Did you mean 'June'"):
        bids(content, sheet="Juner")


PENDING = b'fullCalcOnLoad="1"'


def with_formulas(result, flags=PENDING, rows=(["a", "=1+2"],)):
    """A workbook whose formulas all store `result`, with `flags` on its calculation."""
    stored = b"</f><v />" if result is None else b"</f><v>%d</v>" % result
    return packed(workbook(Bids=[BIDS, *rows]), (b"</f><v />", stored), (PENDING, flags))


@pytest.mark.parametrize(
    ("result", "flags"),
    [
        (None, PENDING),  # openpyxl and pandas
        (None, b""),
        (0, PENDING),  # XlsxWriter
        (0, b'fullCalcOnLoad="true"'),
        (0, b'calcCompleted="0"'),
        (0, b'calcMode="manual" calcOnSave="0"'),
    ],
)
@pytest.mark.parametrize("row", [["a", "=1+2"], ["=C2", 1]])
def test_formulas_that_were_never_calculated_are_refused(result, flags, row):
    with pytest.raises(InputError, match=r"row 2: .*never calculated"):
        bids(with_formulas(result, flags, [row]))


@pytest.mark.parametrize(
    ("result", "flags", "count", "note"),
    [
        (3, b"", 2, None),
        (0, b"", 1, None),
        (0, b'fullCalcOnLoad="0"', 1, None),
        (3, PENDING, 1, "may be out of date"),
        (0, b"", 2, "all give 0"),
    ],
)
def test_calculated_formulas_give_their_result(result, flags, count, note):
    found = awards(save(with_formulas(result, flags, [[a, "=1+2"] for a in "ab"[:count]])))
    assert list(found.table["bid"]) == [result] * count
    assert [note in text for text in found.warnings] == [True] * bool(note)


def test_an_uncalculated_formula_matters_only_in_a_column_that_is_read():
    content = packed(workbook(Bids=[[*BIDS, "ok"], ["a", 1, "=B2>0"]]))
    assert bids(content) == (["a"], [1])
    with pytest.raises(InputError, match=r"'ok' .*never calculated"):
        bids(content, where="ok!=FALSE")


def test_duration_cells():
    rows = [["a", time(0, 3, 21)], ["b", timedelta(hours=26, seconds=1.5)], ["c", 201 / 86400]]
    book = workbook(Times=[BIDS, *rows])
    book["Times"]["B4"].number_format = "mm:ss"
    assert bids(packed(book))[1] == [201, 93601.5, 201]


def test_qualtrics_workbooks_have_labels_but_no_import_ids():
    rows = [["ResponseId", "Q1"], ["Response ID", "Your price?"], ["R_1", 0.5]]
    columns = {"agent": "ResponseId", "bid": "Q1"}
    assert bids(packed(workbook(Survey=rows)), columns=columns) == (["R_1"], [0.5])


def test_bad_paths_and_options():
    with pytest.raises(InputError, match="does not exist"):
        awards("missing.csv")
    with pytest.raises(InputError, match="folder"):
        awards(Path())
    with pytest.raises(InputError, match="Unknown `encoding`"):
        bids(CLEAN, encoding="klingon")
    with pytest.raises(InputError, match="`decimal` must be"):
        bids(CLEAN, decimal=";")


def test_limits(monkeypatch):
    os.truncate(save(""), 200_000_001)
    with pytest.raises(InputError, match="limit of 200 MB"):
        awards("bids.csv")
    monkeypatch.setattr(workbooks, "MAX_FILE_BYTES", 1000)
    with pytest.raises(InputError, match="unpacks to more"):
        bids(packed(workbook(Bids=[BIDS])))
    monkeypatch.setattr(limits, "MAX_CELLS", 7)
    with pytest.raises(InputError, match="limit of 7 cells"):
        bids(CLEAN)


@pytest.mark.skipif(not Path("/dev/fd").exists(), reason="needs /dev/fd")
def test_pipe():
    reading, writing = os.pipe()
    os.write(writing, CLEAN.encode())
    os.close(writing)
    assert list(awards(f"/dev/fd/{reading}").table["bid"]) == [1.25, 0.5, 1234.5]
    os.close(reading)
