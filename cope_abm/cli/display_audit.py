"""Audits, evaluations and stress tests as people read them, from what `--json` would print."""

from cope_abm.cli.display import Result, cell, regret_rows, table, where


def audit(result: Result) -> None:
    rows = [["verdict", result["verdict"]], *regret_rows(result)]
    table([], [*rows, ["truthful payoff", cell(result["payoff"])]])
    print(f"\n{result['explanation']}")


def evaluation(result: Result) -> None:
    errors = result["standard_errors"]
    table(["", "mean", "± se"], [[k, f"{result[k]:.5g}", f"{se:.1g}"] for k, se in errors.items()])
    print(f"\nOver {result['trials']:,} markets. Opting out gives the principal", end=" ")
    print(f"{result['opt_out_payoff']:.5g}.")


def stress(result: Result) -> None:
    rows, learners = [], []
    for name, row in result["deviators"].items():
        interval = f"{cell(row['gain_low'])} to {cell(row['gain_high'])}"
        loss = f"{cell(row['principal_loss'])} ± {row['principal_loss_se']:.1g}"
        outside = (
            f" [outside the promise: {row['outside_promise']}]" if row["outside_promise"] else ""
        )
        rows.append(
            [name, cell(row["gain"]), interval, row["verdict"], loss, row["description"] + outside]
        )
        if row["rounds_needed"] is not None:
            learners.append(f"{name} {row['rounds_needed']:.0f}")
        elif row["rounds_trained"] and row["single"]:
            learners.append(f"{name} more than {row['rounds_trained']:.0f}")
    table(["deviator", "gain", "95% interval", "verdict", "principal loses", "what it does"], rows)
    for name, reason in result["skipped"].items():
        print(f"Skipped: {name} {reason}.")
    found = result["audit"]
    print(
        f"\nThe audit of one agent: {found['verdict']}, mean gain {cell(found['regret']['mean'])}."
    )
    if learners:
        print(f"Rounds of training needed to come near that: {', '.join(learners)}.")
    where(result["folder"])
