"""The paper's experiments: its figures, and each of its numerical claims beside the measurement."""

from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.optimize import minimize_scalar
from typer import Option

from cope_abm import Scenario, Study, script

COSTS = ("linear", "quadratic")
ASSUMED = {f"homogeneous {cost}": cost for cost in (0.2, 0.5, 0.8)}
BEST = "homogeneous best"
QUANTITIES = {
    "principal_payoff": "The principal's payoff",
    "network_profit": "The network's profit",
    "prediction_error": "Prediction error",
    "payments": "Total payment",
}
STYLES = {
    "centralized": "k--",
    "cope": "C3o-",
    **dict(zip(ASSUMED, ("C0s-", "C7D-", "C4>-"), strict=True)),
    BEST: "C2^:",
    "cope learned": "k*",
    "homogeneous 0.5 learned": "kx",
}


def main(
    out: Annotated[Path | None, Option(help="The output folder. Default: under runs/.")] = None,
    trials: Annotated[int, Option(help="Markets for each point.")] = 50_000,
    largest: Annotated[int, Option(min=3, help="N runs from 3 to this.")] = 19,
    printed_alpha: Annotated[bool, Option(help="Use the linear α as the paper prints it.")] = False,
    learned: Annotated[list[int] | None, Option(help="Overlay trained agents at this N.")] = None,
    seed: int = 0,
) -> None:
    """Reproduce the paper's figures and check its claims."""
    base = Scenario(seed=seed, evaluation={"trials": trials}, stress={"deviators": []})
    study = Study("paper", out)
    points = [(cost, agents) for agents in range(largest, 2, -1) for cost in COSTS]
    jobs = [(base.settings | {"cost": cost, "agents": n}, printed_alpha) for cost, n in points]
    rows = [row for found in study.map(measure, jobs) for row in found]
    for cost in COSTS:
        for agents in learned or []:
            rows += train(base.replace(cost=cost, agents=agents), printed_alpha, study.folder)
    table = pd.DataFrame(rows).sort_values(["cost", "agents"], kind="stable")
    checks = pd.DataFrame(claims(table), columns=["claim", "cost", "measured", "holds"])
    note = "Gains and gaps are shares of the size of the baseline. The principal may opt out."
    study.save_table("claims", checks, note)
    for quantity, title in QUANTITIES.items():
        with study.figure(quantity, (11, 4.2), f"{title} against the number of agents.") as figure:
            draw(figure, table, quantity)
    study.save_table("results", table, "A column that ends in _se is a standard error.")
    held = checks["holds"].eq("holds").sum()
    verdict = f"{held} of the {len(checks)} claims checked hold at every N from 3 to {largest}."
    study.conclude(verdict, scenario=base)
    for claim, group in checks.groupby("claim", sort=False):
        print(claim)
        for _, cost, measured, holds in group.to_numpy():
            print(f"  {cost:9}  {holds:13}  {measured}")
    print(f"\n{note}\n{verdict}\n\nReport: {study.folder / 'report.html'}")


def measure(settings: dict[str, Any], printed_alpha: bool) -> list[dict[str, Any]]:
    """Every rule at one cost and N."""
    scenario = Scenario(**settings)
    cope = scenario.evaluate()
    benchmark = cope.table.loc["centralized_network_profit"]
    profit = {"network_profit": benchmark["mean"], "network_profit_se": benchmark["se"]}
    rows = [record(scenario, "cope", cope), record(scenario, "centralized") | profit]

    def add(rule: str, assumed: float) -> float:
        result = homogeneous(scenario, assumed, printed_alpha).evaluate(benchmark=False)
        rows.append(record(scenario, rule, result) | {"assumed_cost": assumed})
        return result["principal_payoff"]

    best = int(np.argmax([add(rule, assumed) for rule, assumed in ASSUMED.items()]))
    low, _, high = [0.01, *ASSUMED.values(), 1.0][best : best + 3]
    add(BEST, best_assumed_cost(scenario, printed_alpha, low, high))
    return rows


def train(scenario: Scenario, printed_alpha: bool, folder: Path) -> Iterator[dict[str, Any]]:
    rules = {"cope": scenario, "homogeneous 0.5": homogeneous(scenario, 0.5, printed_alpha)}
    for rule, setting in rules.items():
        where = record(setting, f"{rule} learned")
        run = setting.run(folder / f"{rule.split()[0]}-{where['cost']}-{where['agents']}")
        yield record(setting, where["rule"], run.evaluate()) | {"converged": run.converged}


def homogeneous(scenario: Scenario, assumed: float, printed_alpha: bool) -> Scenario:
    rule = {"name": "homogeneous", "assumed_cost": assumed, "printed_alpha": printed_alpha}
    return scenario.replace(mechanism=rule)


def best_assumed_cost(scenario: Scenario, printed_alpha: bool, low: float, high: float) -> float:
    """Brent's method, on a small sample that the final estimate does not reuse."""
    small = scenario.replace(seed=scenario.settings["seed"] + 1, evaluation={"trials": 4096})

    def loss(assumed: float) -> float:
        result = homogeneous(small, assumed, printed_alpha).evaluate(benchmark=False)
        return -result["principal_payoff"]

    return float(minimize_scalar(loss, bounds=(low, high), options={"xatol": 0.01}).x)


def record(scenario: Scenario, rule: str, result: Any = None) -> dict[str, Any]:
    """A row of results. Where a rule does worse than no market, the principal opts out."""
    settings = scenario.settings
    row = {"cost": settings["cost"]["name"], "agents": settings["agents"], "rule": rule}
    if result is None:
        return row
    alone = result.opt_out_payoff
    row["opted_out"] = result["principal_payoff"] < alone
    for name, without_market in zip(QUANTITIES, (alone, alone, -alone, 0.0), strict=True):
        played = tuple(result.table.loc[name])
        row[name], row[f"{name}_se"] = (without_market, 0.0) if row["opted_out"] else played
        row[f"{name}_before_opt_out"], row[f"{name}_before_opt_out_se"] = played
    return row


def claims(table: pd.DataFrame) -> Iterator[tuple[str, str, str, str]]:
    """Each claim, for each cost: what was measured, and whether it holds at every point."""
    for cost, rows in table.groupby("cost"):
        payoff, profit = (
            rows.pivot(index="agents", columns="rule", values=name)
            for name in ("principal_payoff", "network_profit")
        )
        payoff, profit = (x.dropna(subset="cope") for x in (payoff, profit))

        def gains(values: pd.DataFrame, rules: list[str]) -> pd.Series:
            return (values[rules].rsub(values["cope"], axis=0) / values[rules].abs()).stack()

        floor, ceiling = (0.10, 0.10) if cost == "linear" else (0.05, 0.03)
        own, gap = gains(payoff, [*ASSUMED]), -gains(profit, ["centralized"])
        network, fair = gains(profit, [*ASSUMED]), gains(payoff, [BEST])
        for claim, values, holds in [
            ("COPE raises the principal's payoff by more than 30% (abstract)", own, own > 0.3),
            (
                "COPE raises the network's profit by more than 30% (abstract)",
                network,
                network > 0.3,
            ),
            ("The principal gains at least 10% (linear) and 5% (quadratic)", own, own >= floor),
            ("The same against the best assumed cost (not in the paper)", fair, fair >= floor),
            (
                "The gap to the centralized profit is under 10% (linear), 3% (quadratic)",
                gap,
                gap < ceiling,
            ),
        ]:
            measured = f"{values.min():.1%} to {values.max():.1%}"
            measured += f"; met at {holds.sum()} of {len(holds)} points"
            yield claim, str(cost), measured, "holds" if holds.all() else "does not hold"

        winner = payoff[[*ASSUMED]].idxmax(axis=1).map(ASSUMED)
        spans = winner.index.to_series().groupby(winner).agg(["min", "max"]).itertuples()
        best = rows[rows["rule"] == BEST]["assumed_cost"]
        measured = ", ".join(
            f"{assumed} at N = {first} to {last}" for assumed, first, last in spans
        )
        measured += f"; the best of all goes from {best.iloc[0]:.2f} to {best.iloc[-1]:.2f}"
        right = (winner == (0.2 if cost == "linear" else 0.8)).all()
        claim = "A low assumed cost is best for linear cost, and a high one for quadratic"
        yield claim, str(cost), measured, "holds" if right else "does not hold"


def draw(figure: Figure, table: pd.DataFrame, quantity: str) -> None:
    for ax, cost in zip(figure.subplots(1, 2, sharey=True), COSTS, strict=True):
        for rule, style in STYLES.items():
            rows = table[(table["cost"] == cost) & (table["rule"] == rule)].dropna(subset=quantity)
            if len(rows):
                size = 11 if "learned" in rule else 4
                x, y, error = rows["agents"], rows[quantity], 2 * rows[f"{quantity}_se"]
                ax.errorbar(x, y, error, fmt=style, markersize=size, label=rule)
        ax.set(
            title=f"{cost.capitalize()} cost",
            xlabel="agents N",
            xticks=table["agents"].unique()[::2],
        )
    figure.supylabel(f"{QUANTITIES[quantity]} (± 2 se)", fontsize=11)
    figure.legend(*ax.get_legend_handles_labels(), loc="outside right center")


if __name__ == "__main__":
    script(main)
