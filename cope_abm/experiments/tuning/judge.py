"""What a candidate is worth to the principal, when agents play it as they really would."""

import re
from pathlib import Path
from typing import Any

from cope_abm.audit.verdict.result import AuditResult
from cope_abm.experiments.audit import audit_truthful, objection_to_bids
from cope_abm.experiments.evaluation.evaluate import evaluate
from cope_abm.experiments.runs.run import run
from cope_abm.experiments.runs.stored import SUMMARY
from cope_abm.experiments.runs.verdict import COLLAPSE, faults_in
from cope_abm.experiments.tuning.search import Candidate, Values
from cope_abm.output.folder import read_json
from cope_abm.runtime.generators import stream
from cope_abm.scenario import catalog
from cope_abm.scenario.assembly import Setup, assemble
from cope_abm.scenario.loading import resolved
from cope_abm.scenario.spec import Spec

SEARCH_TRIALS = 16_384  # every candidate meets the same markets, so few are needed to rank them
SEARCH_AUDIT = 0.2  # among others, full audits would take longer than a candidate's training
STRATEGIC = ("learner", "truthful", "best-responder")  # agents who play what suits them here


def why_learned(setup: Setup) -> str | None:
    """Why this game's play must be learned, or None if it can be computed.

    Computed play is a truthful bid, followed by the best response to the contract.
    """
    spec, game = setup.spec, setup.game
    if game.pays_by_others:
        return "a payment depends on the others, so learners may leave even an equilibrium"
    others = (group.agent["name"] for group in spec.population)
    if any(name not in STRATEGIC and catalog.find("agent", name).learns for name in others):  # type: ignore[attr-defined]
        return "the population has learners of another kind"
    if game.mechanism.takes_bids and not (spec.training.tremble or spec.decline_fee):
        return "declining is free, so learners may underbid where that ties with the truth"
    return objection_to_bids(setup)


def judge(spec: Spec, values: Values, folder: Path, learned: bool) -> Candidate:
    """A candidate with learned play leaves a run folder in `folder`."""
    trials = min(spec.evaluation.trials, SEARCH_TRIALS)
    setup = assemble(resolved(spec.data(), {"evaluation.trials": trials, **values}))
    if not (learned or why_learned(setup)):
        outcomes = evaluate(setup, benchmark=False).to_dict()
        return Candidate(values, "computed", **_measured(outcomes))
    brief = {"audit.effort": min(spec.audit.effort, SEARCH_AUDIT)}
    candidate = resolved(setup.spec.data(), brief if setup.game.pays_by_others else {})
    summary = _learn(candidate, folder / _name(values))
    stability = summary["truthful_play"]["stability"] or {"multiplier": None, "stable": True}
    return Candidate(
        values,
        "learned",
        converged=None if summary["verdict"] == "inconclusive" else summary["converged"],
        multiplier=stability["multiplier"],
        stable=bool(stability["stable"]),
        # Bids do not count: where they hardly matter they are not learned, and the rest may be.
        left=bool(faults_in(summary | {"bid_error": None}, COLLAPSE)),
        **_measured(summary["outcomes"]),
    )


def confirm(spec: Spec, winner: Candidate, folder: Path, learned: bool) -> dict[str, Any]:
    """The winner's outcomes and verdict under a new seed, which the search has not selected."""
    seed = int(stream(spec.seed, "confirmation").integers(1 << 32))
    setup = assemble(resolved(spec.data(), {**winner.values, "seed": seed}))
    reason = "you asked for it" if learned else why_learned(setup)
    if winner.play == "learned":
        reason = reason or "the search doubted that truthful bids are a best response"
    audit = None if reason else audit_truthful(setup)
    if audit is None or (setup.game.mechanism.takes_bids and _faults_the_bid(audit)):
        reason = reason or "the full audit finds a gain from the bid, which the quick one missed"
        home = folder / _name(winner.values)
        summary = _learn(setup.spec, home)
        outcomes = summary["outcomes"]
        found = {key: summary[key] for key in ("converged", "truthful", "explanation")}
        found |= {"play": "learned", "verdict": summary["truthful_play"]["verdict"]}
        found |= {"why_learned": reason, "run": str(home)}
        found |= {"stability": summary["truthful_play"]["stability"]}
    else:
        outcomes = evaluate(setup, benchmark=False).to_dict()
        explanation = f"From the audit of truthful play: {audit.explanation}"
        found = {"converged": None, "truthful": None, "explanation": explanation}
        found |= {"play": "computed", "verdict": audit.verdict, "why_learned": None, "run": None}
        found |= {"stability": audit.to_dict()["stability"]}
    found |= {"opt_out_payoff": outcomes["opt_out_payoff"], "warnings": list(setup.warnings())}
    return _measured(outcomes) | found


def _faults_the_bid(audit: AuditResult) -> bool:
    """Whether the bid gains alone, or no decision does and the bid may be one of several."""
    broken = [name for name, gain in audit.promises.items() if gain.breaks]
    return audit.verdict == "manipulable" and ("bid" in broken or not broken)


def _learn(spec: Spec, folder: Path) -> dict[str, Any]:
    """The summary of a run in which nobody is honest by decree."""
    learners = {
        f"population.{number}.agent": "learner"
        for number, group in enumerate(spec.population)
        if group.agent["name"] in STRATEGIC
    }
    setup = assemble(resolved(spec.data(), learners))
    run(setup, setup.market(), folder, resume=True)
    summary = read_json(folder / SUMMARY)
    if "stability" not in summary["truthful_play"]:  # release 0.2.0 finished this run
        summary["truthful_play"] = audit_truthful(setup).to_dict()
    return summary


def _measured(outcomes: dict[str, Any]) -> dict[str, Any]:
    names = ("principal_payoff", "payments")
    errors = {f"{name}_se": outcomes["standard_errors"][name] for name in names}
    return {name: outcomes[name] for name in names} | errors


def _name(values: Values) -> str:
    """A folder's name. The last word of each key keeps it short."""
    words = (f"{key.rpartition('.')[2][:16]}={value}" for key, value in values.items())
    return re.sub(r"[^\w=,.+-]", "_", ",".join(words))
