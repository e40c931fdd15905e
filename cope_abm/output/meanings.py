"""What the numbers of a report mean, for a reader who has never used cope-abm."""

from collections.abc import Iterable

from cope_abm.economy.significance import LEVEL
from cope_abm.output.description import Numbers, Row

TRUTHFUL_PLAY = (
    "A principal buys predictions from agents. An agent plays truthfully if it bids its type (its "
    "private cost of effort), accepts its contract, exerts the requested effort and reports "
    "honestly: its best estimate or probability, or the label that it saw."
)
# The name on a page, and the meaning, of each key of a summary.
PLAY = {
    "converged": (
        "Converged",
        "Yes if an independent search finds no better play for any one of these agents, and n/a if "
        "it cannot tell.",
    ),
    "truthful": (
        "Truthful",
        "Yes if they converged, the four errors below are small, and the audit finds truthful "
        "play neither manipulable nor unstable.",
    ),
    "bid_error": (
        "Bid error",
        "The typical distance from bid to type, as a share of the range of types.",
    ),
    "effort_error": (
        "Effort error",
        "The distance from exerted to requested effort, as a share of the requested effort.",
    ),
    "report_error": (
        "Report error",
        "The typical distance from the honest report, in standard deviations of the prior. On "
        "labels, the share of reports that differ from the label seen.",
    ),
    "declined": ("Declined", "The share of the requested effort that agents turn down."),
    "participation": ("Participation", "The share of agents who work under a contract."),
    "agent_payoff": ("An agent's payoff", "Its payment less its cost of effort, on average."),
}
OUTCOMES = {
    "principal_payoff": (
        "The principal's payoff",
        "Minus the cost of the prediction's error, minus the payments. Higher is better.",
    ),
    "network_profit": (
        "The network's profit",
        "Minus the cost of the prediction's error, minus the agents' costs of effort.",
    ),
    "prediction_error": ("Prediction error", "The mean loss of the principal's prediction."),
    "payments": ("Payments", "What the principal pays in one market, to all agents together."),
    "participation": PLAY["participation"],
    "centralized_network_profit": (
        "The planner's profit",
        "The network's profit if a planner knew every type and dictated the efforts.",
    ),
}
VERDICT = (
    "One of: manipulable (a gain is confirmed on fresh markets), no-gain-found (evidence, not a "
    "proof) and inconclusive."
)
REGRET = (
    "The money that an agent gains by the best deviation found, averaged over types. It is a lower "
    "bound on what can be gained."
)
UPPER_BOUND = f"With {1 - LEVEL:.0%} confidence, the mean regret is no larger than this."
BEST_MAP = "What the type that gains most does best to report, if the others keep to their play."
LABEL_ENDING = (
    "How reports follow the labels seen: honest, relabelled (exchanged one for one), one-label, "
    "merged (some give one report) or mixed (no single map)."
)
MULTIPLIER = (
    "The multiplier is the factor by which a round of best responses multiplies a small deviation "
    "from truthful play. Above 1, that play is unstable."
)
REGRET_CAPTION = (
    "What each type gains by the best deviation found. The deviation is chosen on some markets "
    "and measured on others, so a gain can be slightly negative."
)
CONSTRAINTS = {
    "bid": "The gain from changing the bid alone.",
    "participation": "The gain from declining bad offers alone, which is no lie.",
    "effort": "The gain from changing the effort alone.",
    "report": "The gain from changing the report alone.",
}
STANDARD_ERRORS = "A figure after ± is one standard error, and n/a marks what does not apply."
RESULTS = {
    **PLAY,
    "learned_play": (
        "Audit of learned play",
        "Whether one agent gains by leaving the play that these agents ended in, truthful or not.",
    ),
    "regret": ("Mean regret of learned play", REGRET),
    "truthful_play": (
        "Audit of truthful play",
        f"Whether one agent gains by leaving truthful play. {VERDICT}",
    ),
    **OUTCOMES,
    "steps": ("Training steps", "How long the learners trained."),
}


def glossary(keys: Iterable[str]) -> Numbers:
    """The meaning of those of `keys` that are results of a run."""
    rows = [(RESULTS[key][0], "", RESULTS[key][1]) for key in keys if key in RESULTS]
    return Numbers("What the numbers mean", rows)


def opt_out_row(payoff: float) -> Row:
    meaning = "The principal's payoff if it hires nobody and predicts from the prior."
    return "Opting out", payoff, meaning
