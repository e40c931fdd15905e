"""Audits, evaluations and stress tests as people read them, from what `--json` would print."""

from cope_abm.cli.display import Result, cell, regret_rows, table, where

NOTICED = 0.01  # of the stake: a smaller wage is not shown


def audit(result: Result) -> None:
    rows = [
        ["verdict", result["verdict"]],
        *regret_rows(result),
        ["stake", f"{cell(result['stake'])} (an agent's mean cost and profit in truthful play)"],
        ["truthful payoff", cell(result["payoff"])],
    ]
    if result["wage"] > NOTICED * result["stake"]:
        rows.append(["wage", f"{cell(result['wage'])} (left out of the stake for the tolerance)"])
    if stability := result["stability"]:
        stable = "cannot tell" if stability["stable"] is None else cell(stability["stable"])
        rows.append(["stable", f"{stable} (multiplier {stability['multiplier']:.2f})"])
    if result["strict"] is not None:
        rows.append(["strict", cell(result["strict"])])
    for name, alone in result["promises"].items():
        gain = f"{alone['gain']:.3g} ± {alone['se']:.1g}" if alone["se"] else "none found"
        rows.append([f"gain from {name} alone", gain + ", confirmed" * alone["breaks"]])
    table([], rows)
    ties = result["ties"] and f"The truthful bid is not strictly best. {result['ties']}"
    for paragraph in filter(None, [result["explanation"], ties, result["searched"]]):
        print(f"\n{paragraph}")


def evaluation(result: Result) -> None:
    errors = result["standard_errors"]
    table(["", "mean", "± se"], [[k, f"{result[k]:.5g}", f"{se:.1g}"] for k, se in errors.items()])
    print(f"\nOver {result['trials']:,} markets. Opting out gives the principal", end=" ")
    print(f"{result['opt_out_payoff']:.5g}.\n{result['assumes']}")


def stress(result: Result) -> None:
    from cope_abm.economy.significance import LEVEL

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
    interval = f"{1 - LEVEL:.0%} interval"
    table(["deviator", "gain", interval, "verdict", "principal loses", "what it does"], rows)
    for name, reason in result["skipped"].items():
        print(f"Skipped: {name} {reason}.")
    found = result["audit"]
    print(
        f"\nThe audit of one agent: {found['verdict']}, mean gain {cell(found['regret']['mean'])}."
    )
    print(found["explanation"])
    if result["herd"]:
        print(result["herd"]["explanation"])
    if learners:
        print(f"Rounds of training needed to come near the audit's gain: {', '.join(learners)}.")
    where(result["folder"])
