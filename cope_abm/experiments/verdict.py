"""What emerged in a run, and what to try if nothing did."""

from collections.abc import Mapping
from typing import Any

from cope_abm.audit.result import AuditResult

# Play counts as truthful within these errors. `declined` is a share of the requested effort.
LIMITS = {"bid_error": 0.005, "effort_error": 0.02, "report_error": 0.01, "declined": 0.02}
_FAULTS = {
    "bid_error": "bids are off the true types by {:.3g} of the range",
    "effort_error": "efforts are off the requested ones by {:.0%}",
    "report_error": "reports are off the Bayes estimate by {:.3g} prior sd",
    "declined": "{:.0%} of the requested work is declined",
}


def judge(
    errors: Mapping[str, float | None],
    learned: AuditResult | None,
    truthful_play: AuditResult,
    *,
    trained: bool,
    takes_bids: bool,
) -> dict[str, Any]:
    """`converged`, `truthful` and the `explanation` of a summary."""
    faults = [
        _FAULTS[name].format(value)
        for name, limit in LIMITS.items()
        if (value := errors[name]) is not None and not value <= limit
    ]
    converged = None if learned is None else learned.verdict == "no-gain-found"
    truthful: bool | None = False
    if learned is None:
        truthful = False if faults else None
        text = "The audit judges single agents, so it cannot tell whether these teams converged."
    elif not converged:
        nearly = learned.regret.mean <= learned.tolerance
        scope = " for every type, although mean regret is within tolerance" if nearly else ""
        text = f"Not converged{scope}. {learned.explanation}"
        if trained:
            text += " Try more training.steps or training.attempts, or another seed."
        if trained and not nearly:
            text += " If the regret keeps cycling, the game may have no pure equilibrium."
    elif faults:
        text = f"Converged, but not to truthful play: {'; '.join(faults)}."
    elif errors["declined"] is None:
        truthful, text = None, "Nobody is ever hired, so there is no play to judge."
    elif truthful_play.verdict == "no-gain-found":
        truthful, text = True, "Converged to truthful play."
    else:
        text = "Converged close to truthful play, but not to a play that is safe."
    if not truthful and truthful_play.verdict != "no-gain-found":
        text += f" Against truthful play: {truthful_play.explanation}"
    elif truthful is False and learned is not None:
        text += (
            " The audit finds no gain against truthful play itself, so this run is no evidence "
            "against the mechanism: agents may be indifferent, or it may have other equilibria."
        )
    if not takes_bids:
        text += " The mechanism takes no bids, so truthful bidding has no meaning here."
    return {"converged": converged, "truthful": truthful, "explanation": text}
