from dataclasses import dataclass, replace
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

from cope_abm.cli import terminal
from cope_abm.output.description import Description, Numbers, Picture, Prose, Table
from cope_abm.output.numerals import cell, with_error
from cope_abm.output.page import Described, html, write_page
from cope_abm.output.style import panels

MARKUP = "</pre></title><script>alert(1)</script><img src=\"//x\" onerror='y'> & {{ 7*7 }} 专家"


class Parsed(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data


def page_of(text):
    blocks = [
        Prose(text, [text]),
        Numbers(text, [(text, text, text)]),
        Table(text, pd.DataFrame({text: [text]}), text),
        Picture("plot", lambda: panels(1, 1, size=1.5)[0], text),
    ]
    return Description(text, text, blocks, [], [text], text, text)


def test_users_text_stays_text_and_nothing_is_loaded():
    harmless = Parsed(html(page_of("word")))
    found = Parsed(write_page(page_of(MARKUP), Path()).read_text("utf-8"))
    assert [tag for tag, _ in found.tags] == [tag for tag, _ in harmless.tags]
    assert found.text.count(MARKUP) == 17
    (source,) = [a[key] for _, a in found.tags for key in ("src", "href") if key in a]
    assert source.startswith("data:image/png;base64,")
    assert Path("plot.png").read_bytes().startswith(b"\x89PNG")


def test_a_result_shows_itself_and_gives_its_figures():
    @dataclass(frozen=True)
    class Result(Described):
        def _describe(self):
            return page_of("word")

    tags = [tag for tag, _ in Parsed(Result()._repr_html_()).tags]
    assert {"table", "img"} <= set(tags)
    assert "html" not in tags
    assert isinstance(Result().figures["plot"], Figure)


def test_a_long_table_says_what_it_leaves_out(capsys):
    description = Description("", "", [Table("", pd.DataFrame({"x": range(500)}))])
    assert "the first 200 of 500 rows" in html(description)
    terminal.describe(description)
    assert "the first 60 of 500 rows" in capsys.readouterr().out


def test_the_terminal_shows_the_same_text_and_draws_nothing(capsys):
    def fail():
        raise AssertionError

    text = "[bold]word[/bold]"
    description = page_of(text)
    terminal.describe(replace(description, blocks=[*description.blocks, Picture("", fail)]))
    # The verdict, three titles, a paragraph, a name and its value, a heading and its cell.
    assert capsys.readouterr().out.count(text) == 9


@pytest.mark.parametrize(
    ("value", "text"),
    [
        *[(missing, "n/a") for missing in (None, np.nan, pd.NA)],
        *[(np.True_, "yes"), (False, "no"), (np.int64(123456), "123456"), (-0.0, "0")],
        *[(0.123456, "0.1235"), (123456.7, "123,457"), (-2e-9, "-2e-09"), ([1, 2], "[1, 2]")],
    ],
)
def test_values_read_plainly(value, text):
    assert cell(value) == text


def test_a_measurement_has_the_digits_of_its_error():
    assert with_error(-0.795988, 0.000618) == "-0.7960 ± 0.0006"
    assert with_error(1234.5, 21.0) == "1230 ± 20"
    assert with_error(-1.26e-7, 3e-6) == "-1.3e-07 ± 3e-06"
    assert with_error(1.32843, 3e-17) == "1.328"
    assert with_error(None, None) == "n/a"
