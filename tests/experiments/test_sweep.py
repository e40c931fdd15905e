import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from distributed import LocalCluster
from support import BRIEF

from cope_abm import InputError, Scenario

GRID = {"agents": [3, 11], "cost": ["linear", "quadratic"]}
FRAGILE = """
import os, pathlib, signal, cope_abm

class Fragile(cope_abm.Cope):
    def __init__(self, economy):
        super().__init__(economy)
        if pathlib.Path(__file__).with_name("broken").exists():
            if economy.agents == 2:
                raise RuntimeError("no luck")
            if economy.agents == 3:
                os.kill(os.getpid(), signal.SIGKILL)
"""


@pytest.mark.slow
@pytest.mark.workers
def test_cells_have_the_same_numbers_on_any_workers(cli):
    grid = ["--grid", "agents=3,11", "--grid", "cost=linear,quadratic", "--seeds", 2]
    shown = cli("sweep", "cope", *grid, "--task", "evaluate", "--workers", 1, "--out", "one")
    assert "8 of 8 cells are done" in shown.out
    table = pd.read_csv("one/sweep.csv")
    assert table["seed"].nunique() == 8
    linear = table.query("cost == 'linear'")["principal_payoff"]
    assert list(linear) == pytest.approx([-0.7955, -0.7955, -0.5645, -0.5645], abs=1e-3)
    assert Path("one/sweep.png").exists()
    assert "--grid cost=linear,quadratic --seeds=2" in Path("one/report.html").read_text()

    result = Scenario("cope").sweep(GRID, 2, task="evaluate", workers=2, out="two")
    assert list(result.figures) == ["sweep"]
    assert Path("one/sweep.csv").read_text() == Path("two/sweep.csv").read_text()


@pytest.mark.slow
def test_cells_have_the_same_numbers_on_a_cluster():
    Scenario("cope").sweep(GRID, 2, task="evaluate", out="local")
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **loopback) as cluster:
        address = cluster.scheduler_address
        Scenario("cope").sweep(GRID, 2, task="evaluate", scheduler=address, out="dask")
    assert Path("local/sweep.csv").read_text() == Path("dask/sweep.csv").read_text()


@pytest.mark.slow
@pytest.mark.workers
def test_failures_lose_no_other_cell_and_are_made_up_for():
    Path("rule.py").write_text(FRAGILE)
    Path("broken").touch()
    scenario, grid = Scenario(mechanism="rule.py:Fragile"), {"agents": [2, 3, 4]}
    first = scenario.sweep(grid, task="evaluate")
    assert list(first.table["status"]) == ["failed", "failed", "done"]
    assert "no luck" in first.table["error"][0]
    assert "died" in first.table["error"][1]

    Path("broken").unlink()
    second = scenario.sweep(grid, task="evaluate", workers=1)
    assert (second.folder, second.reused, second.failed) == (first.folder, 1, 0)


CRASHES_IN_PLAY = """
import os, cope_abm

class Fragile(cope_abm.Cope):
    def contracts(self, bids):
        if bids.shape[1] == 3:
            os._exit(1)
        return super().contracts(bids)

scenario = cope_abm.Scenario(mechanism=Fragile, evaluation={"trials": 64})
print(*scenario.sweep({"agents": [3, 4]}, task="evaluate").table["status"])
"""


@pytest.mark.slow
def test_a_cell_that_crashes_in_its_trial_markets_costs_no_other():
    """In a process of its own, which such a crash would end."""
    Path("study.py").write_text(CRASHES_IN_PLAY)
    ended = subprocess.run([sys.executable, "study.py"], capture_output=True, text=True)
    assert ended.stdout.split() == ["failed", "done"]


@pytest.mark.slow
def test_a_cell_is_the_run_that_its_seed_gives():
    result = Scenario(**BRIEF).sweep({"agents": [2]})
    cell = result.table.iloc[0]
    alone = Scenario(agents=2, seed=cell["seed"], **BRIEF).run()
    assert cell["bid_error"] == alone.summary["bid_error"]
    assert list((result.folder / cell["folder"]).glob("events.*"))


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        ({"agnets": [3]}, "Did you mean 'agents'"),
        ({"agents": [3, 3]}, "twice"),
        ({"agents": 3}, r"list of values for agents, as in \[3\]"),
        ({"cost": "linear"}, "list of values for cost"),
        ({"seed": [1]}, "--seeds"),
        ({"agents": range(1, 20_000)}, "19,999 cells"),
    ],
)
def test_a_bad_grid_is_refused_before_any_work(grid, message):
    with pytest.raises(InputError, match=message):
        Scenario().sweep(grid)
    assert not Path("runs").exists()


@pytest.mark.parametrize("command", ["sweep", "run --resume", "run"])
def test_the_report_of_another_command_is_never_written_over(cli, command):
    Scenario("homogeneous").audit("out")
    before = Path("out/report.html").read_bytes()
    result = cli(*command.split(), "homogeneous", "--out", "out")
    assert (result.code, "the result of `audit`" in result.err) == (2, True)
    assert Path("out/report.html").read_bytes() == before


def test_a_sweep_of_audits_counts_its_verdicts_in_words():
    result = Scenario(agents=2).sweep(
        {"mechanism": ["cope", "face-value"]}, task="audit", workers=1
    )
    words = "confirms a gain from cheating in 1 and finds no gain above its tolerance in 1."
    assert words in result._repr_html_()
