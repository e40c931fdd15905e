"""Work that an earlier release left unfinished goes on under this one."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest
from support import ROOT, assert_truthful, slow

from cope_abm import Scenario
from cope_abm.output.folder import differences

STORED = ROOT / "tests/stored"
UNFINISHED = STORED / "format-1-unfinished"
KILLED_AT = 126


@pytest.mark.parametrize("scenario", ["cope", slow("runs/cope/scenario.toml")])
def test_an_unfinished_run_resumes(cli, scenario):
    folder = shutil.copytree(UNFINISHED, Path("runs/cope"))
    out = [] if scenario == "cope" else ["--out", folder]
    summary = cli("run", scenario, "--resume", "--json", *out).json
    assert summary["folder"] == str(folder)
    assert_truthful(summary)
    steps = list(pd.read_csv(folder / "curves.csv")["step"])
    assert steps[:5] == [0, 1, 3, 6, 14]  # measured before the kill
    assert steps.count(KILLED_AT) == 1
    assert steps[-1] > KILLED_AT


def test_a_new_key_counts_as_changed_only_off_its_default():
    assert differences(UNFINISHED, Scenario(UNFINISHED / "scenario.toml")._spec) == []
    for key in ("decline_fee", "training.tremble", "signal.shared_variance"):
        (change,) = differences(UNFINISHED, Scenario("cope", **{key: 0.5})._spec)
        assert change.startswith(f"{key} was 0.0")


def test_cells_of_an_earlier_release_are_reused_with_a_warning(cli):
    shutil.copytree(STORED / "format-1-sweep", "runs/sweep-cope")
    shown = cli("sweep", "cope", "--grid", "agents=2", "--task", "audit", "--json")
    assert shown.json["reused"] == 1
    assert "reused from release 0.1.0" in shown.err


@pytest.mark.slow
def test_its_cells_with_a_users_own_part_are_computed_anew():
    Path("rule.py").write_text("import cope_abm\nclass Rule(cope_abm.Cope): ...")
    scenario = Scenario(mechanism="rule.py:Rule", evaluation={"trials": 64})
    first = scenario.sweep({}, task="evaluate")
    (file,) = first.folder.glob("evaluate/*/evaluation.json")
    old = json.loads(file.read_text()) | {"payments": 99.0}
    del old["release"]
    file.write_text(json.dumps(old))
    again = scenario.sweep({}, task="evaluate")
    assert list(again.table["payments"]) == list(first.table["payments"])
    assert "computed anew" in again.warnings[0]
    assert "99.0" in Path(f"{file.parent}.0.1.0/evaluation.json").read_text()
