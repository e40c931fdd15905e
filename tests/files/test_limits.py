"""Input beyond a stated limit is refused with that limit, and input within them is read."""

import csv
import re
import tomllib
import zipfile
from pathlib import Path

import openpyxl
import pytest
import tomli_w
from hypothesis import given, settings
from hypothesis import strategies as st
from support import awards

from cope_abm import InputError, Scenario, load_run
from cope_abm.files import workbook
from cope_abm.files.toml_text import parse_toml

MOST_CELLS = 50_000_000  # as docs/files.md states it
DEEP = {
    "lists": "a = " + "[" * 5000 + "]" * 5000,
    "tables": "a = " + "{a = " * 5000 + "1" + "}" * 5000,
    "left open": "a = " + "[" * 5000,
    "a dotted key": "a" + ".a" * 40_000 + " = 1",
    "a quoted key": "a" + ' . "a"' * 40_000 + " = 1",
    "a heading": "[a" + ".a" * 40_000 + "]",
    "both together": "a = " + ("{" + "a." * 20 + "a = ") * 20 + "1" + "}" * 20,
}


@pytest.mark.parametrize("text", DEEP.values(), ids=DEEP)
def test_deep_toml_is_refused_in_a_file_and_in_a_value(cli, text):
    Path("deep.toml").write_text(text)
    value = "{" + text + "}" if text.startswith("a") else "{a = " + "[" * 99 + "}"
    for arguments in (["deep.toml"], ["cope", "--set", f"mechanism={value}"]):
        refused = cli("audit", *arguments)
        assert refused.code == 2
        assert "over the limit of 32" in refused.err
        assert len(refused.err) < 200


def test_so_is_a_long_key_and_a_deep_value_from_python(cli):
    assert "limit of 32" in cli("audit", "cope", "--set", "a." * 40_000 + "a=1").err
    circle = []
    circle.append(circle)
    with pytest.raises(InputError, match="limit of 32"):
        Scenario(mechanism={"name": "cope", "circle": circle})


def test_a_huge_number_and_a_deep_summary_are_bad_input():
    Path("scenario.toml").write_text("agents = " + "9" * 5000)
    with pytest.raises(InputError, match="not valid TOML"):
        Scenario("scenario.toml")
    Path("summary.json").write_text("[" * 100_000)
    with pytest.raises(InputError, match="damaged"):
        load_run(".")


TEXTS = st.lists(st.sampled_from(["[" * 40, ".a" * 40, *"\"'\\#\n ", '"""', "'''"])).map("".join)


@settings(max_examples=200)
@given(key=TEXTS, value=TEXTS, multiline=st.booleans())
def test_brackets_and_dots_in_texts_do_not_count_and_hide_none(key, value, multiline):
    text = tomli_w.dumps({key: [value, 0.5] * 40}, multiline_strings=multiline)
    text += f"# {value!r}\nliteral = '{re.sub('[^[.a]', '', value)}'\n"
    assert parse_toml(text, "it") == tomllib.loads(text)
    with pytest.raises(InputError, match="limit of 32"):
        parse_toml(f"{text}deep = {'[' * 2000}", "it")


@pytest.mark.parametrize("above", ["", "agent,bid\na,1\n"], ids=["as header", "as row"])
def test_too_many_cells_are_refused(above):
    Path("bids.csv").write_text(above + "," * (MOST_CELLS + 1))
    with pytest.raises(InputError, match="over the limit of 50,000,000 cells"):
        awards("bids.csv")


def test_a_cell_may_be_as_long_as_the_file_and_the_csv_module_is_left_as_it_was():
    Path("bids.csv").write_text(f'agent,note,bid\na,"{"word, " * 500_000}",1\nb,,2\n')
    assert list(awards("bids.csv").table["bid"]) == [1, 2]
    assert csv.field_size_limit() == 131_072


def formatted_to_the_edge(first_row, rows):
    book = openpyxl.Workbook()
    for row in range(1, rows + 1):
        book.active.cell(row, 16_384).number_format = "0.00"
    for row, cells in enumerate([("agent", "bid"), ("a", 0.5), ("b", 0.25)], first_row):
        for column, value in enumerate(cells, 1):
            book.active.cell(row, column, value)
    book.save("bids.xlsx")


def test_formatted_cells_far_to_the_right_are_not_even_read(monkeypatch):
    monkeypatch.setattr(workbook, "MAX_CELLS", 200 * 16_384)
    formatted_to_the_edge(first_row=1, rows=120)
    book = openpyxl.load_workbook("bids.xlsx")
    for row in range(4, 2000):
        book.active.cell(row, 1, f"agent {row}")
        book.active.cell(row, 2, 1.0)
        book.active.cell(row, 16_384).number_format = "0.00"
    book.save("bids.xlsx")
    assert awards("bids.xlsx").table["bid"].sum() == 0.75 + 1996


def test_a_short_table_above_many_such_cells_is_read():
    formatted_to_the_edge(first_row=1, rows=2 * MOST_CELLS // 16_384)
    assert list(awards("bids.xlsx").table["bid"]) == [0.5, 0.25]


def test_a_sheet_of_nothing_but_such_cells_is_refused(monkeypatch):
    monkeypatch.setattr(workbook, "MAX_CELLS", 200 * 16_384)
    formatted_to_the_edge(first_row=300, rows=300)
    with pytest.raises(InputError, match="cells, empty ones included"):
        awards("bids.xlsx")


def test_a_row_beyond_excels_last_is_refused():
    formatted_to_the_edge(first_row=1, rows=4)
    with zipfile.ZipFile("bids.xlsx") as old, zipfile.ZipFile("far.xlsx", "w") as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b'<row r="4"', b'<row r="999999999"'))
    with pytest.raises(InputError, match="1,048,576 rows"):
        awards("far.xlsx")
