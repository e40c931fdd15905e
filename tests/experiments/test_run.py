import base64
import html
import json
import math
import shutil
import signal
from pathlib import Path

import pytest
from support import BRIEF, ROOT, rms, slow, start, tensor, wait_for
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams import metadata

from cope_abm import InputError, Scenario, load_run
from cope_abm.output.style import render

SETTINGS = {"training.steps": 24, "training.attempts": 1, "audit.effort": 0.1}
OPTIONS = [word for key, value in SETTINGS.items() for word in ("--set", f"{key}={value}")]
STORED = ROOT / "tests/stored/format-1"


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    return Scenario("cope", **SETTINGS).run(tmp_path_factory.mktemp("unbroken"))


def board(folder):
    return EventAccumulator(str(folder)).Reload()


def numbers(folder):
    summary = json.loads((folder / "summary.json").read_text()) | {"train_seconds": None}
    return summary, {file.name: file.read_bytes() for file in folder.glob("*.csv")}


def test_the_folder_holds_the_documented_files(unbroken):
    columns = "market,agent,type,bid,requested_effort,accepted,effort,observation,report,truth,"
    assert ",".join(unbroken.markets) == columns + "prediction,payment"
    assert unbroken.markets["market"].nunique() >= 2000
    assert list(unbroken.strategy) == ["group", "type", "bid"]
    assert len(unbroken.strategy) >= 101
    assert unbroken.summary["format"] == 1
    assert {f.stem for f in unbroken.folder.glob("*.png")} == {"strategies", "learning", "regret"}
    assert "torch = " in (unbroken.folder / "scenario.toml").read_text()
    assert Scenario(unbroken.folder / "scenario.toml").settings["training"]["steps"] == 24


def test_tensorboard_gets_documented_curves_figures_and_hparams(unbroken):
    events, manual = board(unbroken.folder), (ROOT / "docs/runs.md").read_text()
    assert {"error/bid", "regret/mean", "payoff/principal"} <= set(events.Tags()["scalars"])
    assert all(f"`{tag}`" in manual for tag in events.Tags()["scalars"])
    assert len(events.Images("strategies")) >= 3
    assert events.PluginTagToContent("hparams")
    assert not [path for path in unbroken.folder.iterdir() if path.is_dir()]


def test_each_number_of_a_scenario_can_be_an_axis_in_hparams():
    keys = {"value": 3, "decline_fee": 0.01, "training.tremble": 0.5, "mechanism.price": 0.2}
    run = Scenario("accuracy-bonus", population=[{"agent": "truthful"}], **BRIEF, **keys).run()
    logged = board(run.folder).PluginTagToContent("hparams")
    assert metadata.EXPERIMENT_TAG not in logged  # which would hide other mechanisms' keys
    session = metadata.parse_session_start_info_plugin_data(logged[metadata.SESSION_START_INFO_TAG])
    assert {key: session.hparams[key].number_value for key in keys} == keys
    assert session.hparams["mechanism"].string_value == "accuracy-bonus"


def test_logarithmic_curves_hold_the_same_measurements(unbroken):
    events, curves = board(unbroken.folder), unbroken.curves.set_index("step")
    logged = {event.step: event.value for event in events.Scalars("convergence_log10/bid_error")}
    assert logged == pytest.approx(curves["bid_error"].map(math.log10).to_dict(), abs=1e-5)
    regret = events.Scalars("regret/mean")
    assert 3 <= len(regret) < len(curves)
    assert regret[-1].step == unbroken.summary["steps"]
    assert regret[-1].value == pytest.approx(unbroken.summary["regret"]["mean"])


def test_the_report_tells_the_result_and_how_to_repeat_it(unbroken):
    page = html.unescape((unbroken.folder / "report.html").read_text("utf-8"))
    assert unbroken.summary["explanation"] in page
    assert f"{unbroken.summary['effort_error']:.4g}" in page
    assert page.count("<img") == 3
    assert (unbroken.folder / "scenario.toml").read_text() in page
    assert "cope-abm run scenario.toml" in page
    assert unbroken.summary["start"] == "random"


@pytest.mark.draws
def test_a_notebook_gets_a_table_and_the_figures_of_the_folder(unbroken):
    run = load_run(unbroken.folder)
    assert "<table" in run._repr_html_()
    assert "<img" in run._repr_html_()
    figures = run.figures
    assert set(figures) == {"strategies", "learning", "regret"}
    assert render(figures["strategies"]) == (run.folder / "strategies.png").read_bytes()


@pytest.mark.parametrize("blow", [slow(signal.SIGINT), signal.SIGKILL])
def test_a_resumed_run_equals_an_unbroken_one(cli, unbroken, blow):
    process, folder = start("run", "cope", *OPTIONS), Path("runs/cope")
    checkpoint = folder / "checkpoint.safetensors"
    wait_for(lambda: checkpoint.exists() and b'\\"step\\": 7' in checkpoint.read_bytes(), process)
    process.send_signal(blow)
    assert "Traceback" not in process.communicate()[1]
    with pytest.raises(InputError, match="not finished"):
        load_run(folder)

    assert cli("run", "cope", *OPTIONS, "--resume").code == 0
    assert numbers(folder) == numbers(unbroken.folder)
    resumed, whole = (board(one).Scalars("error/bid") for one in (folder, unbroken.folder))
    assert [(e.step, e.value) for e in resumed] == [(e.step, e.value) for e in whole]


def test_a_run_is_never_overwritten(cli, unbroken):
    before = numbers(unbroken.folder)
    assert "is not empty" in cli("run", "cope", *OPTIONS, "--out", unbroken.folder).err
    changed = cli("run", "cope", *OPTIONS, "--set", "seed=1", "--out", unbroken.folder, "--resume")
    assert changed.code == 2
    assert "seed was 0 and is now 1" in changed.err
    assert numbers(unbroken.folder) == before


@pytest.mark.slow
def test_another_seed_gets_a_new_folder_and_other_numbers(unbroken):
    Path("runs/cope").mkdir(parents=True)
    run = Scenario("cope", seed=1, **SETTINGS).run()
    assert run.folder == Path("runs/cope-2")
    assert run.summary["bid_error"] != unbroken.summary["bid_error"]


def test_loading_executes_no_code_and_names_stay_text():
    Path("rule.py").write_text(
        "import cope_abm\nopen('executed', 'w').close()\nclass Rule(cope_abm.Cope): ..."
    )
    run = Scenario(mechanism="rule.py:Rule", population=[{"name": "=$007$"}], **BRIEF).run()
    Path("executed").unlink()
    Path("rule.py").write_text(Path("rule.py").read_text() + "\n# edited")
    stored = load_run(run.folder)
    assert set(stored.strategy["group"]) == {"=$007$"}
    assert "\n'=$007$," in (run.folder / "strategy.csv").read_text()
    stored.market("cope")
    with pytest.raises(InputError, match="trust_code"):
        stored.market()
    assert not Path("executed").exists()
    load_run(run.folder, trust_code=True).market()
    assert Path("executed").exists()


def test_a_format_1_folder_opens_and_plays():
    run = load_run(STORED)
    assert run.truthful is True
    assert len(run.curves) > 10
    assert run.markets["accepted"].isin([0, 1]).all()
    bids = run.market().leaders[0].bid(tensor(run.strategy[["type"]]))[:, 0]
    assert rms(bids.numpy() - run.strategy["bid"]) < 1e-9
    # Truthful play, so the reference values for linear cost and N = 3 hold.
    evaluation, audit = run.evaluate(), run.audit("cope-printed")
    assert evaluation["principal_payoff"] == pytest.approx(-0.7955, abs=0.01)
    assert audit.verdict == "manipulable"
    assert "gain by leaving learned play" in audit._repr_html_()
    assert (set(audit.figures), set(evaluation.figures)) == ({"regret"}, {"outcomes"})
    assert "Converged to truthful play." in run._repr_html_()


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("summary.json", '{"format": 2}', "upgrade"),
        ("summary.json", "{", "damaged"),
        ("checkpoint.safetensors", "rubbish", "damaged"),
    ],
)
def test_a_damaged_or_newer_folder_is_named(name, content, message):
    folder = shutil.copytree(STORED, Path("copy"))
    (folder / name).write_text(content)
    with pytest.raises(InputError, match=message):
        load_run(folder).market()


def test_an_audit_with_a_folder_writes_its_report_and_the_map_of_gains(cli):
    arguments = ("audit", "face-value", "--set", "audit.effort=0.1", "--out", "found")
    assert "Report: found/report.html" in cli(*arguments).out
    page = html.unescape(Path("found/report.html").read_text("utf-8"))
    assert "The verdict is manipulable" in page
    assert json.loads(Path("found/audit.json").read_text())["explanation"] in page
    assert base64.b64encode(Path("found/gain_map.png").read_bytes()).decode() in page
    assert "is not empty" in cli(*arguments).err
    assert "is not a run folder" in cli("compare", "found", STORED).err
