"""Work that an earlier release left unfinished goes on under this one."""

import json
import math
import shutil
import tomllib
from pathlib import Path
from unittest.mock import Mock

import pandas as pd
import pytest
from support import ROOT, assert_truthful, changed_keys, interrupted_run, slow
from torch.utils.tensorboard import SummaryWriter

from cope_abm import InputError, Scenario, load_run

STORED = ROOT / "tests/stored"
UNFINISHED = STORED / "format-1-unfinished"
KILLED_AT = 126
MIRRORED = STORED / "format-1-mirrored"
ITS_KEYS = {
    "mechanism": "relative-score",
    "agents": 2,
    "training": {"steps": 6, "attempts": 1},
    "audit": {"effort": 0.1},
}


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
    folder = shutil.copytree(UNFINISHED, Path("out"))
    defaults = {"decline_fee": "0.0", "training.tremble": "0.03", "signal.shared_variance": "0.0"}
    for key, default in defaults.items():
        assert changed_keys(Scenario("cope", **{key: 0.5}), folder) == {key: (default, "0.5")}
    interrupted_run(Scenario(folder / "scenario.toml"), folder)


def test_cells_of_an_earlier_release_are_reused_with_a_warning(cli):
    shutil.copytree(STORED / "format-1-sweep", "runs/sweep-cope")
    shown = cli("sweep", "cope", "--grid", "agents=2", "--task", "audit", "--json")
    assert shown.json["reused"] == 1
    assert "reused from an earlier release" in shown.err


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


def begun_by_the_mirroring_release(folder):
    Path(folder).mkdir(parents=True)
    shutil.copy(MIRRORED / "scenario.toml", folder)


def stored_mirror(folder):
    return tomllib.loads(Path(folder, "scenario.toml").read_text())["training"].get("mirror")


def test_new_learners_are_not_mirrored_unless_asked():
    scenario = Scenario(**ITS_KEYS)
    assert not scenario.market().leaders[0].scales.mirrored
    assert scenario.replace(**{"training.mirror": True}).market().leaders[0].scales.mirrored


@pytest.mark.slow
@pytest.mark.parametrize("lost", [(), ("checkpoint.*",)], ids=["checkpoint", "no checkpoint"])
def test_a_mirrored_run_resumes_mirrored(lost):
    folder = shutil.copytree(MIRRORED, Path("runs/cope"), ignore=shutil.ignore_patterns(*lost))
    run = Scenario("cope", **ITS_KEYS).run(resume=True)
    assert (run.folder, run.summary["steps"]) == (folder, 6)
    for one in (run, load_run(folder)):
        assert one.settings["training"]["mirror"] is True
        assert one.market().leaders[0].scales.mirrored


@pytest.mark.parametrize(
    ("folder", "keys", "mirror"), [(MIRRORED, ITS_KEYS, False), (UNFINISHED, {}, True)]
)
def test_asking_for_another_mirror_is_a_change(folder, keys, mirror):
    shutil.copytree(folder, "out")
    with pytest.raises(InputError, match=f"training.mirror was {not mirror} and is now {mirror}"):
        Scenario("cope", **keys, **{"training.mirror": mirror}).run("out", resume=True)


def test_a_mirror_that_was_asked_for_must_be_asked_for_again():
    interrupted_run(Scenario(training={"mirror": True}), "out")
    assert changed_keys(Scenario(), "out") == {"training.mirror": ("True", "False")}


def test_a_mirrored_sweep_goes_on_mirrored(monkeypatch):
    # Each cell fails as soon as it has its folder.
    monkeypatch.setattr(SummaryWriter, "__init__", Mock(side_effect=InputError("stopped")))
    begun_by_the_mirroring_release("runs/sweep-cope")
    for _ in range(2):  # the second time, it meets cells of this release
        result = Scenario("cope", **ITS_KEYS).sweep({"agents": [2, 3]})
        assert result.folder == Path("runs/sweep-cope")
        assert [stored_mirror(cell) for cell in result.folder.glob("run/*")] == [True, True]


@pytest.mark.slow
def test_a_mirrored_tuning_goes_on_mirrored():
    begun_by_the_mirroring_release("runs/tune-cope/search")
    result = Scenario("cope", **ITS_KEYS).tune({"agents": (2, 3)}, candidates=3, workers=1)
    assert result.folder == Path("runs/tune-cope")
    runs = [file.parent for file in result.folder.rglob("summary.json")]
    assert len(runs) == 3  # two candidates and the confirmation
    assert all(stored_mirror(folder) for folder in [result.folder, *runs])


@pytest.mark.slow
def test_cells_whose_verdict_the_market_never_checked_are_reused_with_a_warning():
    scenario = Scenario("homogeneous")
    first = scenario.sweep({}, task="audit")
    assert scenario.sweep({}, task="audit").warnings == ()
    (file,) = first.folder.glob("audit/*/audit.json")
    file.write_text(file.read_text().replace('"evaluator"', '"absent in 0.2.0"'))
    again = scenario.sweep({}, task="audit")
    assert (again.reused, "reused from an earlier release" in again.warnings[0]) == (1, True)


def test_contracts_with_a_promise_still_settle():
    folder = STORED / "format-1-promise"
    rows = pd.DataFrame({"agent": ["Ada"] * 3, "question": [1, 2, 3], "report": [28, 36, 50]})
    result = Scenario(folder / "scenario.toml").settle(
        folder / "contracts.csv", rows.assign(truth=[43, 50, None]), declined="Bo", audit=False
    )
    terms = pd.read_csv(folder / "contracts.csv").iloc[0]
    moved = 10 * terms["effort"] / (terms["effort"] + 1 / 144)  # the answers stand for 40 and 50
    error = (3**2 + (10 - moved) ** 2) / 2
    due = 3 * terms["bonus"] * math.exp(-terms["penalty"] * error)
    assert result.payments["payment"].tolist() == pytest.approx([due, 0])
