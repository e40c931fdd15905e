"""When the truth rarely comes out: learned effort and payoff under spot checks and with peers."""

from pathlib import Path
from typing import Annotated, Any

import pandas as pd
from matplotlib.figure import Figure
from typer import Option

from cope_abm import Scenario, Study, script

CHANCES = (0.1, 0.25, 0.5, 0.75, 1.0)
RULES = {"cope-peer": "C3o-", "cope-spot-check": "C0s-"}  # the slower to learn comes first
ECONOMY: dict[str, Any] = {
    # A bid near 0 takes nearly all the work, and is then scored against peers who know next to
    # nothing. That noise has no bound, so the types start above 0.
    "types": {"low": 0.25, "high": 1},
    "training.attempts": 1,  # a second does not help where play is unstable
    "audit.effort": 0.5,  # an audit that cannot tell looks again, with four times the sample
}
NOTE = (
    "Each row is one learned run. `verification` is the chance p that the truth comes out, and "
    "`effort` is the effort exerted as a share of that requested. `truthful_play` is the audit's "
    "verdict on truthful play, which can be an equilibrium that learners do not reach. "
    "It is unstable if its `multiplier` exceeds 1. `finding` is the run's verdict. "
    "`payment_sd` is the standard deviation of the payment to an agent who accepted."
)


def main(
    scenario: Annotated[
        str | None, Option(help="The economy. Default: that of cope, with types from 0.25.")
    ] = None,
    level: Annotated[
        list[float] | None,
        Option(min=0, max=1, help="A chance that the truth comes out. Repeatable."),
    ] = None,
    seed: int = 0,
    out: Annotated[Path | None, Option(help="The output folder. Default: under runs/.")] = None,
) -> None:
    """Train agents under both rules at each chance that the truth comes out."""
    base = Scenario(scenario, **({} if scenario else ECONOMY))
    base = base.replace(seed=seed, mechanism="cope", verification=1)
    cases = {
        f"{rule}-p={chance:g}": base.replace(mechanism=rule, verification=chance)
        for rule in RULES
        for chance in sorted(level or CHANCES)
        if chance > 0 or rule == "cope-peer"  # a spot check needs some chance of the truth
    }
    study = Study("no-ground-truth", out)
    rows = study.map(measure, [(case, study.folder / name) for name, case in cases.items()])
    table, always = pd.DataFrame(rows), base.evaluate(benchmark=False)

    study.save_table("no_ground_truth", table, NOTE)
    caption = "Learned play against the chance that the truth comes out."
    with study.figure("no_ground_truth", (12, 3.9), caption) as figure:
        draw(figure, table, always["principal_payoff"], always.opt_out_payoff)
    verdict = " ".join(
        finding(str(rule), runs) + instability(runs) for rule, runs in table.groupby("mechanism")
    )
    study.conclude(verdict, scenario=base)
    shown = table.drop(columns=["principal_payoff_se", "converged", "truthful"])
    print(shown.to_string(index=False, float_format="{:.3g}".format, na_rep="n/a"))
    print(f"\n{verdict}\n\nReport: {study.folder / 'report.html'}")


def measure(scenario: Scenario, folder: Path) -> dict[str, Any]:
    run = scenario.run(folder)
    markets, outcomes = run.markets, run.summary["outcomes"]
    stability = run.summary["truthful_play"]["stability"]
    return {
        "mechanism": scenario.settings["mechanism"]["name"],
        "verification": scenario.settings["verification"],
        "truthful_play": run.summary["truthful_play"]["verdict"],
        "multiplier": stability["multiplier"] if stability else None,
        "finding": run.summary["finding"],
        "converged": run.converged,
        "truthful": run.truthful,
        "effort": markets["effort"].sum() / markets["requested_effort"].sum(),
        "principal_payoff": outcomes["principal_payoff"],
        "principal_payoff_se": outcomes["standard_errors"]["principal_payoff"],
        "payment_sd": markets.query("accepted == 1")["payment"].std(),
    }


def chances(runs: pd.DataFrame) -> str:
    return "p = " + ", ".join(f"{chance:g}" for chance in runs["verification"])


def instability(runs: pd.DataFrame) -> str:
    unstable = runs[runs["finding"] == "unstable"]
    return f" Truthful play is unstable at {chances(unstable)}." if len(unstable) else ""


def finding(rule: str, runs: pd.DataFrame) -> str:
    truthful = runs["truthful"].eq(True)
    if truthful.all():
        return f"Under {rule} learners end truthful at {chances(runs)}."
    others = runs[~truthful]
    efforts = ", ".join(f"{effort:.0%}" for effort in others["effort"])
    start = f"end truthful at {chances(runs[truthful])} but not" if truthful.any() else ""
    return (
        f"Under {rule} learners {start or 'do not end truthful'} at {chances(others)}, where they "
        f"exert {efforts} of the requested effort."
    )


def draw(figure: Figure, table: pd.DataFrame, always: float, no_market: float) -> None:
    effort, payoff, risk = axes = figure.subplots(1, 3, sharex=True)
    for rule, style in RULES.items():
        runs = table[table["mechanism"] == rule]
        chance, error = runs["verification"], 2 * runs["principal_payoff_se"]
        effort.plot(chance, runs["effort"], style, label=rule)
        payoff.errorbar(chance, runs["principal_payoff"], error, fmt=style)
        risk.plot(chance, runs["payment_sd"], style)
    if len(loose := table[~table["converged"].eq(True)]):
        effort.plot(loose["verification"], loose["effort"], "kx", ms=12, label="not converged")
    payoff.axhline(always, color="black", linestyle="--", linewidth=1, label="COPE at p = 1")
    payoff.axhline(no_market, color="0.5", linestyle=":", label="no market")
    if table["principal_payoff"].min() < 10 * no_market:  # runaway play must not flatten the rest
        payoff.set_yscale("symlog", linthresh=-no_market)
    effort.set(title="Effort, as a share of that requested", ylim=(0, None))
    payoff.set(title="The principal's payoff (± 2 se)")
    risk.set(title="Standard deviation of a payment", ylim=(0, None))
    effort.legend()
    payoff.legend()
    for ax in axes:
        ax.set(xlabel="chance p that the truth comes out", xlim=(-0.04, 1.04))


if __name__ == "__main__":
    script(main)
