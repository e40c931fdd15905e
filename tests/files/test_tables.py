import io
import os
import tomllib
import zipfile
from datetime import time, timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from openpyxl import Workbook
from support import read_columns

from cope_abm.errors import InputError
from cope_abm.files import limits
from cope_abm.files import workbook as workbooks
from cope_abm.files.limits import MAX_FILE_BYTES
from cope_abm.files.tables import Reader, to_csv
from cope_abm.files.text import read_text, write_atomically

BIDS = ["agent", "bid"]
CLEAN = "agent,bid\n007,1.25\nNA,0.5\nZoë,1234.5\n"


def save(content, name="bids.csv"):
    path = Path(name)
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def bids(content, **options):
    values, table = read_columns(save(content), BIDS, **options)
    return table.text("agent"), values


def read_table(path, columns):
    return Reader().read(path, "bids", columns)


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
        ('agent,bid\na,"1,5"\na,1.234\n', "ambiguous.*row 3"),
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
    ("content", "decimal", "expected"),
    [
        ("agent;bid\na;1,234\n", ",", [1.234]),
        ("agent;bid\na;1,234\n", ".", [1234]),
        ("agent;bid\na;1,234\nb;0,125\n", None, [1.234, 0.125]),
        ("agent;bid\na;1.234\na;0,5\n", None, [1234, 0.5]),
        ("agent;bid\na;1.234\na;0.5\n", None, [1.234, 0.5]),
        ("agent;bid\na;1,234\nb;0,5\nc;0,25\n", None, [1.234, 0.5, 0.25]),
        ("agent;bid\na;1,5\nb;2.5\n", None, [1.5, 2.5]),
        ('agent,bid\na,"1,5"\nb,1.234\n', None, [1.5, 1.234]),
        ("agent;bid\na;1,234\na;0,5\nb;1,234\n", ".", [1.234, 0.5, 1234]),
        ("agent,bid\na,1.234\n", None, [1.234]),
        ("agent,bid\na,1\nb,2\nTotal,7\n", None, [1, 2, 7]),
    ],
)
def test_numbers_in_doubt(content, decimal, expected):
    assert bids(content, decimal=decimal)[1] == expected


def test_another_column_shows_the_decimal_mark():
    table = read_table(save("bid;fee\n0,5;1,234\n"), ["bid", "fee"])
    assert table.numbers("fee").tolist() == [1.234]


def test_single_column():
    table = read_table(save('Cost\n\ncost\n12,5\n"3,25"\n4\n'), ["cost"])
    assert table.numbers("cost").tolist() == [12.5, 3.25, 4]
    with pytest.raises(InputError, match="`decimal`"):
        read_columns(save("cost\n1,234\n"), ["cost"])


def test_rows_are_lines_of_the_file_and_blanks_can_be_allowed():
    table = read_table(save('Title\n\nagent,bid,"x\ny"\n"a\nb",1\n\nc,\n'), BIDS)
    assert list(table.rows) == [5, 8]
    assert table.where(1) == "bids.csv, row 8"
    np.testing.assert_array_equal(table.numbers("bid", allow_blank=True), [1, np.nan])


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
    "text",
    ["cost\n£1\n", "agent,bid\na,1 €\nbb,2 €", "a\n" * 200_000 + "ë\n"],
    ids=["£", "€", "late"],
)
def test_a_short_file_or_a_late_accent_keeps_its_signs(text, encoding):
    assert read_text(save(text.encode(encoding))) == text


def test_a_byte_order_mark_overrides_the_option():
    assert read_text(save("Zoë".encode("utf-8-sig")), encoding="cp1251") == "Zoë"


def test_western_text_is_taken_as_windows_1252():
    text = "Conceição, Þórður, Jääskeläinen, O’Neil, Groß, Šárka – 5 € à “Zoë”, 20 °C, £3"
    assert read_text(save(text.encode("cp1252"))) == text


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_scenario_from_a_windows_editor(encoding):
    path = save('name = "Zoë"\r\n'.encode(encoding), "scenario.toml")
    assert tomllib.loads(read_text(path)) == {"name": "Zoë"}


def test_workbook():
    rows = [["Bids"], [], ["Agent ", "BID"], [7, 1.234], ["NA", "0,5"], [], ["Zoë", 0]]
    book = workbook(Notes=[["hello"]], Bids=rows)
    book["Bids"]["A4"].number_format = "000"
    content = packed(book, (b'ref="A1:B7"', b'ref="A1:B4"'))  # a wrong recorded size
    assert bids(content) == (["007", "NA", "Zoë"], [1.234, 0.5, 0])
    assert list(read_table(save(content, "bids.xlsx"), BIDS).rows) == [4, 5, 7]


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
    table = read_table(save(with_formulas(result, flags, [["a", "=1+2"]] * count)), BIDS)
    assert table.numbers("bid").tolist() == [result] * count
    assert [note in text for text in table.doubts.warnings()] == [True] * bool(note)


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
        read_text(Path("missing.csv"))
    with pytest.raises(InputError, match="folder"):
        read_text(Path())
    with pytest.raises(InputError, match="Unknown `encoding`"):
        bids(CLEAN, encoding="klingon")
    with pytest.raises(InputError, match="`decimal` must be"):
        bids(CLEAN, decimal=";")


def test_limits(monkeypatch):
    os.truncate(save(""), MAX_FILE_BYTES + 1)
    with pytest.raises(InputError, match="limit of 200 MB"):
        read_table(Path("bids.csv"), BIDS)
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
    assert list(read_table(Path(f"/dev/fd/{reading}"), BIDS).rows) == [2, 3, 4]
    os.close(reading)


def test_atomic_write_replaces_the_file_and_old_litter():
    save("left by a killed run", ".bids.csv.tmp")
    write_atomically(save("old"), "Zoë\n")
    assert Path("bids.csv").read_bytes() == b"Zo\xc3\xab\n"
    assert os.listdir() == ["bids.csv"]


def test_a_failed_write_names_the_file_and_not_its_temporary():
    Path("paid.csv").mkdir()
    for path in (Path("nowhere/paid.csv"), save("") / "paid.csv", Path("paid.csv")):
        with pytest.raises(OSError, match=r"paid\.csv") as failure:
            write_atomically(path, "text")
        assert failure.value.filename == str(path)


def test_to_csv_escapes_text_only():
    frame = pd.DataFrame(
        {"agent": ["=1+1", "'=x", "'t Hart", None], "-x": [-0.1, 1 / 3, np.nan, 2], "n": -1}
    )
    assert to_csv(frame) == (
        "agent,'-x,n\n'=1+1,-0.1,-1\n''=x,0.3333333333333333,-1\n't Hart,,-1\n,2.0,-1\n"
    )


NAMES = st.text("'=+-@\t\n\",;| 07.aë王", min_size=1).filter(
    lambda name: name == name.rstrip() and name[0] != " "
)


@settings(derandomize=True, database=None, deadline=None, max_examples=150)
@given(st.lists(st.tuples(NAMES, st.floats(allow_nan=False, allow_infinity=False)), min_size=1))
def test_round_trip(tmp_path_factory, rows):
    path = tmp_path_factory.getbasetemp() / "round_trip.csv"
    path.write_bytes(to_csv(pd.DataFrame(rows, columns=BIDS)).encode())
    table = read_table(path, BIDS)
    assert list(zip(table.text("agent"), table.numbers("bid"), strict=True)) == rows
