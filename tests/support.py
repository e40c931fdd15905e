"""What the tests share: reference values, and the mathematics written again with SciPy."""

import json
import re
import subprocess
import sys
import time
from functools import cache, partial
from itertools import cycle, islice
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pytest
import torch
from scipy import integrate, optimize
from torch.utils.tensorboard import SummaryWriter

from cope_abm import Contracts, InputError, Mechanism, Scenario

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


def interrupted_run(scenario, folder):
    """Begin or resume a run, and press Ctrl-C as it opens its TensorBoard log."""
    ctrl_c = patch.object(SummaryWriter, "__init__", side_effect=KeyboardInterrupt)
    with ctrl_c, pytest.raises(KeyboardInterrupt):
        scenario.run(folder, resume=True)


def changed_keys(scenario, folder):
    """The keys that the refusal to resume `folder` names, each with its old and its new value."""
    with pytest.raises(InputError, match="cannot resume") as refusal:
        interrupted_run(scenario, folder)
    changes = re.findall(r"(\S+) was (.+?) and is now (.+?)[;.] ", str(refusal.value))
    return {key: (old, new) for key, old, new in changes}


class Wage(Mechanism):
    """The same contract for any bid, which leaves `contracts` little to do but read its file."""

    def contracts(self, bids):
        one = torch.ones_like(bids)
        return Contracts(one, one, 0 * one, 0 * one)


@cache
def any_bid():
    return Scenario(mechanism=Wage, types={"low": 0, "high": 1e12})


def awards(source, **options):
    """The contracts for a table of bids. They repeat each agent and its bid as they were read."""
    return any_bid().contracts(source, audit=False, **options)
