"""The main experiment: train under COPE and under the homogeneous rule, for both costs."""

from pathlib import Path

import pandas as pd

from cope_abm import Scenario, script


def main(out: Path | None = None, seed: int = 0, steps: int | None = None) -> None:
    """Train four populations and say what emerged."""
    rows = []
    for rule in ("cope", "homogeneous"):
        for cost in ("linear", "quadratic"):
            scenario = Scenario(
                rule, cost=cost, seed=seed, training={"steps": steps} if steps else {}
            )
            scenario.name = f"demo-{rule}-{cost}"
            run = scenario.run(out and out / scenario.name)
            found = run.summary
            rows.append(
                {
                    "mechanism": rule,
                    "cost": cost,
                    "converged": "yes" if run.converged else "no",
                    "truthful": "yes" if run.truthful else "no",
                    "bid error": _shown(found["bid_error"], ".4f"),
                    "effort error": _shown(found["effort_error"], ".1%"),
                    "report error": _shown(found["report_error"], ".4f"),
                    "declined": _shown(found["declined"], ".0%"),
                    "regret": _shown(found["regret"]["mean"], ".0e"),
                    "run folder": run.folder,
                }
            )
    print(pd.DataFrame(rows).to_string(index=False))
    print("\nThe homogeneous rule takes no bids, so it has no bid error.")
    print(f"To see the learning curves: .venv/bin/tensorboard --logdir {out or 'runs'}")


def _shown(value: float | None, style: str) -> str:
    return "n/a" if value is None else format(value, style)


if __name__ == "__main__":
    script(main)
