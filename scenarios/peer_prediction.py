"""Buying labels: each rule's accuracy for the money, and the gold that makes honest work usual."""

from pathlib import Path
from typing import Annotated, Any

import numpy as np
import pandas as pd
import torch
from matplotlib.figure import Figure
from torch import Tensor
from typer import Option

from cope_abm import (
    Contracts,
    Economy,
    InputError,
    Mechanism,
    PayoffEvaluator,
    Scenario,
    Study,
    script,
)

GOLD = "gold-questions"
RULES = {"output-agreement": "C3o", "peer-truth-serum": "C1^", "correlated-agreement": "C0s"}
RULES |= {GOLD: "C2D"}
SHARES = (0.0, 0.05, 0.1, 0.2, 0.35)
EFFORT = 1.5  # that every rule announces
WORKING = 0.5  # of that effort: with honest labels, this much counts as honest work
USUAL = 0.75  # of the runs
MARKETS = 16_384  # on which a reward is set
ECONOMY: dict[str, Any] = {
    "signal": {"name": "labels", "prior": [0.6, 0.4]},
    "questions": 10,
    "types": {"low": 0.02, "high": 0.04},
    "mechanism": GOLD,
    "training.attempts": 1,  # a second does not bring a crowd back from a herd
    "training.samples": 0.25,  # a step then still meets 50,000 reports
    "audit.effort": 0.1,  # only the learners' own play is read here
}
NOTE = (
    "Each row sums up the runs of one rule and one share of gold, from different random starts. "
    f"`honest work` is the share that ended with honest labels and at least {WORKING:.0%} of the "
    "announced effort. `accuracy` is that of the principal's prediction, and `payments` are per "
    "question, to all agents together."
)
CAPTION = (
    "Each reward is the one that buys the announced effort from the median type in an honest "
    "crowd. A gold question pays {:g} times its reward under every rule. On the left, a small mark "
    "is one run, and a large one the mean at the least share of gold that makes honest work usual."
)


class WithGold(Mechanism):
    """A gold question pays `gold_reward` for the true label. The others pay by the peers' rule."""

    takes_bids = False

    def __init__(self, economy: Economy, rule: str, reward: float, gold_reward: float) -> None:
        super().__init__(economy)
        kind: Any = type(Scenario(rule).market().game.mechanism)  # each rule has such a scenario
        self.peers, self.gold_reward = kind(economy, **terms(rule, reward)), gold_reward

    def contracts(self, bids: Tensor) -> Contracts:
        return self.peers.contracts(bids)

    def batch_payments(
        self,
        contracts: Contracts,
        accepted: Tensor,
        reports: Tensor,
        truth: Tensor,
        verified: Tensor,
    ) -> Tensor:
        by_peers = self.peers.batch_payments(contracts, accepted, reports, truth, verified)
        right = ((reports == truth[:, None]) & verified[:, None]).double().mean(2)
        return (1 - self.economy.verification) * by_peers + self.gold_reward * right


def main(
    scenario: Annotated[
        str | None, Option(help="The economy, on labels. Default: two classes, 60% and 40%.")
    ] = None,
    share: Annotated[
        list[float] | None, Option(min=0, max=1, help="A share of gold questions. Repeatable.")
    ] = None,
    rule: Annotated[list[str] | None, Option(help="Only this rule. Repeatable.")] = None,
    prize: Annotated[
        float, Option(min=0, help="What a gold question pays, in rewards of an ordinary one.")
    ] = 5,
    seeds: Annotated[int, Option(min=1, help="Random starts for each rule and share.")] = 8,
    out: Annotated[Path | None, Option(help="The output folder. Default: under runs/.")] = None,
) -> None:
    """Train a crowd with free effort under each rule, with each share of gold questions."""
    if unknown := [name for name in rule or () if name not in RULES]:
        raise InputError(f"there is no rule '{unknown[0]}'. Choose from: {', '.join(RULES)}")
    base = Scenario(scenario, **({} if scenario else ECONOMY))
    base = base.replace(enforced=[], mechanism=GOLD, verification=1)
    rewards = {name: fair_reward(base, name) for name in {*(rule or RULES), GOLD}}
    rewards[GOLD] *= prize
    cases = [
        (name, gold, seed)
        for name in rule or RULES
        for gold in sorted(share or SHARES)
        for seed in range(seeds)
        if gold > 0 or name != GOLD
    ]
    if not cases:
        raise InputError("gold questions alone need a share above 0")
    study = Study("peer-prediction", out)
    runs = pd.DataFrame(
        study.map(measure, [(base, rewards, *case, study.folder) for case in cases])
    )
    means = ["honest_work", "accuracy", "payments"]
    table = runs.groupby(["rule", "gold"], sort=False, as_index=False)[means].mean()

    guess = 1 + base.evaluate().opt_out_payoff / base.settings["value"]
    with study.figure("peer_prediction", (11, 4.2), CAPTION.format(prize)) as figure:
        draw(figure, runs, table, guess)
    study.save_table("peer_prediction", table, NOTE)
    study.save_table("runs", runs)
    verdict = " ".join(finding(str(name), rows) for name, rows in table.groupby("rule", sort=False))
    verdict += (
        f" Usual means in at least {USUAL:.0%} of {seeds} runs, and such a share has a standard "
        f"error of up to {50 / seeds**0.5:.0f} points."
    )
    study.conclude(verdict, scenario=base)
    print(table.to_string(index=False, float_format="{:.3g}".format))
    print(f"\n{verdict}\n\nReport: {study.folder / 'report.html'}")


def terms(rule: str, reward: float) -> dict[str, float]:
    """The keys under which `rule` pays reward·score and no more."""
    if rule == "output-agreement":
        return {"effort": EFFORT, "fee": reward, "penalty": reward}
    return {"effort": EFFORT, "fee": 0.0, "reward": reward}


def fair_reward(base: Scenario, rule: str) -> float:
    """The marginal cost of the median type, over the slope of its score among honest agents."""
    honest = base.replace(
        mechanism={"name": rule, **terms(rule, 1.0)}, population=[{"agent": "truthful"}]
    )
    market, effort = honest.market(), torch.tensor(EFFORT, dtype=torch.float64, requires_grad=True)
    economy = market.game.economy
    payoff = PayoffEvaluator(market.leaders[0], MARKETS, np.random.default_rng(0))
    median = torch.tensor(economy.median_type, dtype=torch.float64)
    cost = economy.cost(effort, median)
    score = payoff(effort=lambda *_: effort, types=median).mean() + cost
    marginal, slope = (torch.autograd.grad(x, effort, retain_graph=True)[0] for x in (cost, score))
    if slope <= 0:
        raise InputError(f"under {rule} more effort scores no more here, so no reward buys it")
    return float(marginal / slope)


def with_gold(rule: str, gold: float, rewards: dict[str, float]) -> dict[str, Any]:
    if rule == GOLD:  # which divides its reward by the share of gold
        return {"name": GOLD, **terms(GOLD, gold * rewards[GOLD])}
    return {"name": WithGold, "rule": rule, "reward": rewards[rule], "gold_reward": rewards[GOLD]}


def measure(
    base: Scenario, rewards: dict[str, float], rule: str, gold: float, seed: int, folder: Path
) -> dict[str, Any]:
    scenario = base.replace(mechanism=with_gold(rule, gold, rewards), verification=gold, seed=seed)
    run = scenario.run(folder / f"{rule}-gold={gold:g}-seed={seed}")
    labels, outcomes = run.summary["labels"], run.summary["outcomes"]
    ending, effort = labels["ending"] if labels else "declined", run.markets["effort"].mean()
    return {
        "rule": rule,
        "gold": gold,
        "seed": seed,
        "converged": run.converged,
        "ending": ending,
        "effort": effort,
        "honest_work": ending == "honest" and effort >= WORKING * EFFORT,
        "accuracy": 1 - outcomes["prediction_error"],
        "payments": outcomes["payments"],
    }


def enough_gold(rows: pd.DataFrame) -> pd.DataFrame:
    """The row of the least share from which on honest work is usual, or no row."""
    stays_usual = (rows["honest_work"] >= USUAL)[::-1].cummin()[::-1]
    return rows[stays_usual].head(1)


def finding(rule: str, rows: pd.DataFrame) -> str:
    for row in enough_gold(rows).itertuples():
        return (
            f"Under {rule} honest work is usual from {row.gold:.0%} gold on, and buys "
            f"{row.accuracy:.1%} accuracy for {row.payments:.2g} a question."
        )
    return f"Under {rule} honest work is not usual with up to {rows['gold'].max():.0%} gold."


def draw(figure: Figure, runs: pd.DataFrame, table: pd.DataFrame, guess: float) -> None:
    money, gold = figure.subplots(1, 2)
    for rule, rows in table.groupby("rule", sort=False):
        style, own, enough = RULES[str(rule)], runs[runs["rule"] == rule], enough_gold(rows)
        money.plot(own["payments"], own["accuracy"], style, markersize=3, alpha=0.4)
        money.plot(enough["payments"], enough["accuracy"], style, markersize=11, mec="black")
        gold.plot(100 * rows["gold"], 100 * rows["honest_work"], f"{style}-", label=rule)
    money.axhline(guess, color="0.5", linestyle=":", label="guessing the likeliest class")
    gold.axhline(100 * USUAL, color="0.5", linestyle=":")
    money.set(title="Accuracy for the money", xlabel="payments per question", xlim=(0, None))
    money.set(ylabel="share of questions that the principal gets right")
    gold.set(title="How much gold honest work takes", xlabel="gold questions, in %")
    gold.set(ylabel="runs that end in honest work, in %", ylim=(-5, 105))
    figure.legend(loc="outside lower center", ncols=5)


if __name__ == "__main__":
    script(main)
