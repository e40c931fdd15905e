"""Rank the rules for a crowd that cannot be fined, each tuned and at its learned play."""

from pathlib import Path
from typing import Annotated, Any, NamedTuple

import pandas as pd
from matplotlib.figure import Figure
from torch import Tensor
from typer import Option

from cope_abm import Contracts, Cope, Economy, InputError, Scenario, Study, load_run, script

NOTE = (
    "Each rule is tuned for the principal's payoff, and then agents learn to play it on markets "
    "that the tuning has not seen. The payoff is minus the prediction error minus the payments. "
    "`batch-bonus` is accuracy-bonus on a batch of questions, and all figures are per question. "
    "`truthful_play` is the audit's verdict on truthful play, and `truthful` says whether the "
    "learners ended there."
)


class CopeWithBase(Cope):
    """COPE with `base` added to every fee. Above a floor, that is money that a fine can take."""

    def __init__(self, economy: Economy, base: float = 0.0) -> None:
        super().__init__(economy)
        self.base = base

    def contracts(self, bids: Tensor) -> Contracts:
        return self._with_base(super().contracts(bids))

    def offers(self, bids: Tensor, rivals: Tensor, seats: Tensor) -> Contracts:
        return self._with_base(super().offers(bids, rivals, seats))

    def _with_base(self, terms: Contracts) -> Contracts:
        return Contracts(terms.effort, terms.fee + self.base, terms.penalty, terms.bonus)


class Rule(NamedTuple):
    mechanism: Any
    ranges: dict[str, tuple[float, float]]  # of its keys, chosen for the default economy
    candidates: int  # few where each takes a learned run
    questions: int = 1  # the contest pays each by itself, so it is the same game for any number


RULES = {  # the slowest to tune come first
    "contest": Rule("contest", {"prize": (0.1, 1.2), "effort": (0.08, 0.6)}, 12),
    "cope": Rule(CopeWithBase, {"base": (0.0, 0.3)}, 6),
    "homogeneous": Rule("homogeneous", {"assumed_cost": (0.1, 1.0)}, 16),
    "accuracy-bonus": Rule("accuracy-bonus", {"price": (0.02, 1.0)}, 24),
    "batch-bonus": Rule("accuracy-bonus", {"price": (0.02, 1.0)}, 24, questions=20),
}


def main(
    scenario: Annotated[
        str, Option(help="The economy. For one in other units, edit the ranges in a copy.")
    ] = "accuracy-bonus",
    rule: Annotated[list[str] | None, Option(help="Only this rule. Repeatable.")] = None,
    candidates: Annotated[int | None, Option(min=3, help="Settings to try for each rule.")] = None,
    seed: int = 0,
    out: Annotated[Path | None, Option(help="The output folder. Default: under runs/.")] = None,
) -> None:
    """Tune each rule with payments floored at zero, train agents under it, and rank the results."""
    if unknown := set(rule or ()) - set(RULES):
        raise InputError(f"there is no rule '{min(unknown)}'. Choose from: {', '.join(RULES)}")
    base = Scenario(scenario, seed=seed, limited_liability=True, deposit=0)
    study = Study("real-crowd", out)
    jobs = [
        (name, base, study.folder / name, candidates) for name in RULES if name in (rule or RULES)
    ]
    results = study.map(measure, jobs)
    table = pd.DataFrame(row for row, _ in results).sort_values("principal_payoff", ascending=False)
    warnings = [warning for _, found in results for warning in found]
    fined = base.replace(mechanism="cope", limited_liability=False).evaluate(benchmark=False)

    study.save_table("real_crowd", table, NOTE)
    caption = "What each rule costs the principal at its learned play. Shorter is better."
    with study.figure("real_crowd", (9, 3.6), caption) as figure:
        draw(figure, table, fined["principal_payoff"])
    best = table.iloc[0]
    verdict = (
        f"Without fines the best rule tried is {best['rule']} ({best['tuned']}), which gives the "
        f"principal {best['principal_payoff']:.3f}. COPE with its fines would give "
        f"{fined['principal_payoff']:.3f}, and no market {fined.opt_out_payoff:.3g}."
    )
    study.conclude(verdict, *warnings, scenario=base)
    print(table.to_string(index=False, float_format="{:.4g}".format, na_rep="n/a"))
    print("", *warnings, verdict, f"\nReport: {study.folder / 'report.html'}", sep="\n")


def measure(
    name: str, base: Scenario, folder: Path, candidates: int | None
) -> tuple[dict[str, Any], list[str]]:
    """A row of the table, and the tuning's reasons not to take it at its word."""
    rule = RULES[name]
    scenario = base.replace(mechanism=rule.mechanism, questions=rule.questions)
    free = {f"mechanism.{key}": ends for key, ends in rule.ranges.items()}
    tuned = scenario.tune(free, out=folder / "tuning", candidates=candidates or rule.candidates)
    if tuned.run:  # the tuning has confirmed its winner by learned play already
        run = load_run(tuned.run)
    else:
        run = scenario.replace(seed=base.settings["seed"] + 1, **tuned.best).run(folder / "learned")
    outcomes = run.summary["outcomes"]
    row = {
        "rule": name,
        "questions": rule.questions,
        "tuned": ", ".join(f"{key} {tuned.best[f'mechanism.{key}']:.3g}" for key in rule.ranges),
        "principal_payoff": outcomes["principal_payoff"],
        "principal_payoff_se": outcomes["standard_errors"]["principal_payoff"],
        **{key: outcomes[key] for key in ("prediction_error", "payments", "participation")},
        "truthful_play": run.summary["truthful_play"]["verdict"],
        "converged": run.converged,
        "truthful": run.truthful,
    }
    return row, [f"Tuning {name}: {warning}" for warning in tuned.warnings]


def draw(figure: Figure, table: pd.DataFrame, with_fines: float) -> None:
    ax, table = figure.subplots(), table[::-1]
    names = [
        f"{row.rule}\n{row.tuned}" + ("" if row.converged else "\n(not converged)")
        for row in table.itertuples()
    ]
    error = -table["principal_payoff"] - table["payments"]
    ax.barh(names, error, label="prediction error")
    bars = ax.barh(names, table["payments"], left=error, label="payments")
    ax.bar_label(bars, [f"{-payoff:.3f}" for payoff in table["principal_payoff"]], padding=4)
    ax.axvline(-with_fines, color="black", linestyle="--", linewidth=1, label="COPE with fines")
    ax.use_sticky_edges = False
    ax.margins(x=0.1)
    ax.set(xlabel="minus the principal's payoff", xlim=(0, None))
    figure.legend(loc="outside upper center", ncols=3)


if __name__ == "__main__":
    script(main)
