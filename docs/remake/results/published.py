"""The tables that set published results beside ours, in docs/findings.md and docs/mechanisms.md."""

from collections.abc import Callable
from typing import Any

from cope_abm import load_run
from docs.remake.cells import digits, verdict
from docs.remake.lab import Lab
from docs.remake.tables import Cell, Measured

Result = dict[str, Any]


def paper_claims(lab: Lab) -> Measured:
    """A percentage may move by half a point, which can take one point across a claimed bound."""
    table: Measured = {}
    for row in lab.table("reproduce_paper", "claims").itertuples():
        tolerance = 1.0 if "%" in row.measured else 0.02  # the last claim is about assumed costs
        cell = Cell(f"It {row.holds}: {row.measured}", absolute=tolerance)
        table.setdefault(row.claim, {})[f"{row.cost.capitalize()} cost"] = cell
    return table


def paper_misprints(lab: Lab) -> Measured:
    printed_alpha = "evaluate homogeneous --set cost=linear --set mechanism.printed_alpha=true"
    readings: dict[str, Callable[[Result], Cell]] = {
        "audit cope-printed": verdict,
        printed_alpha: lambda found: Cell(f"{found['participation']:.0%} take part", absolute=1),
        "evaluate cope --set signal.variance=4": lambda found: Cell(
            f"Opting out gives {digits(found['opt_out_payoff'], 1)}"
        ),
        "audit cope --set limited_liability=true": verdict,
        "audit bell-curve": lambda found: Cell(f"`{found['verdict']}`"),
        "audit cope-linear": verdict,
    }
    return _by_command(lab, readings, "Result")


def mechanisms(lab: Lab) -> Measured:
    readings: dict[str, Callable[[Result], Cell]] = {
        "audit cope": verdict,
        "audit second-price": verdict,
        "run first-price": _distance_from_equilibrium,
        "audit cope --set signal.loss=pinball --set signal.quantile=0.9": verdict,
        "run contest": _exaggeration,
        "audit relative-score": verdict,
        "audit output-agreement-labels": verdict,
        "stress peer-truth-serum --only herd": _audit_and_herd,
        "audit dasgupta-ghosh": verdict,
        "stress dasgupta-ghosh --set mechanism.table=correlated --only herd": _audit_and_herd,
        "audit gold-questions": verdict,
    }
    return _by_command(lab, readings, "Ours")


def _by_command(lab: Lab, readings: dict[str, Callable[[Result], Cell]], column: str) -> Measured:
    results = zip(readings.items(), lab.results(readings), strict=True)
    return {f"`{command}`": {column: read(found)} for (command, read), found in results}


def _distance_from_equilibrium(found: Result) -> Cell:
    run = load_run(found["folder"])
    types, agents = run.strategy["type"], run.settings["agents"]
    miss = ((run.strategy["bid"] - types - (1 - types) / agents) ** 2).mean() ** 0.5
    return Cell(f"Learned bids are off by {digits(miss, 1)} (root mean square)", absolute=0.001)


def _exaggeration(found: Result) -> Cell:
    """The least-squares slope of reports on honest ones, for a standard normal prior."""
    rows = load_run(found["folder"]).markets.dropna(subset=["observation", "report"])
    honest = rows["effort"] * rows["observation"] / (1 + rows["effort"])
    slope = (honest @ rows["report"]) / (honest @ honest)
    return Cell(f"Learners report {slope:.2f} times as far", absolute=0.03)


def _audit_and_herd(found: Result) -> Cell:
    pays = {True: "pays more", False: "pays no more", None: "may pay more"}
    audit = verdict(found["audit"])
    return Cell(f"{audit.text}, and a herd {pays[found['herd']['pays_more']]}", audit.relative)
