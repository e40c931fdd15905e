"""No command writes over a file that it did not write, or that has been edited since."""

import os
import shutil
from pathlib import Path

import pandas as pd
import pytest
from support import BRIEF

from cope_abm import InputError, Scenario, Study
from cope_abm.files.ours import write_ours

FEW = {"evaluation": {"trials": 256}}
PRICES = {"mechanism.price": (0.02, 1.0)}


def contents(folder):
    return {file: file.read_bytes() for file in Path(folder).rglob("*") if file.is_file()}


def sweep(grid, out=None, task="evaluate", seeds=1):
    return Scenario(**FEW).sweep(grid, seeds, task=task, out=out, workers=1)


@pytest.mark.parametrize("copied", [False, True], ids=["typed", "copied from an output folder"])
@pytest.mark.parametrize(
    "command", ["run --resume", "sweep --task=evaluate", "tune --free=value=1:2"]
)
def test_a_users_folder_with_a_scenario_is_left_as_it_is(cli, command, copied):
    Path("mine").mkdir()
    Path("mine/scenario.toml").write_text("[evaluation]\ntrials = 256\n")
    Path("mine/report.html").write_text("my own")
    if copied:
        shutil.copy(sweep({}).folder / "scenario.toml", "mine")
    before = contents("mine")
    result = cli(*command.split(), "mine/scenario.toml", "--out", "mine")
    assert (result.code, "stays as it is" in result.err) == (2, True)
    assert contents("mine") == before


@pytest.mark.parametrize("name", ["report.html", "sweep.csv", "sweep.json", "sweep.png"])
def test_an_edited_sweep_is_refused_before_any_work_or_gets_a_new_folder(name):
    folder = sweep({"agents": [2]}).folder
    (folder / name).write_text("edited")
    before = contents(folder)
    with pytest.raises(InputError, match=f"{name} has been edited"):
        sweep({"agents": [2, 3]}, folder)
    assert sweep({"agents": [2]}).folder != folder
    assert contents(folder) == before


@pytest.mark.parametrize(
    "other",
    [
        {"grid": {"value": [2]}, "seeds": 2},
        {"grid": {"agents": [3, 4]}, "seeds": 2},
        {"grid": {"agents": [2, 3]}},
        {"grid": {"agents": [2, 3]}, "seeds": 2, "task": "audit"},
    ],
)
def test_another_sweep_leaves_the_first_ones_table(other):
    first = sweep({"agents": [2, 3]}, seeds=2)
    before = contents(first.folder)
    with pytest.raises(InputError, match="holds another sweep"):
        sweep(**other, out=first.folder)
    if "task" not in other:  # which would take long
        assert sweep(**other).folder != first.folder
    assert contents(first.folder) == before
    grown = sweep({"agents": [2, 3, 5]}, seeds=2)
    assert (grown.folder, grown.reused) == (first.folder, 4)


@pytest.mark.slow
def test_a_repeated_tuning_keeps_a_price_that_was_edited():
    def tune(out=None):
        return Scenario("accuracy-bonus", **FEW).tune(PRICES, candidates=3, out=out, workers=1)

    folder = tune().folder
    assert (tune().folder, list(folder.glob("*.earlier*"))) == (folder, [])
    (folder / "scenario.toml").write_text('mechanism = { name = "accuracy-bonus", price = 0.2 }')
    before = contents(folder)
    with pytest.raises(InputError, match=r"scenario\.toml has been edited"):
        tune(folder)
    assert tune().folder != folder
    assert contents(folder) == before


def test_a_resumed_run_leaves_a_file_that_was_edited():
    scenario = Scenario(agents=2, population=[{"agent": "truthful"}], **BRIEF)
    folder = scenario.run().folder
    (folder / "markets.csv").write_text("edited")
    assert scenario.run(folder, resume=True).folder == folder  # it is finished, and writes nothing
    (folder / "summary.json").unlink()
    with pytest.raises(InputError, match=r"markets\.csv has been edited"):
        scenario.run(folder, resume=True)
    assert (folder / "markets.csv").read_text() == "edited"


def test_a_study_leaves_a_table_that_its_script_wrote_itself():
    study = Study("mine")
    (study.folder / "table.csv").write_text("my own")
    with pytest.raises(InputError, match="not written by cope-abm"):
        study.save_table("table", pd.DataFrame({"x": [1]}))
    assert (study.folder / "table.csv").read_text() == "my own"


def test_a_write_that_is_killed_at_its_last_moment_can_be_repeated(monkeypatch):
    def killed(*_):
        raise KeyboardInterrupt

    write_ours(Path("file"), "old")
    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", killed)
        with pytest.raises(KeyboardInterrupt):
            write_ours(Path("file"), "new")
    write_ours(Path("file"), ["new", "er"])
    assert Path("file").read_text() == "newer"
