"""The bell-curve exploit against COPE, and its repair by ironing, in one figure."""

from pathlib import Path

import pandas as pd
import torch
from matplotlib.figure import Figure

from cope_abm import Scenario, Study, script

COLOURS = {"cope": "C3", "cope-ironed": "C0"}


def main(out: Path | None = None, seed: int = 0, steps: int | None = None) -> None:
    """Audit both mechanisms, and set one learner among truthful agents under each."""
    one_learner = [{"agent": "learner", "count": 1}, {"agent": "truthful"}]
    training = {"steps": steps} if steps else {}
    base = Scenario("bell-curve", seed=seed, population=one_learner, training=training)
    study = Study("ironing", out)
    figure = Figure(figsize=(12, 3.9), layout="constrained")
    penalty, regret, learned = figure.subplots(1, 3)
    rows = []
    for name, colour in COLOURS.items():
        scenario = base.replace(mechanism=name)
        bids = torch.linspace(0.001, 0.999, 500, dtype=torch.float64)[:, None]
        alone = scenario.market().game.contracts(bids)
        penalty.plot(bids[alone.hired], alone.penalty[alone.hired], colour, label=name)

        audit = scenario.audit()
        gains = audit.by_type.query("group == 'learner'")
        regret.plot(gains["type"], gains["regret"], colour)

        run = scenario.run(study.folder / name)
        strategy = run.strategy.query("group == 'learner'")
        learned.plot(strategy["type"], strategy["bid"], colour)
        print(f"{name}: {audit.explanation}")
        rows.append(
            {
                "mechanism": name,
                "verdict": audit.verdict,
                "mean regret": audit.regret.mean,
                "learner is truthful": run.truthful,
                "learner's payoff": run.summary["agent_payoff"],
                "principal, all bid truthfully": scenario.evaluate()["principal_payoff"],
                "principal, with the learner": run.summary["outcomes"]["principal_payoff"],
            }
        )
    reserve = float(bids[alone.hired].max())
    learned.axvspan(reserve, 1, color="0.92", zorder=0, label="not hired if truthful")
    learned.plot([0, 1], [0, 1], "k--", linewidth=1, label="truthful")
    penalty.set(title="1. The winner's penalty for errors", xlabel="bid", ylabel="penalty K")
    regret.set(title="2. What the audit finds", xlabel="type", ylabel="gain over truthful play")
    learned.set(title="3. What a learner finds", xlabel="type", ylabel="learned bid")
    for ax in (penalty, learned):
        ax.legend(frameon=False)
    figure.suptitle("Linear cost, five agents, types N(0.5, 0.15²) cut to [0, 1]")
    table = pd.DataFrame(rows)
    study.save_table("ironing", table)
    study.save_figure("ironing", figure)
    print(f"\n{table.set_index('mechanism').T.to_string()}\n\nFigure and table: {study.folder}")


if __name__ == "__main__":
    script(main)
