"""`make reference`: writes docs/api.md from the docstrings.

`PUBLIC` is the list of what later releases must keep working, so add to it sparingly.
"""

import re
import textwrap
from typing import Any

import griffe

from docs.remake.checkout import ROOT

PAGE = ROOT / "docs/api.md"
HEAD = """\
# Reference of the Python API

`make reference` writes this page from the docstrings, so edit those. It lists all that
[stays compatible](python.md#compatibility-and-upgrading). Import the names from `cope_abm`, except
for those under "Results" and "The rest of a market", which you only receive. Tensors are float64,
and a shape stands in square brackets. A `PathLike` is a path or its text. A `Source` may also be a
DataFrame, and a `Folder` a `Run`. [Python and Mesa](python.md) and [Your own parts](extending.md)
show them in use.
"""
RESULT = "warnings to_dict figures"
# For each section, a name in `cope_abm` and its public members.
PUBLIC: dict[str, dict[str, str]] = {
    "Experiments": {
        "Scenario": "name settings replace warnings run audit evaluate stress sweep tune contracts "
        "settle market environment",
        "load_run": "",
        "Run": "folder summary settings converged truthful strategy markets curves figures market "
        "evaluate audit",
        "compare": "",
        "calibrate": "",
        "Study": "folder map save_table save_figure figure trend conclude",
        "script": "",
        "InputError": "",
    },
    "Results": {
        "experiments.audit_result.AuditResult": "verdict explanation regret tolerance stake wage "
        "payoff best_deviation upper_bound best_map promises strict ties stability evaluator "
        f"searched search_failed by_type {RESULT}",
        "experiments.evaluation.outcomes.Evaluation": "table __getitem__ opt_out_payoff assumes "
        + RESULT,
        "experiments.deviators.stress_result.StressResult": f"table audit herd folder {RESULT}",
        "experiments.sweep_result.SweepResult": f"table failed reused folder {RESULT}",
        "experiments.tuning.result.TuneResult": "best principal_payoff principal_payoff_se "
        "payments payments_se opt_out_payoff play verdict stability converged truthful "
        f"explanation run settings table folder {RESULT}",
        "experiments.runs.compare.Comparison": f"table verdict side_by_side folder {RESULT}",
        "live.calibrate.Calibration": f"summary scenario_file table folder {RESULT}",
        "live.contracts.Awards": "table budget left_out warnings to_dict",
        "live.budget.Budget": "expected_total highest_total truthful_pay idle_pay",
        "live.settlement.Settlement": "predictions payments prediction interval level aggregate "
        "basis spread left_out bonus_list warnings to_dict",
        "rl.environment.Environment": "observation_names action_names effort_unit money_unit gain",
    },
    "Mechanisms": {
        "Mechanism": "economy takes_bids verifies_work counts_decliners lowest_payment contracts "
        "predict payment payments batch_payments expected_payment draw_uniform warnings unbounded "
        "offers",
        "Cope": "",
        "Contracts": "effort fee penalty bonus hired map",
    },
    "The world": {
        "Economy": "agents questions value verification cost types signal median_type "
        "typical_effort penalty_for highest_cost",
        "Cost": "__call__ marginal",
        "TypeLaw": "low high cdf pdf ppf at position",
        "Signal": "mean sd prior_effort report_kind honest_name label_count shared_variance prior "
        "observe posterior truth forecast estimate combine loss expected_loss risk risk_drop "
        "has_squared_risk prior_report prior_risk observation_sd report_space",
        "Labels": "joint",
    },
    "Agents": {
        "Bidder": "group game signal bid accept effort report report_chances batch_effort "
        "batch_report people names pools in_unison "
        "stress_variants learns patience settled prepare learn state restore label "
        "mean_payoff",
        "Group": "name types training",
        "GradientLearner": "settings learn begin_step improve_report improve_effort "
        "improve_acceptance improve_bid end_step",
        "BanditLearner": "",
        "BestResponder": "",
        "PayoffEvaluator": "types __call__",
        "Policy": "width forward",
        "Market": "markets step round datacollector game leaders",
    },
    "The rest of a market": {
        "market.game.Game": "economy mechanism contracts work_is_free",
        "market.round.Round": "frame batch",
        "market.round.Batch": "efforts observations reports truth verified prediction",
        "economy.report_spaces.ReportSpace": "at",
    },
}
NOT_BUILT_BY_USERS = ("Run", "Group", "Economy", "GradientLearner", "BanditLearner")


def reference() -> str:
    package = griffe.load("cope_abm", search_paths=[ROOT])
    parts = [HEAD]
    for section, entries in PUBLIC.items():
        parts.append(f"## {section}\n")
        parts += [_entry(package, path, members.split()) for path, members in entries.items()]
    return "\n".join(parts)


def _entry(package: griffe.Object | griffe.Alias, path: str, members: list[str]) -> str:
    thing = package[path]
    paragraphs = [f"### {thing.name}", _text(thing)]
    if thing.is_function:
        paragraphs.insert(1, f"`{_signature(thing, thing.name)}`")
    elif "." not in path and path not in NOT_BUILT_BY_USERS and "__init__" in thing.all_members:
        constructor = thing["__init__"]
        paragraphs.insert(1, f"`{_signature(constructor, thing.name).removesuffix(' -> None')}`")
        paragraphs += [_text(constructor)] if constructor.docstring else []
    items = "\n".join(_item(thing[name]) for name in members)
    return "\n\n".join([*paragraphs, items]).rstrip() + "\n"


def _item(member: Any) -> str:
    """A method with its signature, or an attribute with its type or else its default."""
    if member.is_function:
        shown = _signature(member, member.name)
    elif member.annotation:
        shown = f"{member.name}: {member.annotation}"
    elif "class-attribute" in member.labels:
        shown = f"{member.name} = {member.value}"
    else:
        shown = member.name
    return f"- `{shown}`\\\n" + textwrap.indent(_text(member), "  ")


def _signature(function: griffe.Function, name: str) -> str:
    """As it is written in the code, without `self`."""
    signature = function.signature(return_type=True, name=name).replace("MesaBase", "Market")
    return re.sub(r"\(self(, )?", "(", signature)


def _text(thing: griffe.Object | griffe.Alias) -> str:
    """Its docstring as Markdown. An indented formula needs a blank line on either side."""
    if thing.docstring is None:
        raise ValueError(f"{thing.path} is public, and has no docstring")
    text = re.sub(r"(?m)((?:^    .*\n?)+)", r"\n\1\n", thing.docstring.value)
    text = re.sub(r"docs/([\w-]+\.md)", r"[\1](\1)", text)
    return re.sub(r"\n{3,}", "\n\n", text).strip()


if __name__ == "__main__":
    PAGE.write_text(reference(), "utf-8")
