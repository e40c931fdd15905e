"""The commands of docs/real-crowd.md, run as they are written."""

import re
import shlex
import shutil
import tomllib
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from support import manual, rms, slow

WALKTHROUGH = manual("real-crowd", end="## `calibrate`")


def follow(page, cli, *, quotes=True):
    """Run each block of the page. A `text` block must be part of what the last command printed."""
    blocks = re.findall(r"```(\w+)\n(.*?)```", page, re.DOTALL)
    printed, names = "", {}
    for language, block in blocks:
        if language == "python":
            exec(block, names)
        elif language == "text":
            assert not quotes or " ".join(block.split()) in " ".join(printed.split())
        else:
            for line in block.replace("\\\n", "").splitlines():
                printed = run(line, cli)
    return names


def run(line, cli):
    command, _, file = line.partition(" > ")
    program, *words = shlex.split(command)
    if program == "printf":
        result = SimpleNamespace(out=words[0].replace("\\n", "\n"), err="")
    else:
        result = cli(*words)
        assert (program, result.code) == ("cope-abm", 0), result.err
    if file:
        Path(file).write_text(result.out, "utf-8")
    return result.err + result.out


def hurried(cli):
    """The command line without the audits, and with the starting price in place of a search."""

    def quick(command, *words):
        if command == "tune":
            shutil.copytree(Path(words[0]).parent, words[-1])
            return SimpleNamespace(code=0, out="", err="")
        return cli(command, *words, *["--no-audit"] * (command != "calibrate"))

    return quick


@pytest.mark.parametrize("whole", [False, slow(True)])
def test_from_history_to_bonus_list(cli, whole):
    names = follow(WALKTHROUGH, cli if whole else hurried(cli), quotes=not whole)
    terms = pd.read_csv("contracts.csv", index_col="agent")
    if not whole:
        assert terms["terms"].iloc[0] in WALKTHROUGH.replace("\n>", "")

    fit = tomllib.loads(Path("tuned/scenario.toml").read_text("utf-8"))
    mean, tau, bias = fit["signal"]["mean"], 1 / fit["signal"]["variance"], fit["answers"]
    rows = names["export"].join(terms, on="PROLIFIC_PID")
    seen = (pd.to_numeric(rows["report"], errors="coerce") - bias["offset"]) / bias["slope"]
    scored = ((tau * mean + rows["effort"] * seen) / (tau + rows["effort"])).fillna(mean)
    rows["error"] = (scored - names["ages"][rows["question"]]) ** 2
    error = rows[rows["question"] % 2 == 0].groupby("PROLIFIC_PID")["error"].mean()
    due = 20 * terms["bonus"] * np.exp(-terms["penalty"] * error)
    bonuses = pd.read_csv("bonuses.csv", header=None, index_col=0)[1]
    assert bonuses.to_dict() == due.round(2).to_dict()

    # Under quadratic cost, a type θ pays θ·q²/2 for the effort q.
    assert bonuses.sum() < 3 * (20 * terms["bid"] * terms["effort"] ** 2 / 2).sum()
    found = pd.read_csv("ages.csv").pipe(lambda all: all[all["truth"].isna()])
    found["age"] = names["ages"][found["question"]]
    assert len(found) == 100
    assert rms(found["prediction"] - found["age"]) < rms(found["plain_mean"] - found["age"])
    assert found.eval("low < age < high").mean() == pytest.approx(0.95, abs=0.066)


def test_the_reference_page(cli):
    follow(manual("real-crowd", "## `calibrate`"), hurried(cli))
    assert list(pd.read_csv("paid.csv")) == ["agent", "report", "payment", "scored_as"]
