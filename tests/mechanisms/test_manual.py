"""The code and commands of docs/peers.md and docs/mechanisms.md."""

import re
import shlex
from pathlib import Path

import pytest
from support import ROOT

from cope_abm import Scenario

PAGES = "".join((ROOT / f"docs/{name}.md").read_text("utf-8") for name in ("peers", "mechanisms"))


@pytest.fixture(autouse=True)
def examples(scratch):
    for name, code in re.findall(r"```(?:python|toml)\n# (\S+)\n(.*?)```", PAGES, re.DOTALL):
        Path(name).write_text(code, encoding="utf-8")


@pytest.mark.slow
@pytest.mark.parametrize("command", re.findall(r"^cope-abm (.*)", PAGES, re.MULTILINE))
def test_the_commands_run(cli, command):
    brief = ["training.steps=8", "training.attempts=1", "audit.effort=0.2", "stress.trials=4096"]
    result = cli(*shlex.split(command), *(f"--set={setting}" for setting in brief), "--json")
    assert result.code == 0, result.err
    assert result.json


@pytest.mark.parametrize(("chance", "verdict"), [(0.5, "manipulable"), (1, "no-gain-found")])
def test_the_audits_say_what_the_page_says(chance, verdict):
    scenario = Scenario("fallback.toml", verification=chance, audit={"effort": 0.2})
    assert scenario.audit().verdict == verdict


def test_an_agent_who_minds_risk_overbids_under_the_accuracy_bonus():
    result = Scenario("accuracy-bonus", risk_aversion=5, audit={"effort": 0.1}).audit()
    assert result.verdict == "manipulable"
    assert result.best_deviation.bid > result.best_deviation.type
