"""Under the Brier score COPE can be gamed on rare events, and the log score repairs that."""

from pathlib import Path
from typing import Annotated, Any

import pandas as pd
import torch
from matplotlib.figure import Figure
from typer import Option

from cope_abm import Scenario, Study, script

CHANCES = (0.01, 0.02, 0.05, 0.1, 0.15, 0.2, 0.3, 0.5)
LOSSES = {"squared": ("Brier score", "C3"), "log": ("log score", "C0")}
WORTH = 5.0  # `value` times the chance, so that about as much work is bought for every event
CAPTION = (
    "For a rare event under the Brier score, the first units of effort are worth less than later "
    "ones. The penalty then rises with the bid, so cheap types overbid and work hard, and costly "
    "ones underbid and shirk. The audit and a learner search for that gain independently."
)
NOTE = "The verdict and the regret are those of truthful play, and the payoff is an agent's."


def main(
    scenario: Annotated[str, Option(help="The economy, with an event.")] = "rare-event",
    chance: Annotated[
        list[float] | None, Option(help="A chance of the event to audit. Repeatable.")
    ] = None,
    seed: int = 0,
    out: Annotated[Path | None, Option(help="The output folder. Default: under runs/.")] = None,
) -> None:
    """Audit COPE under both scores for each chance, and train a learner at the scenario's own."""
    one_learner = [{"agent": "learner", "count": 1}, {"agent": "truthful"}]
    base = Scenario(scenario, seed=seed, population=one_learner)
    cases = {loss: base.replace(**{"signal.loss": loss}) for loss in LOSSES}
    study = Study("rare-events", out)
    jobs = [(case, one) for case in cases.values() for one in sorted(chance or CHANCES)]
    table = pd.DataFrame(study.map(audit, jobs))
    bids = study.map(learned_bids, [(case, study.folder / loss) for loss, case in cases.items()])

    with study.figure("rare_events", (12, 3.9), CAPTION) as figure:
        draw(figure, cases, table, dict(zip(cases, bids, strict=True)))
    study.save_table("rare_events", table, NOTE)
    verdict = " ".join(finding(loss, table[table["loss"] == loss]) for loss in LOSSES)
    study.conclude(verdict, scenario=base)
    print(table.to_string(index=False, float_format="{:.3g}".format))
    print(f"\n{verdict}\n\nReport: {study.folder / 'report.html'}")


def audit(scenario: Scenario, chance: float) -> dict[str, Any]:
    found = scenario.replace(**{"signal.chance": chance, "value": WORTH / chance}).audit()
    return {
        "loss": scenario.settings["signal"]["loss"],
        "chance": chance,
        "verdict": found.verdict,
        "regret": found.regret.mean,
        "regret_se": found.regret.mean_se,
        "truthful_payoff": found.payoff,
        "warned": bool(found.warnings),
    }


def learned_bids(scenario: Scenario, folder: Path) -> pd.DataFrame:
    return scenario.run(folder).strategy.query("group == 'learner'")


def finding(loss: str, audits: pd.DataFrame) -> str:
    words = {"manipulable": "COPE can be gamed", "no-gain-found": "the audit finds no gain"}
    parts = [
        f"{words.get(str(verdict), 'the audit cannot tell')} where the chance is "
        + ", ".join(f"{chance:g}" for chance in rows["chance"])
        for verdict, rows in audits.groupby("verdict", sort=False)
    ]
    return f"Under the {LOSSES[loss][0]} {'; '.join(parts)}."


def draw(
    figure: Figure, cases: dict[str, Scenario], table: pd.DataFrame, bids: dict[str, pd.DataFrame]
) -> None:
    worth, regret, learned = figure.subplots(1, 3)
    efforts = torch.linspace(0, 15, 200, dtype=torch.float64)
    for loss, (name, colour) in LOSSES.items():
        drop = cases[loss].market().game.economy.signal.risk_drop(efforts)
        audits, strategy = table[table["loss"] == loss], bids[loss]
        worth.plot(efforts, drop / drop[0], colour, label=name)
        regret.errorbar(
            audits["chance"], audits["regret"], 2 * audits["regret_se"], fmt=f"{colour}o-"
        )
        learned.plot(strategy["type"], strategy["bid"], colour)
    learned.plot(strategy["type"], strategy["type"], "k--", linewidth=1, label="truthful")
    own = f"chance {cases['log'].settings['signal']['chance']:g}"
    worth.set(title=f"1. Worth of more effort ({own})", xlabel="effort q", ylabel="h′(q)/h′(0)")
    regret.set(title="2. What the audit finds", xlabel="chance of the event", xscale="log")
    regret.set(ylabel="gain over truthful play (± 2 se)")
    regret.xaxis.set_major_formatter("{x:g}")
    learned.set(title=f"3. A learner's bids ({own})", xlabel="type", ylabel="learned bid")
    worth.legend()
    learned.legend()


if __name__ == "__main__":
    script(main)
