"""The page of a run, from its summary and the figures in its folder."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from cope_abm.output import labels
from cope_abm.output.audit_pages import REGRET_CAPTION, finding
from cope_abm.output.meanings import (
    PLAY,
    STANDARD_ERRORS,
    TRUTHFUL_PLAY,
    audit_rows,
    outcome_rows,
)
from cope_abm.output.page import Block, Numbers, Page, Picture, Prose, Table

CAPTIONS = {
    "strategies": (
        "The agents' four decisions at the end. Truthful play lies on the dashed lines, and for "
        "the effort on the grey points."
    ),
    "learning": "How the errors, the regret and the payoffs moved during training.",
    "regret": REGRET_CAPTION,
    "type_law": "The law of types that was fitted to the measured costs.",
}
BESIDE_AN_EQUILIBRIUM = {
    "unstable": "No agent alone is found to gain by leaving truthful play, but it is unstable.",
    "left": "No agent alone is found to gain by leaving truthful play, but learners leave it.",
    "not-reached": (
        "No agent alone is found to gain by leaving truthful play, but these agents settled "
        "elsewhere."
    ),
}


def headline(summary: Mapping[str, Any]) -> str:
    """How the agents ended, and what the audit says of the mechanism, in one sentence."""
    if summary.get("finding") in BESIDE_AN_EQUILIBRIUM:
        return BESIDE_AN_EQUILIBRIUM[summary["finding"]]
    if summary["truthful"]:
        play = "The agents ended in truthful play"
    elif summary["converged"] is None:
        play = "The audit cannot tell whether the agents have settled"
    elif not summary["converged"]:
        play = "The agents have not found their best play"
    elif summary["declined"] is None:
        play = "Nobody is ever hired"
    elif summary["truthful"] is None:
        play = "The agents settled close to truthful play, which is not confirmed as safe"
    else:
        play = "The agents settled on a play that does not count as truthful"
    return f"{play}, and {finding(summary['truthful_play'])}."


def run_page(
    folder: Path, summary: Mapping[str, Any], settings: Mapping[str, Any], *, brief: bool = False
) -> Page:
    """A `brief` page ends after the first table and its figure."""

    def pictures(*names: str) -> list[Picture]:
        files = (folder / f"{name}.png" for name in names)
        return [Picture(file.stem, file, CAPTIONS[file.stem]) for file in files if file.is_file()]

    play = [(name, summary[key], meaning) for key, (name, meaning) in PLAY.items()]
    start = summary.get("start", "random")
    training = f"Learners began from a {start} strategy." if summary["steps"] else "Nobody learns."
    ties = summary["truthful_play"].get("ties") or ""
    ties = "" if ties in summary["explanation"] else ties
    blocks: list[Block] = [
        Prose("", [summary["explanation"], ties, "" if brief else TRUTHFUL_PLAY]),
        Numbers("How the agents play", [*play, ("Training steps", summary["steps"], training)]),
        *pictures("strategies"),
    ]
    if not brief:
        if len(summary["groups"]) > 1:
            blocks.append(Table("Each group", _groups(summary["groups"])))
        blocks += [
            Numbers("What comes of that play", outcome_rows(summary["outcomes"]), STANDARD_ERRORS),
            Numbers("The audit of truthful play", audit_rows(summary["truthful_play"])),
        ]
        if summary["verdict"]:
            blocks.append(Numbers("The audit of the agents' own play", audit_rows(summary)))
        blocks += [*pictures("regret", "learning", "type_law"), labels.market_block(settings)]
    command = "cope-abm run scenario.toml --out again"
    title = labels.title("Run", settings)
    return Page(title, headline(summary), blocks, summary["warnings"], command=command)


def _groups(groups: Mapping[str, Mapping[str, Any]]) -> pd.DataFrame:
    return pd.DataFrame(
        {"Group": name, **{PLAY[key][0]: value for key, value in row.items() if key in PLAY}}
        for name, row in groups.items()
    )
