"""The commands of the pages on real rounds, run as they are written."""

import re
import shlex
import shutil
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from support import ROOT, slow


def read(page):
    return (ROOT / "docs" / page).read_text("utf-8")


def follow(page, cli):
    """Run each block of the page. A `text` block must be part of what the last command printed."""
    blocks = re.findall(r"```(\w+)\n(.*?)```", read(page), re.DOTALL)
    printed = ""
    for language, block in blocks:
        if language == "python":
            exec(block, {})
        elif language == "text":
            assert block in printed
        else:
            for line in block.replace("\\\n", "").splitlines():
                printed = run(line, cli)


def run(line, cli):
    command, _, file = line.partition(" > ")
    program, *words = shlex.split(command)
    if program == "printf":
        printed = words[0].replace("\\n", "\n")
    else:
        result = cli(*words)
        assert (program, result.code) == ("cope-abm", 0), result.err
        printed = result.out
    if file:
        Path(file).write_text(printed, "utf-8")
    return printed


def hurried(cli):
    """The command line without the audits, and with the starting price in place of a search."""

    def quick(command, *words):
        if command == "tune":
            shutil.copytree(Path(words[0]).parent, words[-1])
            return SimpleNamespace(code=0, out="", err="")
        return cli(command, *words, *["--no-audit"] * (command != "calibrate"))

    return quick


@pytest.mark.parametrize("whole", [False, slow(True)])
def test_from_history_to_payout(cli, whole):
    follow("real-crowd.md", cli if whole else hurried(cli))
    bonuses = pd.read_csv("bonuses.csv", names=["id", "amount"], index_col="id")["amount"]
    terms = pd.read_csv("contracts.csv", index_col="agent")
    if not whole:
        assert terms.loc["60b2", "terms"] in read("real-crowd.md").replace("\n>", "")
    terms, tau = terms.drop("63e5"), 1 / 96.88
    scored = (tau * 39.41 + terms["effort"] * [52, 47, 55, 44]) / (tau + terms["effort"])
    due = terms["bonus"] * np.exp(-terms["penalty"] * (51 - scored) ** 2)
    assert bonuses.to_dict() == pytest.approx(due.to_dict(), abs=0.0051)


def test_the_reference_page(cli):
    follow("live.md", hurried(cli))
    assert list(pd.read_csv("payments.csv")) == ["agent", "report", "payment", "scored_as"]
