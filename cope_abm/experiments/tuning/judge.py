"""What a candidate is worth to the principal, when agents play it as they really would."""

import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from cope_abm.audit.summary import AuditSummary, Stability
from cope_abm.experiments.audit import audit_truthful, objection_to_bids
from cope_abm.experiments.evaluation.evaluate import evaluate
from cope_abm.experiments.evaluation.outcomes import Outcomes
from cope_abm.experiments.runs.run import run
from cope_abm.experiments.runs.summary import SUMMARY, RunSummary
from cope_abm.experiments.runs.verdict import COLLAPSE
from cope_abm.experiments.tuning.search import Candidate, Values
from cope_abm.market.evaluators import pays_by_others
from cope_abm.output.formats import read_json
from cope_abm.output.migrations import has_weaker_audit, is_doubtful
from cope_abm.runtime.generators import stream
from cope_abm.scenario import catalog
from cope_abm.scenario.assembly import Setup, assemble
from cope_abm.scenario.loading import resolved
from cope_abm.scenario.spec import Spec

SEARCH_TRIALS = 16_384  # every candidate meets the same markets, so few are needed to rank them
SEARCH_AUDIT = 0.2  # among others, full audits would take longer than a candidate's training
STRATEGIC = ("learner", "truthful", "best-responder")  # agents who play what suits them here


@dataclass(frozen=True)
class Confirmation:
    """The winner on fresh markets. `TuneResult` explains the fields."""

    principal_payoff: float
    principal_payoff_se: float
    payments: float
    payments_se: float
    opt_out_payoff: float
    play: str
    verdict: str
    stability: Stability | None
    explanation: str
    warnings: tuple[str, ...]
    why_learned: str | None = None
    converged: bool | None = None
    truthful: bool | None = None
    run: str | None = None


def why_learned(setup: Setup) -> str | None:
    """Why this game's play must be learned, or None if it can be computed.

    Computed play is a truthful bid, followed by the best response to the contract.
    """
    spec, game = setup.spec, setup.game
    if pays_by_others(game):
        return "a payment depends on the others, so learners may leave even an equilibrium"
    others = (group.agent["name"] for group in spec.population)
    if any(name not in STRATEGIC and catalog.find("agent", name).learns for name in others):  # type: ignore[attr-defined]
        return "the population has learners of another kind"
    may_underbid_and_decline = game.is_free("bid") and game.is_free("participation")
    if may_underbid_and_decline and not (spec.training.tremble or spec.decline_fee):
        return "declining is free, so learners may underbid where that ties with the truth"
    return objection_to_bids(setup)


def judge(spec: Spec, values: Values, folder: Path, learned: bool) -> Candidate:
    """A candidate with learned play leaves a run folder in `folder`."""
    trials = min(spec.evaluation.trials, SEARCH_TRIALS)
    setup = assemble(resolved(spec.data(), {"evaluation.trials": trials, **values}))
    if not (learned or why_learned(setup)):
        outcomes = evaluate(setup, benchmark=False).outcomes
        return Candidate(values, "computed", **_measured(outcomes))
    brief = {"audit.effort": min(spec.audit.effort, SEARCH_AUDIT)}
    candidate = resolved(setup.spec.data(), brief if pays_by_others(setup.game) else {})
    summary = _learn(candidate, folder / _name(values))
    stability = summary.truthful_play.stability
    return Candidate(
        values,
        "learned",
        converged=None if summary.verdict == "inconclusive" else summary.converged,
        multiplier=stability.multiplier if stability else None,
        stable=bool(stability.stable) if stability else True,
        # Bids do not count: where they hardly matter they are not learned, and the rest may be.
        left=bool(replace(summary.errors, bid_error=None).faults(COLLAPSE)),
        **_measured(summary.outcomes),
    )


def confirm(spec: Spec, winner: Candidate, folder: Path, learned: bool) -> Confirmation:
    """The winner's outcomes and verdict under a new seed, which the search has not selected."""
    seed = int(stream(spec.seed, "confirmation").integers(1 << 32))
    setup = assemble(resolved(spec.data(), {**winner.values, "seed": seed}))
    reason = "you asked for it" if learned else why_learned(setup)
    if winner.play == "learned":
        reason = reason or "the search doubted that truthful bids are a best response"
    if reason is None:
        audit = audit_truthful(setup)
        if not (setup.game.is_free("bid") and _faults_the_bid(audit)):
            outcomes = evaluate(setup, benchmark=False).outcomes
            explanation = f"From the audit of truthful play: {audit.explanation}"
            return _confirmation(setup, "computed", outcomes, audit, explanation)
        reason = "the full audit finds a gain from the bid, which the quick one missed"
    home = folder / _name(winner.values)
    summary = _learn(setup.spec, home)
    return replace(
        _confirmation(
            setup, "learned", summary.outcomes, summary.truthful_play, summary.explanation
        ),
        why_learned=reason,
        converged=summary.converged,
        truthful=summary.truthful,
        run=str(home),
    )


def _confirmation(
    setup: Setup, play: str, outcomes: Outcomes, audit: AuditSummary, explanation: str
) -> Confirmation:
    return Confirmation(
        **_measured(outcomes),
        opt_out_payoff=outcomes.opt_out_payoff,
        play=play,
        verdict=audit.verdict,
        stability=audit.stability,
        explanation=explanation,
        warnings=setup.warnings(),
    )


def _faults_the_bid(audit: AuditSummary) -> bool:
    """Whether the bid gains alone, or no decision does and the bid may be one of several."""
    broken = [name for name, gain in audit.promises.items() if gain.breaks]
    return audit.verdict == "manipulable" and ("bid" in broken or not broken)


def _learn(spec: Spec, folder: Path) -> RunSummary:
    """The summary of a run in which nobody is honest by decree."""
    learners = {
        f"population.{number}.agent": "learner"
        for number, group in enumerate(spec.population)
        if group.agent["name"] in STRATEGIC
    }
    setup = assemble(resolved(spec.data(), learners))
    run(setup, setup.market(), folder, resume=True)
    summary, stored = RunSummary.read(folder), read_json(folder / SUMMARY)
    if is_doubtful(stored, setup.spec, "run") or has_weaker_audit(stored):
        return replace(summary, truthful_play=audit_truthful(setup))
    return summary


def _measured(outcomes: Outcomes) -> dict[str, Any]:
    names = "principal_payoff", "principal_payoff_se", "payments", "payments_se"
    return {name: value for name, value in outcomes.row().items() if name in names}


def _name(values: Values) -> str:
    """A folder's name. The last word of each key keeps it short."""
    words = (f"{key.rpartition('.')[2][:16]}={value}" for key, value in values.items())
    return re.sub(r"[^\w=,.+-]", "_", ",".join(words))
