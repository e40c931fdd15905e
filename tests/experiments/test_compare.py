import json
import shutil
from pathlib import Path

import pandas as pd
import pytest
from support import ROOT

from cope_abm import InputError, compare, load_run
from cope_abm.output.compare_figures import conduct_by_type

STORED = ROOT / "tests/stored/format-1"


def stored_copy(name, old="", new="", **summary):
    folder = shutil.copytree(STORED, Path(name))
    scenario = folder / "scenario.toml"
    scenario.write_text(scenario.read_text().replace(old, new))
    changed = json.loads((folder / "summary.json").read_text()) | summary
    (folder / "summary.json").write_text(json.dumps(changed))
    return folder


def contents(folder):
    return {file: file.read_bytes() for file in Path(folder).rglob("*") if file.is_file()}


def test_runs_of_the_last_release_are_compared_and_left_as_they_are(cli):
    stored_copy("old/a_1")
    stored_copy("old/=b", "agents = 3", "agents = 7", truthful=False, bid_error=None)
    before = contents("old")
    result = cli("compare", "old/a_1", "old/=b")
    assert contents("old") == before
    assert all(part in result.out for part in ("emerged with agents = 3", "not with agents = 7"))
    assert ["a_1", "=b"] in [line.split() for line in result.out.splitlines()]
    table = pd.read_csv("runs/compare/compare.csv")
    assert list(table["run"]) == ["a_1", "'=b"]
    assert list(table)[:3] == ["run", "agents", "converged"]  # the one setting that differs
    assert list(table["agents"]) == [3, 7]
    assert table["principal_payoff"][0] == pytest.approx(-0.795988)
    assert "-0.7960 ± 0.0006" in Path("runs/compare/report.html").read_text("utf-8")


def test_no_setting_is_named_as_the_cause_when_several_divide_the_runs():
    other = stored_copy("other", "agents = 3", "agents = 7", truthful=False)
    scenario = other / "scenario.toml"
    scenario.write_text(scenario.read_text().replace('"linear"', '"quadratic"'))
    assert compare(STORED, other).verdict.endswith("in 1 of 2 runs: format-1.")


def test_a_key_that_an_older_release_lacked_is_no_difference():
    newer = stored_copy("new", 'loss = "squared"', 'loss = "squared"\nshared_variance = 0.0')
    assert compare(STORED, newer).table.columns[0] == "converged"


def test_folders_of_runs_and_runs_of_one_name_are_taken_and_nothing_is_written():
    for seed in range(7):
        stored_copy(f"sweep/{seed}/run", "seed = 0", f"seed = {seed}")
    result = compare("sweep", [load_run("sweep/0/run")])
    assert list(result.table.index) == [f"{seed}/run" for seed in range(7)]
    assert "emerged in each of the" in result.verdict
    assert list(result.side_by_side()["seed"]) == list("0123456")
    assert [path.name for path in Path().iterdir()] == ["sweep"]


def test_a_users_code_is_not_run_and_its_edit_is_a_difference():
    Path("rule.py").write_text("open('executed', 'w').close()")
    for name in "ab":
        folder = stored_copy(name, 'name = "cope"', 'name = "../rule.py:Rule"')
        with (folder / "scenario.toml").open("a") as file:
            file.write(f'mechanism = "{name * 16}"\n')
    assert list(compare("a", "b").table["code of mechanism"]) == ["a" * 16, "b" * 16]
    assert not Path("executed").exists()


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("summary.json", '{"format": 1}', "damaged"),
        ("summary.json", None, "not finished"),
        ("markets.csv", None, "markets.csv is missing"),
        ("markets.csv", "", "markets.csv is damaged"),
        ("strategy.csv", "group,type\nx,1", "no column 'bid'"),
        ("curves.csv", "step\nx", "does not hold numbers"),
    ],
)
def test_a_damaged_run_is_named_and_leaves_no_folder(cli, name, content, message):
    file = stored_copy("broken") / name
    file.unlink() if content is None else file.write_text(content)
    result = cli("compare", STORED, "broken")
    assert result.code == 2
    assert message in result.err
    assert not Path("runs/compare").exists()


def test_nothing_is_overwritten_and_one_run_is_too_few():
    other = stored_copy("other")
    with pytest.raises(InputError, match="stays as it is"):
        compare(STORED, other, out=other)
    with pytest.raises(InputError, match="at least two"):
        compare(other, other.resolve())


def test_conduct_counts_offered_contracts_and_accepted_work():
    rows = [(0.0, 2, 1, 3), (0.0, 1, 1, 3), (0.0, 5, 0, 0), (0.0, 0, 0, 0), (1.0, 0, 0, 0)]
    markets = pd.DataFrame(rows * 5, columns=["type", "requested_effort", "accepted", "effort"])
    (band,) = conduct_by_type(markets).itertuples()
    assert (band.accepted, band.effort) == pytest.approx((2 / 3, 6 / 3))


@pytest.mark.parametrize(
    ("first", "second", "yes", "no"),
    [
        ('"cope"', '"homogeneous"\nassumed_cost = 0.5', "cope", "homogeneous"),
        ('"x.py:X"\na = 1', '"x.py:X"\na = 2', "X (a=1)", "X (a=2)"),
    ],
)
def test_the_verdict_names_a_parts_keys_only_if_they_tell_the_runs_apart(first, second, yes, no):
    stored_copy("a", 'name = "cope"', f"name = {first}")
    stored_copy("b", 'name = "cope"', f"name = {second}", truthful=False)
    assert f"under {yes}, and not under {no}." in compare("a", "b").verdict
