"""Every shipped script runs, on a small budget."""

import runpy
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from support import REFERENCE, ROOT

TRENDS = {
    "risk_aversion": ({"level": [0.5]}, "risk_aversion = 0.5"),
    "limited_liability": ({"level": [-1]}, "limited_liability = true"),
    "wrong_prior": ({"level": [0.5]}, "mean = 0.5"),
    "wrong_type_law": ({"level": [2]}, "b = 3"),
    "unlike_groups": ({"level": [0.25]}, "high = 0.75"),
    "deviator_share": ({"count": [1]}, "count = 1"),
}


def main_of(name):
    return runpy.run_path(str(ROOT / "scenarios" / f"{name}.py"))["main"]


def test_every_script_is_tested_here():
    scripts = {file.stem for file in ROOT.glob("scenarios/*.py")}
    assert scripts == {*TRENDS, "demo", "ironing", "reproduce_paper"}


def test_the_paper_is_reproduced():
    script = ROOT / "scenarios/reproduce_paper.py"
    done = subprocess.run(
        [sys.executable, script, "--largest", "3"], capture_output=True, text=True, check=True
    )
    table = pd.read_csv("runs/paper/results.csv").set_index(["cost", "rule"])
    for row in (row for row in REFERENCE["outcomes"] if row["scenario"]["agents"] == 3):
        cost, rule = row["scenario"]["cost"], row["scenario"]["mechanism"]
        found = table.loc[cost, rule if rule == "cope" else f"homogeneous {rule['assumed_cost']}"]
        assert found["principal_payoff"] == pytest.approx(
            max(row["principal_payoff"], -1), abs=2e-3
        )
        if rule != "cope":
            best = table.at[(cost, "homogeneous best"), "principal_payoff"]
            assert best >= row["principal_payoff"] - 1e-3
    # By the reference values at N = 3, the gap is 7.5% for linear cost and over 4% for quadratic.
    gaps = pd.read_csv("runs/paper/claims.csv").query("claim.str.contains('centralized')")
    assert list(gaps["holds"]) == ["holds", "does not hold"]
    assert "more than 30%" in done.stdout
    assert {file.suffix for file in Path("runs/paper").glob("network_profit.*")} == {".png", ".pdf"}


def test_the_demo_prints_one_table(capsys):
    main_of("demo")(steps=2)
    out = capsys.readouterr().out
    assert len(list(Path("runs").glob("demo-*/summary.json"))) == 4
    assert "demo-homogeneous-quadratic" in out
    assert "tensorboard --logdir runs" in out


def test_the_ironing_story():
    main_of("ironing")(steps=2)
    table = pd.read_csv("runs/ironing/ironing.csv")
    assert list(table["verdict"]) == ["manipulable", "no-gain-found"]
    assert Path("runs/ironing/ironing.png").exists()


@pytest.mark.parametrize("name", TRENDS)
def test_a_broken_assumption_is_plotted(name):
    options, setting = TRENDS[name]
    Path("s.toml").write_text("agents=2\ntraining={steps=2, attempts=1}\naudit={effort=0.1}")
    main_of(name)("s.toml", out=Path("out"), **options)
    assert setting in next(Path("out").glob("*/scenario.toml")).read_text()
    assert pd.read_csv("out/trend.csv")["principal_payoff"].lt(0).all()
    assert Path("out/trend.png").exists()
