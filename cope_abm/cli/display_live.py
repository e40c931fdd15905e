"""Real rounds as people read them. Each function takes what `--json` would print."""

from typing import Any

from cope_abm.cli.display import table, where

Result = dict[str, Any]


def settlement(result: Result) -> None:
    print(f"Prediction: {result['prediction']:.8g}")
    if result["interval"]:
        low, high = result["interval"]
        print(f"{100 * result['level']:g}% interval, {result['basis']}: {low:.8g} to {high:.8g}")
    else:
        print(f"No interval: {result['basis']}.")
    if result["payments"] is not None:
        print(f"Total payment: {sum(row['payment'] for row in result['payments']):.8g}")
    if bonuses := result.get("bonus_list"):
        print(f"Bonus list: {bonuses['file']}, {bonuses['count']:,} bonuses", end=", ")
        print(f"total {bonuses['total']:.2f}")


def calibration(result: Result) -> None:
    signal, effort = result["signal"], result["typical_effort"]
    narrow = result["coverage_without_shared_variance"]
    print(f"Fitted to {result['reports']:,} reports on {result['questions']:,} questions:")
    rows = [
        ["prior mean", f"{signal['mean']:.6g}"],
        ["prior variance", f"{signal['variance']:.4g}"],
        ["shared variance", f"{signal['shared_variance']:.4g} (the error that no effort removes)"],
        ["typical effort", f"{effort:.4g} (an agent's own noise is ±{effort**-0.5:.3g})"],
    ]
    table([], [[f"  {name}", value] for name, value in rows])
    print(f"\n{result['explanation']}")
    print(f"Without the shared variance, the interval would have held it {narrow:.1%} of the time.")
    print(
        f"\nThe scenario assumes that a typical answer costs its agent {result['pay']:g} (--pay). "
        f"Buying that effort with accuracy-bonus takes {result['mean_payment']:.3g} an answer."
    )
    if not result["value_given"]:
        print(
            f"Its `value`, {result['value']:.3g}, is a placeholder: say what one unit of squared "
            "error costs you (--value) before you tune."
        )
    print("\nNext:", *result["next_steps"], sep="\n  ", end="\n\n")
    where(result["folder"])
