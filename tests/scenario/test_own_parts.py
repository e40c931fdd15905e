"""Users' own parts: the code and commands of the manual, and faulty variants."""

import re
import shlex
from pathlib import Path

import numpy as np
import pytest
import torch
from support import BRIEF, manual, slow

from cope_abm import Bidder, Contracts, Cope, InputError, Mechanism, Policy, Scenario

PAGE = manual("own-rule", "## A rule with bids") + manual("extending")
COMMANDS = [
    slow(command) if re.search("questions=|fallback|k = 3", command) else command
    for command in re.findall(r"^cope-abm (?!script)(.*)", PAGE, re.MULTILINE)
]


@pytest.fixture
def examples():
    for name, code in re.findall(r"```(?:python|toml)\n# (\S+)\n(.*?)```", PAGE, re.DOTALL):
        Path(name).write_text(code, encoding="utf-8")


@pytest.mark.usefixtures("examples")
@pytest.mark.parametrize("command", COMMANDS)
def test_the_commands_in_the_manual_run(cli, command):
    brief = ["training.steps=8", "training.attempts=1", "audit.effort=0.2"]
    brief += ["stress.trials=4096", "evaluation.trials=2048"]
    result = cli(*shlex.split(command), *(f"--set={setting}" for setting in brief), "--json")
    assert result.code == 0, result.err
    assert result.json


@pytest.mark.slow
@pytest.mark.usefixtures("examples")
def test_the_examples_do_what_the_manual_says():
    audit = Scenario(mechanism="shortlist.py:Shortlist").audit()
    assert audit.verdict == "manipulable"
    assert audit.best_deviation.effort > audit.best_deviation.requested_effort == pytest.approx(0.5)
    assert Scenario(signal="noisy.py:Noisy").audit().verdict == "no-gain-found"
    with pytest.raises(InputError, match="k must be a valid integer"):
        Scenario(mechanism={"name": "shortlist.py:Shortlist", "k": "two"})


@pytest.mark.slow
@pytest.mark.usefixtures("examples")
@pytest.mark.parametrize(("chance", "verdict"), [(0.5, "manipulable"), (1, "no-gain-found")])
def test_the_peers_are_at_fault_as_the_manual_says(chance, verdict):
    scenario = Scenario("fallback.toml", verification=chance, audit={"effort": 0.2})
    assert scenario.audit().verdict == verdict


def test_the_blocks_on_learners_run_in_order_and_assert_what_the_manual_says():
    blocks, names = re.findall(r"```python\n(?!#)(.*?)```", PAGE, re.DOTALL), {}
    assert len(blocks) == 2
    for block in blocks:
        exec(block, names)


@pytest.mark.parametrize(
    ("effort", "message"),
    [
        (lambda bids: bids * torch.nan, r"effort from Faulty\.contracts is NaN for bids \["),
        (lambda bids: 1 / bids, r"Faulty\.contracts is infinite for bids \[0, "),
        (lambda bids: bids - 0.5, r"effort from Faulty\.contracts is negative .* for bids \["),
        (lambda bids: bids[:, 0], r"Faulty\.contracts must be a tensor of shape \[8, 5\]"),
        (lambda bids: bids.nothing, r"Faulty\.contracts on input of shape .* AttributeError"),
    ],
)
def test_a_faulty_mechanism_is_named_with_its_input(effort, message):
    class Faulty(Mechanism):
        def contracts(self, bids):
            return Contracts(effort(bids), bids, bids, bids)

    with pytest.raises(InputError, match=message):
        Scenario(mechanism=Faulty)


class OverAllMarkets(Cope):
    def contracts(self, bids):
        return super().contracts(bids).map(lambda term: term * (bids == bids.min()))


class GrandMean(Cope):
    def predict(self, contracts, accepted, reports):
        return reports.mean().expand(len(reports))


class Peers(Cope):
    def payment(self, contracts, reports, truth):
        return super().payment(contracts, reports, reports.mean(-1, keepdim=True))


class PooledMarkets(Cope):
    def payments(self, contracts, accepted, reports, truth, verified):
        return self.payment(contracts, reports, reports.mean())


class Boastful(Cope):
    def expected_payment(self, contracts, effort, observation, report):
        # It forgets what a lie costs.
        return contracts.fee + contracts.bonus - contracts.penalty / (1 + effort)


class StaleShortcut(Cope):
    offers = Cope.offers

    def contracts(self, bids):
        effort, fee, penalty, bonus = super().contracts(bids)
        return Contracts(effort, 1.01 * fee, penalty, bonus)


@pytest.mark.parametrize(
    ("mechanism", "message"),
    [
        (OverAllMarkets, "contracts mixes markets"),
        (GrandMean, "predict mixes markets"),
        (Peers, "payment is not elementwise.* write payments"),
        (PooledMarkets, "payments mixes markets"),
        (Boastful, r"expected_payment gives .* but its payments average"),
        (StaleShortcut, "offers disagrees"),
    ],
)
@pytest.mark.parametrize("cost", ["linear", "quadratic"])
def test_a_mechanism_that_the_audit_would_misjudge_is_refused(mechanism, message, cost):
    with pytest.raises(InputError, match=message):
        Scenario(mechanism=mechanism, cost=cost)


@pytest.mark.parametrize("agents", [1, slow(40)])
@pytest.mark.parametrize("cost", ["linear", "quadratic", slow(lambda q, t: t * (q + q**2))])
def test_sound_mechanisms_pass_those_checks(agents, cost):
    class Plain(Cope):
        pass

    def lottery(draw):
        class Lottery(Cope):
            def contracts(self, bids):
                drawn = torch.as_tensor(draw(tuple(bids.shape))) < 0.5
                return super().contracts(bids).map(lambda term: term * drawn)

        return Lottery

    draws = [
        torch.rand,
        np.random.random,
        lambda s: np.random.default_rng(0).random(s),
    ]
    for mechanism in (Plain, *map(lottery, draws)):
        game = Scenario(mechanism=mechanism, agents=agents, cost=cost).market().game
        assert isinstance(game.mechanism, mechanism)


def test_other_faulty_parts_are_named_too():
    class Unpaid(Cope):
        def payment(self, contracts, reports, truth):
            return reports.sqrt()

    class Greedy(Bidder):
        def bid(self, types):
            return types + 1

    class Wide(Policy):
        def __init__(self, examples):
            super().__init__(examples)
            self.layer = torch.nn.Linear(self.width, 2)

        def forward(self, inputs):
            return self.layer(inputs)

    with pytest.raises(InputError, match=r"Unpaid\.payment is NaN for .* report -"):
        Scenario(mechanism=Unpaid).evaluate()
    with pytest.raises(InputError, match=r"Greedy\.bid is .* outside \[0, 1\], for type"):
        Scenario(population=[{"agent": Greedy}]).run()
    with pytest.raises(InputError, match=r"Wide\.forward.*shape"):
        Scenario(policies={"bid": Wide}, **BRIEF).run()
