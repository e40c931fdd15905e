"""What release 0.3.0 wrote opens and resumes. It recorded no checksums, so copies are kept."""

import re
import shutil
from pathlib import Path

import pandas as pd
import pytest
from support import BRIEF, ROOT, tensor

from cope_abm import InputError, Scenario, load_run

RELEASE = ROOT / "tests/stored/release-0.3.0"


def copied(name):
    folder = shutil.copytree(RELEASE / name, Path(name))
    (folder / "report.html").write_text("with my remarks")
    return folder


def test_a_finished_run_bids_as_it_did_and_is_left_alone():
    folder = copied("run")
    before = {file.name for file in folder.iterdir()}
    run = Scenario(agents=2, **BRIEF).run(folder, resume=True)
    assert {file.name for file in folder.iterdir()} - {".lock"} == before
    bids = load_run(folder).market().leaders[0].bid(tensor(run.markets[["type"]]))
    assert bids[:, 0].tolist() == pytest.approx(list(run.markets["bid"]), rel=1e-9)


def test_a_run_that_lacks_its_summary_is_finished_beside_copies():
    folder = copied("run")
    (folder / "summary.json").unlink()
    assert Scenario(agents=2, **BRIEF).run(folder, resume=True).summary["steps"] == 8
    assert (folder / "report.earlier.html").read_text() == "with my remarks"
    assert (folder / "markets.earlier.csv").read_text() == (RELEASE / "run/markets.csv").read_text()


def test_a_sweep_grows_beside_copies_and_is_guarded_from_then_on():
    folder, scenario = copied("sweep"), Scenario(evaluation={"trials": 4096})
    for grid in ([2, 3], [2, 3, 4]):
        result = scenario.sweep({"agents": grid}, task="evaluate", out=folder, workers=1)
        assert result.reused == len(grid) - 1
    copies = {file.name for file in folder.glob("*.earlier*")}
    assert copies == {"report.earlier.html", "sweep.earlier.csv", "sweep.earlier.json"}
    assert (folder / "report.earlier.html").read_text() == "with my remarks"
    (folder / "sweep.csv").write_text("edited")
    with pytest.raises(InputError, match=r"sweep\.csv has been edited"):
        scenario.sweep({"agents": grid}, task="evaluate", out=folder, workers=1)


def test_a_tuning_goes_on_and_keeps_a_price_that_was_edited():
    folder = copied("tuning")
    edited = (folder / "scenario.toml").read_text().replace("0.14142", "0.2")
    (folder / "scenario.toml").write_text(edited)
    free = {"mechanism.price": (0.02, 1)}
    assert Scenario("accuracy-bonus").tune(free, candidates=3, out=folder, workers=1).reused == 3
    assert Scenario(folder / "scenario.earlier.toml").settings["mechanism"]["price"] == 0.2


def test_a_cell_that_took_parrots_for_truthful_is_computed_anew():
    """Parrots leave the principal with its prior, whose variance is 1."""
    folder = copied("parrots")
    scenario = Scenario(population=[{"agent": "parrot"}], evaluation={"trials": 4096})
    result = scenario.sweep({"agents": [5]}, task="evaluate", out=folder, workers=1)
    assert result.table["prediction_error"][0] == pytest.approx(1, rel=0.02)
    assert (folder / "evaluate/agents=5,replicate=0.0.3.0/evaluation.json").exists()


def test_a_job_in_doubt_gets_the_same_payments_with_the_options_that_its_stop_names():
    folder = RELEASE / "job"
    scenario, files = Scenario(folder / "scenario.toml"), ("contracts.csv", "reports.csv")
    with pytest.raises(InputError) as stop:
        scenario.settle(*(folder / name for name in files), audit=False)
    kinds = re.findall(r"--accept (\w+)", str(stop.value))
    assert set(kinds) == {"names", "status", "wild", "short", "scored"}
    result = scenario.settle(*(folder / name for name in files), accept=kinds, audit=False)
    pd.testing.assert_frame_equal(result.payments, pd.read_csv(folder / "payments.csv"), rtol=1e-12)
