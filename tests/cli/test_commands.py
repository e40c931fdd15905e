"""Scenario files, overrides and the command line."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
from support import ROOT

import cope_abm
from cope_abm import InputError, Scenario


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("agnets=3", "unknown key 'agnets'. Did you mean 'agents'?"),
        ("training.step=3", "Did you mean 'steps'?"),
        ("steps=3", "Did you mean 'training.steps'?"),
        ("signal.variance=-.5", "variance must be above 0"),
        ("types.hihg=2", "Did you mean 'high'?"),
        ("mechanism=cop", "Did you mean 'cope'?"),
        ("types.low=1", "low (1) must be below high (1)"),
        ("signal.variance=0", "variance must be above 0"),
        ("signal.mean=nan", "signal.mean must be a finite number"),
        ("types.high=inf", "types.high must be a finite number"),
        ('mechanism={name="homogeneous", assumed_cost=2}', "must lie in the range of types"),
        ("mechanism=cope-printed", 'cost = "linear"'),
        ("mechanism=missing.py:Rule", "there is no file"),
        ("agents=0", "agents must be greater than or equal to 1"),
        ("agents=2.5", "agents must be a valid integer"),
        ("agents=1000000", "10000"),
        ("evaluation.trials=1000000000000", "100000000"),
        ('cost={name="power", exponent=0.5}', "exponent must lie between 1"),
        ('types={name="scipy", distribution="norm"}', "unbounded"),
        ("population.0.count=7", "add up to 7, but agents = 5"),
        ("population.0.agent=ring", "teams of 2"),
        ("deposit=1", "limited_liability"),
        ("format=2", "upgrade"),
        ("seed", "KEY=VALUE"),
    ],
)
def test_a_bad_scenario_is_refused_before_any_work(cli, setting, message):
    result = cli("run", "cope", "--set", setting)
    assert (result.code, result.out) == (2, "")
    assert message in result.err
    assert len(result.err.splitlines()) == 1
    assert not Path("runs").exists()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("agents = ", "not valid TOML"),
        ("agent = 3", "Did you mean 'agents'"),
        ("\0\1\2", "s.toml"),
    ],
)
def test_a_bad_file_is_named(content, message):
    Path("s.toml").write_text(content)
    with pytest.raises(InputError, match=message):
        Scenario("s.toml")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_files_from_windows_editors_load(encoding):
    Path("s.toml").write_bytes('description = "Zoë’s"\r\nagents = 7\r\n'.encode(encoding))
    settings = Scenario("s.toml").settings
    assert (settings["description"], settings["agents"]) == ("Zoë’s", 7)


def test_a_script_named_as_a_scenario_points_to_its_command():
    with pytest.raises(InputError, match="`cope-abm script demo`"):
        Scenario("demo")


def test_overrides_reach_into_parts():
    settings = Scenario("homogeneous", **{"mechanism.assumed_cost": 0.3, "types.high": 2}).settings
    assert settings["mechanism"]["assumed_cost"] == 0.3
    assert settings["types"] == {"name": "uniform", "low": 0, "high": 2}


def test_the_bundled_cope_scenario_writes_out_the_defaults():
    assert Scenario("cope", description="").settings == Scenario().settings


@pytest.mark.parametrize("file", sorted((ROOT / "scenarios").glob("*.toml")), ids=lambda f: f.stem)
def test_every_bundled_scenario_plays(file):
    market = Scenario(file.stem).market()
    market.step()
    assert market.round.payments.isfinite().all()


def test_nothing_is_loaded_from_the_working_directory():
    Path("agents").mkdir()
    Path("agents/shirker.py").write_text("raise SystemExit('loaded')")
    Path("cope").write_text("agents = 9")
    assert len(Scenario("cope", population=[{"agent": "shirker"}]).market().bidders) == 5


def test_audit_and_evaluate_print_for_people_and_for_scripts(cli):
    assert cli("audit", "face-value", "--json").json["verdict"] == "manipulable"
    shown = cli("audit", "bell-curve")
    assert "gains" in shown.out
    assert shown.err.startswith("warning: COPE needs a penalty")
    found = cli("evaluate", "cope-linear", "--set", "agents=3", "--json").json
    assert found["principal_payoff"] == pytest.approx(-0.7955, abs=1e-3)
    shown = cli("evaluate", "cope")
    assert "The planner's profit" in shown.out
    assert shown.err == ""


def test_list_names_every_part(cli):
    found = cli("list", "--json").json
    assert {"cope-ironed", "first-price"} <= found["mechanisms"].keys()
    assert {"ring", "raw-reporter"} <= found["agents"].keys()
    assert all(about for entries in found.values() for about in entries.values())
    assert "reproduce_paper.py" in cli("list").out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("run cope --set agnets=2", "Did you mean 'agents'?"),
        ("audit cope --set mechanism=rules.py:Rule", "there is no file"),
        ("stress absent.toml", "does not exist"),
    ],
)
def test_a_slip_is_refused_before_the_slow_imports(arguments, message):
    command = [sys.executable, "-X", "importtime", "-m", "cope_abm", *arguments.split()]
    result = subprocess.run(command, capture_output=True, text=True)
    *imports, error = result.stderr.splitlines()
    assert (result.returncode, message in error) == (2, True)
    loaded = {line.rpartition("|")[2].strip() for line in imports}
    assert "pydantic" in loaded
    assert not loaded & {"torch", "scipy", "pandas", "mesa", "matplotlib"}


def test_an_error_in_an_import_is_not_taken_for_a_missing_name(monkeypatch):
    monkeypatch.setattr(cope_abm, "_HOMES", {"broken": ["Broken"]})
    monkeypatch.setattr(cope_abm, "__path__", [str(Path.cwd())])
    Path("broken.py").write_text("import math\nmath.gone")
    with pytest.raises(ImportError, match="module 'math' has no attribute 'gone'"):
        from cope_abm import Broken  # noqa: F401


@pytest.mark.skipif(sys.platform != "linux", reason="it limits the size of a file as Linux does")
@pytest.mark.parametrize("unbuffered", ["1", ""])
@pytest.mark.parametrize("rows", [100, 100_000])
def test_output_that_does_not_fit_on_the_disk_is_an_error(unbuffered, rows):
    code = "import resource, cope_abm; resource.setrlimit(resource.RLIMIT_FSIZE, (200, 200))\n"
    code += f"cope_abm.script(lambda: print('a,1\\n' * {rows}, end=''))"
    with open("out.csv", "w") as out:
        result = subprocess.run(
            [sys.executable, "-B", "-c", code],
            stdout=out,
            stderr=subprocess.PIPE,
            text=True,
            env=os.environ | {"PYTHONUNBUFFERED": unbuffered},
        )
    assert (result.returncode, len(result.stderr.splitlines())) == (2, 1)
    assert "File too large" in result.stderr


def test_help_does_not_import_torch():
    command = [sys.executable, "-X", "importtime", "-m", "cope_abm", "run", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "--resume" in result.stdout
    assert "typer" in result.stderr
    assert "torch" not in result.stderr
