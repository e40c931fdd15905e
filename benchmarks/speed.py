"""Measures the speed and memory targets, and prints the table of docs/performance.md.

Each measurement runs in a process of its own. Needs a Unix, and an otherwise idle machine.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import chdir
from dataclasses import dataclass
from functools import partial
from operator import attrgetter
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from cope_abm import InputError, Scenario, script

ROOT = Path(__file__).resolve().parents[1]
COSTS = ("linear", "quadratic")
GB = 1024.0
T = TypeVar("T")
Row = tuple[str, str, str, bool]  # work, measured, target, whether it is met


@dataclass(frozen=True)
class Cost:
    seconds: float
    megabytes: float  # the peak of the largest process
    output: str

    @property
    def result(self) -> Any:
        return json.loads(self.output)

    def __str__(self) -> str:
        return f"{self.seconds:.1f} s, {self.megabytes:.0f} MB"


def python(*arguments: object) -> Cost:
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryFile("w+") as output:
        started = time.perf_counter()
        child = subprocess.Popen([sys.executable, *map(str, arguments)], cwd=folder, stdout=output)
        _, status, usage = os.wait4(child.pid, 0)
        seconds, child.returncode = time.perf_counter() - started, status
        if status:
            raise InputError(f"{arguments} failed")
        output.seek(0)
        return Cost(
            seconds, usage.ru_maxrss / GB ** (1 + (sys.platform == "darwin")), output.read()
        )


def command(*arguments: object, **settings: object) -> Cost:
    sets = [f"--set={key}={value}" for key, value in settings.items()]
    return python("-m", "cope_abm", *arguments, *sets, "--json")


def median_of_three(
    measure: Callable[[], T], seconds: Callable[[T], float] = attrgetter("seconds")
) -> T:
    """Short timings vary too much from run to run for one to decide."""
    return sorted((measure() for _ in range(3)), key=seconds)[1]


def training() -> Iterator[Row]:
    for cost in COSTS:
        run = median_of_three(
            partial(command, "run", "cope", cost=cost), lambda one: one.result["train_seconds"]
        )
        base, truthful = run.result["train_seconds"], run.result["truthful"]
        yield f"Training, N = 5, {cost}", f"{base:.1f} s", "≤ 10 s", truthful and base <= 10
        met = run.seconds <= 30 and run.megabytes <= GB
        yield f"The whole `run`, {cost}", str(run), "≤ 30 s, ≤ 1 GB", met
        for agents, limit in [(50, 2), (500, 10)]:
            run = command("run", "cope", cost=cost, agents=agents)
            ratio = run.result["train_seconds"] / base
            yield (
                f"Training, N = {agents}, {cost}",
                f"{ratio:.1f} × N = 5, {run.megabytes:.0f} MB",
                f"≤ {limit} ×, ≤ 1 GB",
                run.result["truthful"] and ratio <= limit and run.megabytes <= GB,
            )
    run = command("run", "cope", training="{shared=false}")
    yield "The whole `run`, five independent learners", str(run), "≤ 30 s", run.seconds <= 30


def auctions() -> Iterator[Row]:
    for agents in (2, 3):
        with tempfile.TemporaryDirectory() as folder, chdir(folder):
            scenario = Scenario("first-price", agents=agents)
            run = median_of_three(scenario.run, lambda one: one.summary["train_seconds"])
            types, bids = run.strategy["type"], run.strategy["bid"]
        error = np.sqrt(np.mean((bids - types - (1 - types) / agents) ** 2))
        seconds = run.summary["train_seconds"]
        yield (
            f"Training, first price, N = {agents}",
            f"RMS {error:.4f} in {seconds:.1f} s",
            "0.002 in ≤ 4 s",
            error <= 0.002 and seconds <= 4,
        )


def markets() -> Iterator[Row]:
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
        command("evaluate", "cope", agents=19, evaluation=f"{{trials={n}}}").megabytes
        for n in (500_000, 5_000_000)
    )
    ratio = seconds(5_000_000) / seconds(500_000)
    yield (
        "5,000,000 trials against 500,000",
        f"{ratio:.1f} × the time; {more:.0f} against {few:.0f} MB",
        "≤ 11 ×, flat memory",
        ratio <= 11 and more <= 1.1 * few,
    )


def commands() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        bids = Path(folder, "bids.csv")
        drawn = np.random.default_rng(0).uniform(1e-6, 1, 100_000)
        bids.write_text("agent,bid\n" + "".join(f"a{i},{b}\n" for i, b in enumerate(drawn)))
        audit = partial(command, "audit", "cope")
        contracts = partial(python, "-m", "cope_abm", "contracts", "cope", bids)
        paper = partial(python, ROOT / "scenarios/reproduce_paper.py")
        for work, cost, limit in [
            ("`audit`", median_of_three(audit), 10),
            ("`contracts`, 100,000 bids", median_of_three(contracts), 10),
            ("`reproduce_paper.py`", median_of_three(paper), 30),
            ("`stress`, the whole suite", command("stress", "cope"), 180),
        ]:
            yield work, f"{cost.seconds:.1f} s", f"≤ {limit} s", cost.seconds <= limit


def sweeps() -> Iterator[Row]:
    grid = ("sweep", "cope", "--grid=agents=3,5,9", "--grid=cost=linear,quadratic", "--seeds=2")
    one, two = (command(*grid, f"--workers={workers}").seconds for workers in (1, 2))
    measured = f"{one / two:.2f} × as fast ({two:.0f} against {one:.0f} s)"
    yield "A sweep of 12 runs, two workers against one", measured, "≥ 1.7 ×", one >= 1.7 * two
    few, many = (
        command(
            "sweep", "cope", f"--seeds={n}", training="{steps=2, attempts=1}", audit="{effort=0.1}"
        )
        for n in (20, 200)
    )
    measured = f"{many.megabytes:.0f} against {few.megabytes:.0f} MB"
    flat = many.megabytes <= 1.1 * few.megabytes
    yield "A sweep of 200 short runs against 20", measured, "flat memory", flat


PARTS: dict[str, Callable[[], Iterator[Row]]] = {
    part.__name__: part for part in (training, auctions, markets, commands, sweeps)
}


def main(only: list[str] | None = None) -> None:
    """--only picks from training, auctions, markets, commands and sweeps."""
    if unknown := set(only or []) - set(PARTS):
        raise InputError(f"unknown part '{unknown.pop()}'. Known: {', '.join(PARTS)}.")
    print("| Work | Measured | Target | Met |\n| --- | --- | --- | --- |")
    for name in only or PARTS:
        for *cells, met in PARTS[name]():
            print(f"| {' | '.join(cells)} | {'yes' if met else '**no**'} |", flush=True)


if __name__ == "__main__":
    script(main)
