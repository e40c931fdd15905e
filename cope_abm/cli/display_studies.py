"""Sweeps and tunings as people read them. Each function takes what `--json` would print."""

import sys
from pathlib import Path

from cope_abm.cli.display import Result, cell, table, where

MOST_ROWS = 60
HIDDEN = ("seed", "status", "error", "folder", "payments", "prediction_error", "participation")


def sweep(result: Result) -> None:
    cells = result["cells"]
    keys = [key for key in cells[0] if key not in HIDDEN and not key.endswith("_se")]
    if "converged" in keys:
        keys = [key for key in keys if key != "verdict" and "network" not in key]
    table(keys, [[cell(row[key]) for key in keys] for row in cells[:MOST_ROWS]])
    done = len(cells) - result["failed"]
    print(f"\n{done} of {len(cells)} cells are done, {result['reused']} of them from before.")
    for row in cells:
        if row["error"]:
            print(f"failed: {row['folder']}: {row['error']}", file=sys.stderr)
    print(f"Table: {Path(result['folder'], 'sweep.csv')}")
    where(result["folder"])


def tune(result: Result) -> None:
    from cope_abm.output.page import with_error

    rows = [[key, str(value)] for key, value in result["best"].items()]
    for key, name in [("principal_payoff", "principal's payoff"), ("payments", "payments")]:
        rows.append([name, with_error(result[key], result[f"{key}_se"])])
    rows += [
        ["payoff from hiring nobody", f"{result['opt_out_payoff']:.5g}"],
        ["audit of truthful play", result["verdict"]],
    ]
    if result["play"] == "learned":
        rows += [[key, cell(result[key])] for key in ("converged", "truthful")]
    table([], rows)
    count, reused = len(result["candidates"]), result["reused"]
    print(f"\nThe best of {count} candidates ({reused} from before), confirmed on fresh markets.")
    print(f"{result['judged_by']} {result['explanation']}\n")
    print(f"Best scenario: {Path(result['folder'], 'scenario.toml')}")
    where(result["folder"])
