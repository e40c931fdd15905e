"""Measures speed and memory against their targets, and prints the times of docs/runs.md.

Commands run in processes of their own. Needs a Unix and an otherwise idle machine.
"""

import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import pandas as pd
import torch
from timing import GB, ROOT, Code, Measured
from typer import Option

from cope_abm import InputError, Scenario, script
from cope_abm.experiments.training import train
from cope_abm.learning.schedule import attempt_length
from cope_abm.output.checkpoint import History

OWN = ROOT / "benchmarks/own_payments.py"
OWN_COSTS = ROOT / "benchmarks/own_costs.py"
COSTS = ("linear", "quadratic")
WRONG = ", but with a wrong result"
Row = tuple[str, str, str, bool]  # work, measured, target, whether it is met


def within(
    work: str, measured: Measured, seconds: float, megabytes: float = np.inf, right: bool = True
) -> Row:
    target = f"≤ {seconds:g} s" + (f", ≤ {megabytes / GB:g} GB" if megabytes < np.inf else "")
    met = measured.seconds <= seconds and measured.megabytes <= megabytes
    return work, f"{measured}{'' if right else WRONG}", target, right and met


def against(work: str, measured: float, baseline: float, limit: float, right: bool = True) -> Row:
    """A time over that of a baseline, which the name of the work states."""
    found = f"{measured:.1f} against {baseline:.1f} s: {measured / baseline:.1f} ×"
    found += "" if right else WRONG
    return work, found, f"≤ {limit:g} ×", right and measured <= limit * baseline


def headline(now: Code) -> Iterator[Row]:
    """The commands that a newcomer meets first."""
    for cost in COSTS:
        yield within(f"`audit` of COPE, {cost}", now.command("audit", "cope", cost=cost), 10)
        run = now.command("run", "cope", cost=cost)
        yield within(f"`run` of COPE, {cost}", run, 15, right=run.result["truthful"])
    yield within("`make demo` after set-up", now.python(ROOT / "scenarios/demo.py"), 45)
    yield within("`stress`, the whole suite", now.command("stress", "cope"), 60)
    yield within("`list`", now.command("list"), 0.5)


def corners(now: Code) -> Iterator[Row]:
    """Games without a closed form or a shared strategy, against the same command on one with."""
    plain = now.command("run", "cope")
    own = now.command("run", "cope", cost=f"{OWN_COSTS}:cost")
    work = "`run` with an own cost against the built-in one"
    yield against(work, own.seconds, plain.seconds, 3, own.result["truthful"])
    yield within(
        "`run` with a curved cost", now.command("run", "cope", cost=f"{OWN_COSTS}:curved"), 120
    )
    five = now.command("run", "cope", training="{shared=false}").result
    work = "Training of five independent learners against a shared one"
    yield against(work, five["train_seconds"], plain.result["train_seconds"], 5, five["truthful"])
    three = now.command("audit", "contest", mechanism=f"{OWN}:TopThree", agents=30)
    right = three.result["verdict"] == "manipulable"
    yield within("`audit` of three prizes among 30", three, 120, right=right)


def rare_truth(now: Code) -> Iterator[Row]:
    script_file = ROOT / "scenarios/no_ground_truth.py"
    yield within("`no_ground_truth.py`", now.python(script_file), 15 * 60)


def auctions(now: Code) -> Iterator[Row]:
    for agents in (2, 3):
        curve = first_price_errors(agents)
        # The first measurement after which the error never rises above the limit again.
        late = [one for i, one in enumerate(curve) if max(e for _, e in curve[i:]) <= 0.002]
        reached = f"{late[0][0]:.2f} s" if late else "never"
        measured = f"{reached}; it stops at RMS {curve[-1][1]:.4f} after {curve[-1][0]:.2f} s"
        work = f"Training until RMS 0.002, first price, N = {agents}"
        yield work, measured, "≤ 1 s", bool(late) and late[0][0] <= 1


def first_price_errors(agents: int) -> list[tuple[float, float]]:
    """Seconds of training, and the RMS distance from the equilibrium b = θ + (1 − θ)/N."""
    scenario, history, curve = Scenario("first-price", agents=agents), History(), []
    market, types = scenario.market(), torch.linspace(0, 1, 201, dtype=torch.float64)[:, None]

    def watch() -> None:
        miss = market.leaders[0].placed_bids(types) - types - (1 - types) / agents
        curve.append((history.seconds, float(miss.square().mean().sqrt())))

    length = attempt_length(market, scenario.settings["training"]["steps"])
    train(market, scenario.settings["seed"], length, history, watch, "Training")
    return curve


def refusals(now: Code) -> Iterator[Row]:
    for work, arguments in [
        ("Refusing a mistyped key", ["run", "cope", "--set=agnets=3"]),
        ("Refusing a missing scenario", ["run", "missing.toml"]),
        ("Refusing a missing file of bids", ["contracts", "cope", "missing.csv"]),
    ]:
        seconds = now.command(*arguments, exits=2).seconds
        yield work, f"{seconds:.2f} s", "≤ 1 s", seconds <= 1


def payments(now: Code) -> Iterator[Row]:
    """A user's own `payment`."""
    for name, bids, limit in [("Posted", "without", 10), ("CopeByHand", "with", 30)]:
        for task, seconds in [("audit", limit), ("run", 60)]:
            measured = now.command(task, "cope", mechanism=f"{OWN}:{name}")
            yield within(f"`{task}`, your own `payment`, {bids} bids", measured, seconds)


def peers(now: Code) -> Iterator[Row]:
    """Payments that depend on the others, at N = 5 and with ten times the agents."""
    for name in ("contest", "relative-score", "output-agreement", "cope-peer"):
        for task, seconds, megabytes in [("audit", 30, np.inf), ("run", 90, GB)]:
            few = now.command(task, name, agents=5)
            yield within(f"`{task} {name}`", few, seconds, megabytes)
            if name in ("contest", "cope-peer"):
                many = now.command(task, name, agents=50)
                ratio = many.seconds / few.seconds
                measured = f"{many}: {ratio:.1f} × N = 5"
                yield f"`{task} {name}`, N = 50", measured, "≤ 10 ×", ratio <= 10


def bonus(now: Code) -> Iterator[Row]:
    """The rule without fines against COPE in the same economy, and the search for its price."""
    for task in ("audit", "run"):
        own = now.command(task, "accuracy-bonus")
        cope = now.command(task, "accuracy-bonus", mechanism="cope", limited_liability="false")
        yield against(f"`{task} accuracy-bonus` against COPE", own.seconds, cope.seconds, 1.5)
    for cost in COSTS:
        tuned = now.command("tune", "accuracy-bonus", "--free=mechanism.price=0.01:2", cost=cost)
        yield within(f"`tune` of its price, {cost}", tuned, 60)


def crowds(now: Code) -> Iterator[Row]:
    for cost in COSTS:
        run = now.command("run", "cope", cost=cost)
        base = run.result["train_seconds"]
        yield f"Training, N = 5, {cost}", f"{base:.1f} s", "≤ 10 s", base <= 10
        for agents, limit in [(50, 2), (500, 10)]:
            run = now.command("run", "cope", cost=cost, agents=agents)
            ratio = run.result["train_seconds"] / base
            yield (
                f"Training, N = {agents}, {cost}",
                f"{ratio:.1f} × N = 5; the whole run {run}",
                f"≤ {limit} ×, ≤ 1 GB",
                run.result["truthful"] and ratio <= limit and run.megabytes <= GB,
            )
    few, many = (now.command("evaluate", "cope", agents=agents) for agents in (300, 3000))
    work = "`evaluate` with 3,000 agents against 300"
    yield against(work, many.seconds, few.seconds, 10, many.megabytes <= GB)


def markets(now: Code) -> Iterator[Row]:
    def rate(batch: int) -> float:
        market = Scenario(agents=19, population=[{"agent": "truthful"}]).market()
        market.markets = batch
        market.step()
        started = time.perf_counter()
        for _ in range(100):
            market.step()
        return 100 * batch / (time.perf_counter() - started)

    def seconds(trials: int) -> float:
        scenario, started = Scenario(agents=19, evaluation={"trials": trials}), time.perf_counter()
        scenario.evaluate()
        return time.perf_counter() - started

    many, one = rate(2048), rate(1)
    measured = f"{many:,.0f} a second, {many / one:.0f} × one a step"
    yield "Markets through the Mesa model, N = 19", measured, "≥ 100 ×", many >= 100 * one
    few, more = (
        now.command("evaluate", "cope", agents=19, evaluation=f"{{trials={n}}}").megabytes
        for n in (500_000, 5_000_000)
    )
    ratio = seconds(5_000_000) / seconds(500_000)
    yield (
        "5,000,000 trials against 500,000",
        f"{ratio:.1f} × the time; {more:.0f} against {few:.0f} MB",
        "≤ 11 ×, flat memory",
        ratio <= 11 and more <= 1.1 * few,
    )


def commands(now: Code) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        bids = Path(folder, "bids.csv")
        drawn = np.random.default_rng(0).uniform(1e-6, 1, 100_000)
        bids.write_text("agent,bid\n" + "".join(f"a{i},{b}\n" for i, b in enumerate(drawn)))
        contracts = now.python("-m", "cope_abm", "contracts", "cope", bids)
    yield within("`contracts`, 100,000 bids", contracts, 10)
    yield within("`reproduce_paper.py`", now.python(ROOT / "scenarios/reproduce_paper.py"), 30)


def settling(now: Code) -> Iterator[Row]:
    """Each worker answers 20 questions and each question gets 4 answers. The audit is included."""
    scenario, found = ["accuracy-bonus", "--set=questions=20"], []
    for answers in (100_000, 1_000_000):
        rng, workers = np.random.default_rng(0), answers // 20
        with tempfile.TemporaryDirectory() as folder:
            bids, contracts, export = (Path(folder, f"{name}.csv") for name in "abc")
            crowd = pd.DataFrame({"agent": range(workers), "bid": rng.uniform(0.1, 1, workers)})
            crowd.to_csv(bids, index=False)
            line = "-m", "cope_abm", "contracts", *scenario, bids, "--raw", "--terms", "--no-audit"
            contracts.write_text(now.python(*line).output, "utf-8")
            rows = pd.read_csv(contracts, usecols=["agent", "effort"]).loc[np.arange(answers) // 20]
            rows["question"] = np.arange(answers) % (answers // 4)
            rows["truth"] = rng.normal(0, 10**0.5, answers // 4)[rows["question"]]
            rows["report"] = rng.normal(rows["truth"], rows.pop("effort") ** -0.5)
            rows.to_csv(export, index=False)
            outputs = "--predictions=p.csv", "--out=o.csv", "--bonus-list=b.csv"
            found.append(
                now.python("-m", "cope_abm", "settle", *scenario, contracts, export, *outputs)
            )
    few, many = found
    yield within("`settle`, 100,000 answers", few, 30, GB)
    measured = f"{many}: {many.seconds / few.seconds:.1f} × the time"
    yield "`settle`, ten times as many", measured, "≤ 10 ×", many.seconds <= 10 * few.seconds


def batches(now: Code) -> Iterator[Row]:
    for task in ("audit", "run"):
        one, many = (now.command(task, "cope", questions=count).seconds for count in (1, 20))
        yield against(f"`{task}` of COPE, 20 questions against one", many, one, 1.3)


def labels(now: Code) -> Iterator[Row]:
    """The slowest audit in each of three worlds, and a run of each bundled scenario."""
    rules = [
        "output-agreement-labels",
        "peer-truth-serum",
        "correlated-agreement",
        "gold-questions",
    ]
    confusion = "[[0.7, 0.3, 0], [0.5, 0.5, 0], [0, 0.1, 0.9]]"
    worlds: dict[str, dict[str, Any]] = {
        "two even classes": {"signal.prior": "[0.5, 0.5]"},
        "a rare class": {},
        "three confused classes": {
            "signal.prior": "[0.25, 0.25, 0.5]",
            "signal.confusion": confusion,
            "mechanism.effort": 4,
            "mechanism.fee": 2,
        },
    }
    for world, keys in worlds.items():
        audits = [now.command("audit", rule, **keys) for rule in rules]
        diagonal: dict[str, Any] = keys | {"mechanism.table": "diagonal"}
        audits.append(now.command("audit", "correlated-agreement", **diagonal))
        slowest = max(audits, key=lambda one: one.seconds)
        yield within(f"The slowest `audit` of five rules, {world}", slowest, 15)
    for rule in rules:
        yield within(f"`run {rule}`", now.command("run", rule), 60)


def sweeps(now: Code) -> Iterator[Row]:
    grid = ("sweep", "cope", "--grid=agents=3,5,9", "--grid=cost=linear,quadratic", "--seeds=2")
    one, two = (now.command(*grid, f"--workers={workers}").seconds for workers in (1, 2))
    measured = f"{one / two:.2f} × as fast ({two:.0f} against {one:.0f} s)"
    yield "A sweep of 12 runs, two workers against one", measured, "≥ 1.7 ×", one >= 1.7 * two
    brief = {"training.steps": 2, "training.attempts": 1, "audit.effort": 0.1}
    sets = [f"--set={key}={value}" for key, value in brief.items()]
    few, many = (now.command("sweep", "cope", f"--seeds={n}", *sets).megabytes for n in (20, 200))
    measured = f"{many:.0f} against {few:.0f} MB"
    yield "A sweep of 200 short runs against 20", measured, "flat memory", many <= 1.1 * few


PARTS: dict[str, Callable[[Code], Iterator[Row]]] = {
    part.__name__: part
    for part in (
        *(headline, corners, rare_truth, auctions, refusals, payments, peers, bonus),
        *(crowds, markets, commands, settling, batches, labels, sweeps),
    )
}


def main(
    only: Annotated[list[str] | None, Option(help=f"Repeatable: {', '.join(PARTS)}.")] = None,
    repeats: Annotated[int, Option(min=1, help="Give each command's median of so many.")] = 1,
) -> None:
    """Measure every part, or only some."""
    if unknown := set(only or []) - set(PARTS):
        raise InputError(f"unknown part '{unknown.pop()}'. Known: {', '.join(PARTS)}.")
    now = Code(repeats).warmed_up()
    print("| Work | Measured | Target | Met |\n| --- | --- | --- | --- |")
    for name in only or PARTS:
        for *cells, met in PARTS[name](now):
            print(f"| {' | '.join(cells)} | {'yes' if met else '**no**'} |", flush=True)


if __name__ == "__main__":
    script(main)
