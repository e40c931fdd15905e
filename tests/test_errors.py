"""Whose fault an error is, and how its traceback is shown."""

import sys
import traceback
from contextlib import suppress
from pathlib import Path

import pytest
import torch
from support import ROOT
from training_by_hand import take_steps

from cope_abm import (
    Cope,
    InputError,
    Policy,
    Scenario,
    Study,
    TypeLaw,
    load_run,
    script,
)
from cope_abm.api import study
from cope_abm.errors import TRACEBACK
from cope_abm.experiments import sweep
from cope_abm.experiments.tuning import judge as tune_judge
from cope_abm.mechanisms import cope
from cope_abm.output import migrations

RULE = """import cope_abm

class Rule(cope_abm.Cope):
    def contracts(self, bids):
        if self.economy.agents < 5:
            return 1 / 0
        return super().contracts(bids)
"""
ITS_LINE = 'rule.py", line 6, in contracts'
SWEEP = ["sweep", "cope", "--grid", "agents=2,3", "--task", "evaluate", "--workers", 1]
TUNE = ["tune", "cope", "--free", "agents=2:3", "--workers", 2]


@pytest.fixture(autouse=True)
def rule(scratch, monkeypatch):
    Path("rule.py").write_text(RULE)
    monkeypatch.setenv(TRACEBACK, "0")


@pytest.fixture
def bug(monkeypatch):
    """Plants a TypeError in cope-abm's own code, by taking away a name that a module uses."""
    return lambda module, name: monkeypatch.setattr(module, name, None)


def shown(caught):
    return "".join(traceback.format_exception(caught.value))


@pytest.mark.parametrize("name", ["BID_FLOOR", "scoring_terms"], ids=["constructor", "method"])
def test_a_bug_in_a_mechanism_of_ours_is_no_bad_input_even_if_it_is_inherited(bug, name):
    bug(cope, name)
    for mechanism in ("cope", type("Heir", (Cope,), {})):
        with pytest.raises(TypeError):
            Scenario(mechanism=mechanism)


def test_a_bug_in_restoring_is_no_damaged_checkpoint(bug):
    bug(migrations, "planned_work")
    with pytest.raises(TypeError):
        load_run(ROOT / "tests/stored/format-1").market()


class WrongSignature(Cope):
    def contracts(self):
        pass


class WrongArgument(Cope):
    def contracts(self, bids):
        return super().contracts(None)


class WrongInPyTorch(Cope):
    def contracts(self, bids):
        return torch.nn.Linear(99, 1)(bids)


@pytest.mark.parametrize("mechanism", [WrongSignature, WrongArgument, WrongInPyTorch])
def test_a_users_mistake_is_the_users_wherever_it_surfaces(mechanism):
    with pytest.raises(InputError, match=f"{mechanism.__name__}.contracts") as caught:
        Scenario(mechanism=mechanism)
    assert caught.value.__cause__ is not None


def test_so_is_one_in_a_law_of_types_that_our_code_calls():
    class Faulty(TypeLaw):
        def __init__(self):
            super().__init__(0, 1)

        def cdf(self, types):
            return 1 / 0

        pdf = cdf

    with pytest.raises(InputError, match=r"ZeroDivisionError.*test_errors.py, line"):
        Scenario(types=Faulty)


def test_the_cause_survives_the_naming_of_its_key():
    Path("broken.py").write_text("1 / 0")
    with pytest.raises(InputError, match=r"^mechanism: loading .*broken.py, line 1") as caught:
        Scenario(mechanism="broken.py:Rule")
    assert isinstance(caught.value.__cause__, ZeroDivisionError)


class Constant(Policy):
    def __init__(self, examples):
        super().__init__(examples)
        self.level = torch.nn.Parameter(torch.zeros(1))


class Detached(Constant):
    def forward(self, inputs):
        return self.level.detach().expand(len(inputs))


@pytest.mark.parametrize(
    ("policy", "message"),
    [(Constant, "must define forward"), (Detached, "differentiable")],
)
def test_a_policy_that_breaks_the_rules_is_bad_input(policy, message):
    with pytest.raises(InputError, match=message):
        take_steps(Scenario(policies={"bid": policy}).market().leaders[0], [0])


def test_the_users_fault_is_one_line_unless_the_traceback_is_asked_for(cli):
    command = ["audit", "cope", "--set", "mechanism=rule.py:Rule", "--set", "agents=2"]
    plain, long = cli(*command), cli(*command, "--traceback")
    assert (plain.code, long.code, len(plain.err.splitlines())) == (2, 2, 1)
    assert "ZeroDivisionError: division by zero (rule.py, line 6)" in plain.err
    assert ITS_LINE in long.err
    assert long.err.endswith(plain.err)


@pytest.mark.parametrize("asked", [False, True])
def test_the_environment_asks_for_a_scripts_traceback(monkeypatch, capsys, asked):
    monkeypatch.setenv(TRACEBACK, str(int(asked)))
    monkeypatch.setattr(sys, "argv", ["script.py"])
    with pytest.raises(SystemExit, match="2"):
        script(lambda: Scenario(mechanism="rule.py:Rule", agents=2))
    assert (ITS_LINE in capsys.readouterr().err) is asked


@pytest.mark.parametrize("cores", [1, 2])
def test_a_studys_jobs_keep_their_fault_and_traceback(monkeypatch, bug, cores):
    monkeypatch.setattr(study, "cores", lambda: cores)
    with pytest.raises(InputError, match="ZeroDivisionError") as caught:
        Study("users").map(lambda n: 1 / n, [(0,), (0,)])
    assert ", in <lambda>" in shown(caught)

    bug(cope, "BID_FLOOR")
    with pytest.raises((TypeError, RuntimeError)) as caught:
        Study("ours").map(Scenario, [(), ()])
    assert "cope.py" in shown(caught)


@pytest.mark.parametrize(("command", "code"), [(SWEEP, 1), (TUNE, 2)], ids=["sweep", "tune"])
def test_a_cell_or_candidate_shows_the_users_traceback_on_request(cli, command, code):
    command = [*command, "--set", "mechanism=rule.py:Rule"]
    plain, long = cli(*command), cli(*command, "--traceback")
    assert (plain.code, long.code) == (code, code)
    assert "Traceback" not in plain.err
    assert ITS_LINE in long.err


@pytest.mark.parametrize("command", [SWEEP, TUNE], ids=["sweep", "tune"])
def test_a_cell_or_candidate_always_shows_our_traceback(cli, bug, command, capsys):
    bug(sweep, "assemble")
    bug(tune_judge, "assemble")
    with suppress(RuntimeError):  # of a tuning in which every candidate failed
        print(cli(*command).err, file=sys.stderr)
    assert "assemble(" in capsys.readouterr().err
