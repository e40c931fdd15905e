"""Every shipped script runs, on a small budget. `make figures` checks what they find in full."""

import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import REFERENCE, ROOT
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from cope_abm import InputError, Scenario, Study, load_run

# Each script's options, and a key of the scenario that they must lead to, with its value.
TRENDS = {
    "risk_aversion": ({"level": [0.5]}, ["risk_aversion"], 0.5),
    "limited_liability": ({"level": [-1]}, ["deposit"], 1),
    "wrong_prior": ({"level": [0.5]}, ["belief", "signal", "mean"], 0.5),
    "wrong_type_law": ({"level": [2]}, ["belief", "types", "b"], 3),
    "unlike_groups": ({"level": [0.25]}, ["population", 0, "types", "high"], 0.75),
    "deviator_share": ({"count": [1]}, ["population", 1, "count"], 1),
}
STORIES = {
    "demo",
    "ironing",
    "no_ground_truth",
    "peer_prediction",
    "ppo_deviator",
    "rare_events",
    "real_crowd",
    "reproduce_paper",
    "ties",
}


def load(name):
    return runpy.run_path(str(ROOT / "scenarios" / f"{name}.py"))


def small(*lines):
    """A scenario file on which a run takes as little time as it can."""
    budget = ["agents=2", "training={steps=2, attempts=1}", "audit={effort=0.1}"]
    Path("small.toml").write_text("\n".join([*budget, "evaluation={trials=1024}", *lines]))
    return "small.toml"


def test_every_script_is_tested_here():
    assert {file.stem for file in ROOT.glob("scenarios/*.py")} == {*TRENDS, *STORIES}


@pytest.mark.slow
def test_the_paper_is_reproduced(capsys):
    load("reproduce_paper")["main"](largest=3)
    table = pd.read_csv("runs/paper/results.csv").set_index(["cost", "rule"])
    for row in (row for row in REFERENCE["outcomes"] if row["scenario"]["agents"] == 3):
        cost, rule = row["scenario"]["cost"], row["scenario"]["mechanism"]
        found = table.loc[cost, rule if rule == "cope" else f"homogeneous {rule['assumed_cost']}"]
        assert found["principal_payoff"] == pytest.approx(
            max(row["principal_payoff"], -1), abs=2e-3
        )
        if rule != "cope":
            best = table.at[(cost, "homogeneous best"), "principal_payoff"]
            assert best >= row["principal_payoff"] - 1e-3
    # By the reference values at N = 3, the gap is 7.5% for linear cost and over 4% for quadratic.
    gaps = pd.read_csv("runs/paper/claims.csv").query("claim.str.contains('centralized')")
    assert list(gaps["holds"]) == ["holds", "does not hold"]
    assert "more than 30%" in capsys.readouterr().out
    assert {file.suffix for file in Path("runs/paper").glob("network_profit.*")} == {".png", ".pdf"}


@pytest.mark.slow
def test_the_demo_prints_one_table(capsys):
    load("demo")["main"](steps=2)
    out = capsys.readouterr().out
    assert len(list(Path("runs").glob("demo-*/summary.json"))) == 4
    assert "demo-homogeneous-quadratic" in out
    assert "tensorboard --logdir runs" in out


@pytest.mark.slow
def test_ironing_repairs_the_bell_curve():
    bell = small('cost="linear"', 'types={name="normal", mean=0.5, sd=0.15}')
    load("ironing")["main"](scenario=bell)
    table = pd.read_csv("runs/ironing/ironing.csv")
    assert list(table["verdict"]) == ["manipulable", "no-gain-found"]
    assert Path("runs/ironing/ironing.png").exists()


@pytest.mark.slow
def test_the_log_score_repairs_cope_on_a_rare_event():
    load("rare_events")["main"](chance=[0.05, 0.5])
    table = pd.read_csv("runs/rare-events/rare_events.csv")
    assert list(table["verdict"]) == ["manipulable", *["no-gain-found"] * 3]
    assert list(table["warned"]) == [True, False, False, False]
    assert [load_run(f"runs/rare-events/{loss}").truthful for loss in ("squared", "log")] == [
        False,
        True,
    ]
    assert Path("runs/rare-events/rare_events.png").exists()


@pytest.mark.slow
def test_gold_turns_a_herd_into_honest_work():
    """With all gold, the rule scores the true label alone. Then honest work has no rival."""
    load("peer_prediction")["main"](share=[0, 1], rule=["output-agreement"], seeds=1)
    table = pd.read_csv("runs/peer-prediction/peer_prediction.csv")
    assert list(table["honest_work"]) == [0, 1]
    assert table["accuracy"][0] < 0.61 < 0.9 < table["accuracy"][1]
    assert Path("runs/peer-prediction/peer_prediction.png").exists()


def test_each_reward_buys_the_announced_effort():
    """At q = 1.5, ∂a/∂q = 0.16. The score rises in a by ½ under gold, and by a/2 for agreement."""
    script = load("peer_prediction")
    base = Scenario(**script["ECONOMY"])
    for rule, slope in [("gold-questions", 0.5), ("output-agreement", 0.3)]:
        assert script["fair_reward"](base, rule) == pytest.approx(
            0.03 * 1.5 / 0.16 / slope, rel=0.03
        )


def test_a_share_of_gold_is_enough_only_if_all_larger_ones_are():
    rows = pd.DataFrame({"gold": [0, 0.1, 0.2, 0.3], "honest_work": [0.8, 0.5, 0.75, 1]})
    assert list(load("peer_prediction")["enough_gold"](rows)["gold"]) == [0.2]


def test_the_parallel_markets_keep_the_contract_of_a_vec_env():
    environment = Scenario(questions=2).environment(4)
    markets = load("ppo_deviator")["ParallelMarkets"](environment)
    markets.reset()
    steps = [markets.step(np.zeros((4, 4))) for _ in range(4)]
    assert [bool(ended.all()) for _, _, ended, _ in steps] == [False, False, False, True]
    assert "terminal_observation" not in steps[2][3][0]
    (first, *_), _, _, (info, *_) = steps[3]
    stage = environment.observation_names.index("bid_stage")
    assert (first[stage], info["terminal_observation"][stage]) == (1, 0)
    assert info["TimeLimit.truncated"] is False
    for indices, count in [(None, 4), (2, 1), ([0, 3], 2)]:
        assert markets.get_attr("action_space", indices) == [markets.action_space] * count
        assert markets.env_is_wrapped(object, indices) == [False] * count
    markets.set_attr("mark", 1)
    assert markets.env_method("__getattribute__", "mark") == [1] * 4
    with pytest.raises(NotImplementedError):
        markets.set_attr("mark", 2, indices=0)


@pytest.mark.slow
def test_ppo_counts_episodes_of_any_length_under_any_seed():
    scenario = Scenario(small("questions=3"), seed=2**32)
    _, curve = load("ppo_deviator")["measure"](scenario, 2, Path("curves"))
    assert list(curve.index) == [2048, 4096]


@pytest.mark.slow
def test_ppo_trains_with_curves_and_a_report():
    load("ppo_deviator")["main"]([small()], updates=1)
    (row,) = pd.read_csv("runs/ppo-deviator/gains.csv").itertuples()
    assert (row.confirmed, row.audit_verdict) == (False, "no-gain-found")
    curves = EventAccumulator("runs/ppo-deviator/0-small").Reload()
    assert curves.Scalars("payoff/gain_over_truthful")[-1].value < 0
    assert "no confirmed gain" in Path("runs/ppo-deviator/report.html").read_text()


@pytest.mark.slow
def test_ppo_finds_the_exploit_and_none_under_cope():
    load("ppo_deviator")["main"]()
    table = pd.read_csv("runs/ppo-deviator/gains.csv", index_col="scenario")
    assert table["confirmed"].to_dict() == {"cope": False, "cope-printed": True}
    assert table.at["cope-printed", "gain_low"] >= 1.18162 / 2


@pytest.mark.slow
def test_only_the_fee_ends_the_ties():
    load("ties")["main"](small('cost="linear"'))
    assert list(pd.read_csv("runs/ties/ties.csv")["strict"]) == [False, False, True]
    assert "tremble = 0.0\n" in Path("runs/ties/no-tremble/scenario.toml").read_text()
    assert "fee for declining" in Path("runs/ties/report.html").read_text()


@pytest.mark.slow
def test_without_any_truth_only_peers_are_tried():
    load("no_ground_truth")["main"](small(), level=[0])
    (row,) = pd.read_csv("runs/no-ground-truth/no_ground_truth.csv").itertuples()
    assert (row.mechanism, row.verification) == ("cope-peer", 0)
    outcomes = load_run("runs/no-ground-truth/cope-peer-p=0").summary["outcomes"]
    assert row.principal_payoff == pytest.approx(outcomes["principal_payoff"])
    assert Path("runs/no-ground-truth/no_ground_truth.png").exists()


@pytest.mark.parametrize(
    ("truthful", "words"),
    [
        ([True, True], "end truthful at p = 0.25, 1."),
        ([False, True], "end truthful at p = 1 but not at p = 0.25, where they exert 13% of"),
        ([False, None], "do not end truthful at p = 0.25, 1, where they exert 13%, 100% of"),
    ],
)
def test_the_finding_on_peers_follows_the_runs(truthful, words):
    runs = pd.DataFrame({"verification": [0.25, 1], "effort": [0.128, 1], "truthful": truthful})
    assert f"learners {words}" in load("no_ground_truth")["finding"]("cope-peer", runs)


@pytest.mark.slow
def test_rules_without_fines_are_tuned_and_ranked():
    rules = ["accuracy-bonus", "batch-bonus", "contest", "cope", "homogeneous"]
    crowd = small("types={low=0.1, high=1}", "signal={variance=10}")
    load("real_crowd")["main"](crowd, rules, candidates=3)
    table = pd.read_csv("runs/real-crowd/real_crowd.csv")
    assert sorted(table["rule"]) == rules
    assert table["principal_payoff"].is_monotonic_decreasing
    paid = [pd.read_csv(file)["payment"] for file in Path("runs").rglob("markets.csv")]
    assert pd.concat(paid).min() >= 0
    assert Path("runs/real-crowd/real_crowd.png").exists()


def test_an_unknown_rule_is_refused():
    with pytest.raises(InputError, match="no rule 'lottery'"):
        load("real_crowd")["main"](rule=["lottery"])


@pytest.mark.parametrize("name", TRENDS)
def test_a_script_breaks_its_assumption(name, monkeypatch):
    options, keys, value = TRENDS[name]
    cases = {}
    monkeypatch.setattr(Study, "trend", lambda self, axis, given: cases.update(given))
    load(name)["main"](small(), **options)
    (setting,) = (case.settings for case in cases.values())
    for key in keys:
        setting = setting[key]
    assert setting == value


@pytest.mark.slow
@pytest.mark.parametrize("name", TRENDS)
def test_a_broken_assumption_is_plotted(name):
    load(name)["main"](small(), out=Path("out"), **TRENDS[name][0])
    assert pd.read_csv("out/trend.csv")["principal_payoff"].lt(0).all()
    assert Path("out/trend.png").exists()
