import ast
import shlex
from pathlib import Path

import pytest
from support import ROOT, contracts_of

import cope_abm
from cope_abm import Scenario
from cope_abm.cli.examples import examples
from cope_abm.scenario import catalog

MECHANISMS = {"contest", "relative-score", "output-agreement", "cope-spot-check", "cope-peer"}


def test_everything_listed_can_be_copied_and_uses_the_public_api_only():
    found = list(examples())
    sources = {
        file
        for part in ("agents", "policies", "scenarios")
        for file in (ROOT / part).glob("[!_]*.*")
    }
    assert sources <= {one.source for one in found}
    assert {one.name for one in found if one.kind == "mechanism"} >= MECHANISMS | {"accuracy-bonus"}
    for example in found:
        file = example.copy(Path("my files", example.kind))
        if example.kind == "scenario":
            assert Scenario(file).settings == Scenario(example.name).settings
            continue
        for line in ast.walk(ast.parse(file.read_bytes())):
            if isinstance(line, ast.ImportFrom) and line.module.startswith("cope_abm"):
                assert line.module == "cope_abm"
                assert {alias.name for alias in line.names} <= set(cope_abm.__all__)
        if example.defines:
            part = shlex.split(example.command(file))[-1].rpartition("=")[2]
            assert catalog.find(example.kind, part).__name__ == example.defines


def test_a_copied_mechanism_offers_the_contracts_of_the_original(cli):
    assert "contest.py:Contest" in cli("copy", "contest.py").out
    copied = contracts_of([0.2, 0.7], mechanism="contest.py:Contest")
    assert (copied == contracts_of([0.2, 0.7], mechanism="contest")).all()


def test_a_shared_name_means_the_scenario_and_nothing_is_overwritten(cli):
    assert "--kind mechanism" in cli("copy", "contest").out
    Path("contest.toml").write_text("edited")
    again = cli("copy", "contest")
    assert (again.code, Path("contest.toml").read_text()) == (2, "edited")
    assert "exists and stays" in again.err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["copy", "shirkr"], "Did you mean 'shirker'?"),
        (["copy", "cope", "--kind", "mechanism"], "Subclass cope_abm.Cope"),
        (["copy", "cope", "--kind", "agnet"], "Did you mean 'agent'?"),
        (["copy", "shirker", "--out", "a.toml"], "must end in .py"),
        (["script", "ironnig"], "Did you mean 'ironing'?"),
        (["script", "../agents/learner"], "no bundled script"),
    ],
)
def test_a_wrong_name_is_refused_with_a_hint(cli, arguments, message):
    result = cli(*arguments)
    assert result.code == 2
    assert message in result.err
    assert not list(Path().iterdir())


def test_a_script_gets_its_options(cli):
    assert "--steps" in cli("script", "demo.py", "--help").out
    refused = cli("script", "demo", "--seed", "-1")
    assert refused.code == 2
    assert "seed must be" in refused.err
