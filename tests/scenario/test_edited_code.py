"""Results from before an edit of the user's code are never taken for results after it."""

import errno
import fcntl
import os
import subprocess
import sys
from pathlib import Path
from types import ModuleType

import pytest
from support import changed_keys, interrupted_run

from cope_abm import GradientLearner, InputError, Scenario

NOTEBOOK = """
import dataclasses, enum, functools, re
import numpy as np, pandas as pd, torch
from scipy import stats
from cope_abm import Contracts, Mechanism

EFFORT, UNUSED = 0.5, 11
TABLE, WEIGHTS, FRAME = np.array([1.25]), torch.tensor([1.75]), pd.DataFrame({"a": [2.25]})
LAW, NAMES = stats.beta(2, 3.25), {"ann", "bob", "cy"}

class Size(enum.Enum):
    SMALL = 3.75

@dataclasses.dataclass
class Options:
    size: Size = Size.SMALL
    scale: float = 1.0

OPTIONS = Options(scale=4.25)

@functools.cache
def fee(extra=0.125):
    return EFFORT + extra

def times(factor):
    return lambda x: factor * x

double = times(2.0)

class Base(Mechanism):
    bonus, shape, pattern = 0.0625, np.tanh, re.compile("x+")

    @functools.cached_property
    def unpaid(self):
        return [TABLE, WEIGHTS, FRAME, LAW, NAMES, OPTIONS, double]

    @torch.no_grad()
    def contracts(self, bids):
        one = torch.ones_like(bids)
        return Contracts(EFFORT * one, (fee() + 2) * one, 0 * one, self.bonus * one)

class Flat(Base):
    '''Pays everyone alike.'''
"""
QUICK = {"agents": 2, "evaluation": {"trials": 64}}


@pytest.fixture
def notebook(monkeypatch):
    """Runs cells as a notebook does: in a `__main__` that has no file."""
    monkeypatch.setitem(sys.modules, "__main__", main := ModuleType("__main__"))

    def run(cell):
        exec(cell, vars(main))
        return main.Flat

    return run


@pytest.mark.parametrize(
    ("old", "new"),
    [
        *((number, "9.5") for number in ("0.5", "1.25", "1.75", "2.25", "3.25", "3.75", "4.25")),
        *((number, "9.5") for number in ("0.125", "2.0", "0.0625")),
        ('"cy"', '"di"'),
        ("EFFORT + extra", "EFFORT - extra"),
        ("fee() + 2", "fee() + 3"),
        ("ones_like", "zeros_like"),
        ("np.tanh", "np.sqrt"),
        ("x+", "y+"),
    ],
)
def test_any_edit_that_a_class_can_feel_is_noticed(notebook, old, new):
    interrupted_run(Scenario(mechanism=notebook(NOTEBOOK)), "out")
    edited = Scenario(mechanism=notebook(NOTEBOOK.replace(old, new)))
    assert list(changed_keys(edited, "out")) == ["mechanism.name"]


def test_comments_and_unused_names_are_no_edit(notebook):
    interrupted_run(Scenario(mechanism=notebook(NOTEBOOK)), "out")
    edited = "# a remark\n" + NOTEBOOK.replace("11", "12")
    interrupted_run(Scenario(mechanism=notebook(edited)), "out")


@pytest.mark.slow
def test_another_process_finds_the_same_code():
    code = f"{NOTEBOOK}\nfrom cope_abm import Scenario\n"
    code += f"print(Scenario(mechanism=Flat, **{QUICK}).sweep({{}}, task='evaluate').reused)"
    reused = [
        subprocess.check_output(
            [sys.executable, "-c", code], env=os.environ | {"PYTHONHASHSEED": n}
        )
        for n in "12"
    ]
    assert list(map(int, reused)) == [0, 1]


def test_what_cannot_be_pickled_counts_as_edited(notebook):
    rule = notebook(NOTEBOOK + "import threading; Flat.lock = threading.Lock()")
    interrupted_run(Scenario(mechanism=rule), "out")
    assert list(changed_keys(Scenario(mechanism=rule), "out")) == ["mechanism.name"]


@pytest.mark.slow
@pytest.mark.workers
def test_a_notebooks_class_is_swept_and_an_edit_is_noticed(notebook):
    def sweep(out=None):
        return scenario.sweep({"agents": [3]}, task="evaluate", out=out)

    scenario = Scenario(mechanism=notebook(NOTEBOOK), **QUICK)
    first = sweep()
    assert first.table["payments"][0] == pytest.approx(3 * (0.5 + 0.125 + 2 + 0.0625))
    assert sweep().reused == 1
    notebook("EFFORT = 1.0; fee.cache_clear()")
    with pytest.raises(InputError, match=r"mechanism\.name was Flat with code"):
        sweep(first.folder)
    assert sweep().table["payments"][0] == pytest.approx(3 * (1 + 0.125 + 2 + 0.0625))


@pytest.mark.slow
def test_an_edit_of_a_class_in_the_grid_is_noticed(notebook):
    def payments(cell):
        grid = {"mechanism": [notebook(cell)]}
        return Scenario(**QUICK).sweep(grid, task="evaluate").table["payments"][0]

    assert payments(NOTEBOOK.replace("0.0625", "1.0625")) - payments(NOTEBOOK) == pytest.approx(2)


@pytest.mark.parametrize(
    "usage",
    [
        "from rates import RATE\nclass Rule(Cope):\n def rate(self): return RATE",
        "import rates\nclass Rule(Cope):\n def rate(self): return rates.RATE",
        "class Rule(Cope):\n def rate(self):\n  import rates\n  return rates.RATE",
    ],
)
def test_an_edit_of_a_module_that_a_file_imports_is_noticed(usage, monkeypatch):
    def after_a_restart(rate):
        for name, module in list(sys.modules.items()):
            if str(vars(module).get("__file__")).startswith(str(Path.cwd())):
                del sys.modules[name]
        Path("rates.py").write_text(f"RATE = {rate}")
        return Scenario(mechanism="rule.py:Rule", **QUICK)

    monkeypatch.delitem(sys.modules, "rates", raising=False)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.syspath_prepend(Path.cwd())
    Path("rule.py").write_text(f"from cope_abm import Cope\n{usage}")
    for _ in range(2):
        interrupted_run(after_a_restart(1), "out")
    assert list(changed_keys(after_a_restart(2), "out")) == ["mechanism.name"]


READS_A_FILE = """
import pathlib, torch
from cope_abm import Bidder, Contracts, Cope, Policy

def number():
    return float(pathlib.Path("number.txt").read_text())

class Rule(Cope):
    def payment(self, contracts, reports, truth):
        return super().payment(contracts, reports, truth) + number() * (truth > 0)

class Agent(Bidder):
    def effort(self, types, contracts):
        return number() * contracts.effort

class Line(Policy):
    def __init__(self, examples):
        super().__init__(examples)
        self.slope = torch.nn.Parameter(torch.ones(1))

    def forward(self, inputs):
        return number() * self.slope * inputs[:, 0]

def cost(effort, types):
    return number() * types * effort
"""


@pytest.mark.parametrize(
    ("settings", "changed"),
    [
        ({"mechanism": "own.py:Rule"}, "payments"),
        ({"population": [{"agent": "own.py:Agent"}]}, "efforts"),
        ({"policies": {"bid": "own.py:Line"}}, "bids"),
        ({"cost": "own.py:cost"}, "contracts"),
    ],
)
def test_an_edit_that_no_reading_of_the_code_can_see_shows_in_its_behaviour(settings, changed):
    Path("own.py").write_text(READS_A_FILE)
    Path("number.txt").write_text("0.5")
    for _ in range(2):
        interrupted_run(Scenario(**settings), "out")
    Path("number.txt").write_text("0.501")
    with pytest.raises(InputError, match=f"other {changed} on trial markets"):
        interrupted_run(Scenario(**settings), "out")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("mechanism", "grid"), [("own.py:Rule", {}), ("cope", {"mechanism": ["own.py:Rule"]})]
)
def test_a_sweep_is_then_computed_anew(mechanism, grid):
    def payments(number):
        Path("number.txt").write_text(str(number))
        return Scenario(mechanism=mechanism).sweep(grid, task="evaluate").table["payments"][0]

    Path("own.py").write_text(READS_A_FILE)
    # Each of five agents gets the tip in half of the markets.
    assert payments(0.6) - payments(0.2) == pytest.approx(0.4 * 5 / 2, rel=0.02)


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK])
def test_without_flock_a_folder_is_still_held_and_the_lock_is_named(code, monkeypatch):
    def flock(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(fcntl, "flock", flock)

    class Intruder(GradientLearner):
        def learn(self, *_):
            Scenario(population=[{"agent": Intruder}]).run("out", resume=True)

    scenario = Scenario(population=[{"agent": Intruder}])
    with pytest.raises(InputError, match=r"delete out.\S*lock"):
        scenario.run("out")
    interrupted_run(scenario, "out")  # the lock has ended with the run that held it
