"""What the tests share: reference values, and the mathematics written again with SciPy."""

import json
import subprocess
import sys
import time
from functools import partial
from itertools import cycle, islice
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import integrate, optimize

from cope_abm import Scenario
from cope_abm.files.options import Reading
from cope_abm.files.tables import Reader

ROOT = Path(__file__).resolve().parents[1]
# Its `about` says how the values were computed, and to what tolerance.
REFERENCE = json.loads((ROOT / "tests/reference.json").read_text())
slow = partial(pytest.param, marks=pytest.mark.slow)
BELL = {"name": "normal", "mean": 0.5, "sd": 0.15}
BIMODAL = {"name": "mixture", "means": [0.2, 0.7], "sds": [0.05, 0.1]}
BRIEF = {"training": {"steps": 8, "attempts": 1}, "audit": {"effort": 0.1}}


def in_turn(*choices):
    """Cases in which every value occurs, but not with every other: the shorter lists go round."""
    return list(islice(zip(*map(cycle, choices), strict=False), max(map(len, choices))))


def manual(page, start="", end=None):
    """The text of a page under docs/, from the heading `start` to the heading `end`."""
    text = (ROOT / f"docs/{page}.md").read_text("utf-8")
    return text[text.index(start) : end and text.index(end)]


def tensor(values):
    return torch.tensor(np.array(values), dtype=torch.float64)


def game_of(**settings):
    return Scenario(**{"population": [{"agent": "truthful"}], **settings}).market().game


def contracts_of(bids, **settings):
    """Effort, fee, penalty and bonus [4, bidders] for one market."""
    return torch.cat(list(game_of(agents=len(bids), **settings).contracts(tensor([bids])))).numpy()


def assert_truthful(summary, unit=1.0):
    assert summary["converged"] is True
    assert summary["truthful"] is True
    assert summary["bid_error"] <= 0.005
    assert summary["effort_error"] <= 0.02
    assert summary["report_error"] <= 0.01
    assert summary["regret"]["mean"] <= 1e-4 * unit


def assert_best_among_single_rules(run):
    """The search clears the learned play, and only the form of the pay keeps the verdict open."""
    assert run.converged is None
    assert "cannot cover" in run.summary["explanation"]
    assert run.summary["regret"]["mean"] <= run.summary["tolerance"]


def assert_best_responses_to_homogeneous(run, power):
    """N = 5, assumed cost 0.5, τ = 1: an agent maximises −β/(1 + q) − θ·qᵖ/p."""
    if power == 1:
        asked = (0.5**-0.5 - 1) / 5
    else:
        asked = optimize.brentq(lambda q: 0.5 * q * (1 + 5 * q) ** 2 - 1, 0, 1)
    beta = 0.5 * asked ** (power - 1) * (1 + asked) ** 2

    def best(theta):
        return optimize.brentq(lambda q: beta / (1 + q) ** 2 - theta * q ** (power - 1), 0, 1e6)

    rows = run.markets
    cheap = rows[(rows["type"] < 0.49) & (rows["accepted"] == 1)][:2000]
    wanted = cheap["type"].map(best)
    assert (run.converged, run.truthful, run.summary["bid_error"]) == (True, False, None)
    assert (cheap["effort"] - wanted).abs().sum() / wanted.sum() <= 0.03
    assert rows[rows["type"] < 0.49]["accepted"].all()
    assert not rows[rows["type"] > 0.51]["accepted"].any()


def first_price_bid(law, agents, theta):
    """b = θ + ∫ from θ to 1 of (1 − F(z))ᴺ⁻¹ dz / (1 − F(θ))ᴺ⁻¹."""
    above = integrate.quad(lambda z: law.sf(z) ** (agents - 1), theta, 1)[0]
    return theta + above / law.sf(theta) ** (agents - 1)


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def start(*arguments):
    """The command line in a process that hears Ctrl-C, even if this one runs in the background."""
    code = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)\n"
    code += "from cope_abm.cli import main; main()"
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, "-c", code, *map(str, arguments)], **pipes)


def wait_for(condition, process):
    """Poll until `condition()` gives something, while `process` lives."""
    while not (found := condition()):
        assert process.poll() is None, process.communicate()
        time.sleep(0.01)
    return found


def read_columns(source, names, **options):
    """The last of the columns `names` as numbers, and the table."""
    reader = Reader(Reading(**options))
    with reader.doubts.gathered():
        table = reader.read(source, "bids", names)
        return table.numbers(names[-1]).tolist(), table
