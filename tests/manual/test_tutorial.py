"""The guide's first steps, in order. A `text` block must appear in the last command's output."""

import re
import shlex
from pathlib import Path

import pytest
from support import manual

PAGES = manual("tutorial") + manual("own-rule", end="## A rule with bids")
BLOCKS = re.findall(r"```(\w+)\n(.*?)```", PAGES, re.DOTALL)


def words(text):
    return " ".join(text.split())


@pytest.mark.slow
def test_the_tutorial_runs_and_prints_what_it_says(cli):
    shown, checked = "", 0
    for language, code in BLOCKS:
        if name := re.match(r"# (\S+)\n", code):
            Path(name[1]).write_text(code, encoding="utf-8")
        elif language == "sh":
            program, *arguments = shlex.split(code)
            if program == "cope-abm":
                result = cli(*arguments)
                assert result.code == 0, result.err
                shown = words(result.out)
        elif language == "text":
            assert words(code) in shown
            checked += 1
    assert checked >= 5
    assert Path("runs/demo/report.html").exists()
