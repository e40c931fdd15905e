"""The pages of audits, evaluations and stress tests, from what `--json` prints and the tables."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from cope_abm.audit.verdict.result import listed
from cope_abm.output import figures, study_figures
from cope_abm.output.meanings import STANDARD_ERRORS, TRUTHFUL_PLAY, audit_rows, outcome_rows
from cope_abm.output.page import Block, Numbers, Page, Picture, Prose, Table, cell, with_error

Result = Mapping[str, Any]

FINDINGS = {
    "manipulable": "an agent can gain by leaving {}",
    "no-gain-found": "the audit found no way for one agent to gain by leaving {}",
    "inconclusive": "the audit could not tell whether an agent gains by leaving {}",
}
REGRET_CAPTION = (
    "What each type gains by the best deviation found. The deviation is chosen on some markets "
    "and measured on others, so a gain can be slightly negative."
)
MAP_CAPTION = (
    "What each type gains by each bid, if it plays its best afterwards. Red is a gain over "
    "truthful play and blue a loss, each on a scale of its own."
)


def finding(audit: Result, play: str = "truthful play") -> str:
    """An audit's verdict as a clause."""
    weakly = audit["verdict"] == "no-gain-found" and audit.get("strict") is False
    ties = ", though some false bids cost nothing" if weakly else ""
    unstable = (audit.get("stability") or {}).get("stable") is False
    return FINDINGS[audit["verdict"]].format(play) + (", but it is unstable" if unstable else ties)


def audit_page(
    audit: Result,
    by_type: pd.DataFrame,
    gains: pd.DataFrame | None = None,
    *,
    learned: bool = False,
) -> Page:
    """`gains` is the map of gains, with the columns type, bid and gain."""
    play = "learned play" if learned else "truthful play"
    regret = figures.regret(by_type, audit["regret"]["mean"], audit["tolerance"])
    blocks: list[Block] = [
        Prose("", [*_audit_words(audit), TRUTHFUL_PLAY]),
        Numbers(f"The audit of {play}", audit_rows(audit), STANDARD_ERRORS),
        Picture("regret", regret, REGRET_CAPTION),
        *_gain_map(gains, by_type),
    ]
    verdict = f"The verdict is {audit['verdict']}: {finding(audit, play)}."
    command = "cope-abm audit scenario.toml --out again"
    return Page("Audit", verdict, blocks, audit["warnings"], command=command)


def evaluation_page(evaluation: Result) -> Page:
    payoff = with_error(
        evaluation["principal_payoff"], evaluation["standard_errors"]["principal_payoff"]
    )
    verdict = (
        f"Over {evaluation['trials']:,} markets the principal's payoff is {payoff}, against "
        f"{cell(evaluation['opt_out_payoff'])} if it opts out."
    )
    blocks: list[Block] = [
        Prose("", [evaluation["assumes"]]),
        Numbers("", outcome_rows(evaluation), STANDARD_ERRORS),
        Picture("outcomes", study_figures.outcomes(evaluation)),
    ]
    return Page("Evaluation", verdict, blocks, evaluation["warnings"])


def stress_page(
    stress: Result, table: pd.DataFrame, by_type: pd.DataFrame, gains: pd.DataFrame | None = None
) -> Page:
    """`table` has a row a deviator, and `by_type` belongs to the audit."""
    audit, herd = stress["audit"], stress.get("herd")
    rows = [
        {
            "Deviator": name,
            "Gain": with_error(row["gain"], row["gain_se"]),
            "Verdict": row["verdict"],
            "The principal loses": with_error(row["principal_loss"], row["principal_loss_se"]),
            "What it does": row["description"],
            "Outside the promise": row["outside_promise"] or "",
        }
        for name, row in stress["deviators"].items()
    ]
    note = (
        "Each deviator takes its seats in turn, and the rest stay truthful. Its gain is over "
        "truthful play in the same markets. The last column names what it does that a mechanism "
        "for single, risk-neutral agents never promised to withstand."
    )
    skipped = [f"Skipped: {name} {reason}." for name, reason in stress["skipped"].items()]
    blocks: list[Block] = [
        Prose("", [TRUTHFUL_PLAY]),
        Table("The deviators", pd.DataFrame(rows), f"{note} {STANDARD_ERRORS}"),
        Prose("", skipped),
        Picture("ranking", study_figures.ranking(table), "The same gains and losses as bars."),
        *([Prose("If everyone skips the work", [herd["explanation"]])] if herd else []),
        Numbers("The audit of one agent", audit_rows(audit)),
        Prose("", _audit_words(audit)),
        *_gain_map(gains, by_type),
    ]
    winners = [name for name, row in stress["deviators"].items() if row["verdict"] == "gains"]
    named = f" ({listed(winners)})" if winners else ""
    found = f"A gain is confirmed for {len(winners)} of {len(rows)} deviators{named}"
    verdict = f"{found}, and {finding(audit)}."
    command = "cope-abm stress scenario.toml --out again"
    return Page("Stress test", verdict, blocks, stress["warnings"], command=command)


def _audit_words(audit: Result) -> list[str]:
    return [audit["explanation"], audit["ties"], audit["searched"]]


def _gain_map(gains: pd.DataFrame | None, by_type: pd.DataFrame) -> list[Picture]:
    if gains is None:
        return []
    takes_bids = bool(by_type["bid"].notna().any())
    caption = MAP_CAPTION if takes_bids else "With no bids, the map of gains is a single line."
    return [Picture("gain_map", study_figures.gain_map(gains, takes_bids), caption)]
