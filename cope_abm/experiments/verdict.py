"""What emerged in a run, what that says about the mechanism, and what to try if nothing did."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from cope_abm.audit.deviator import compare
from cope_abm.audit.result import AuditResult
from cope_abm.experiments.attack import REPLICATES, seat
from cope_abm.learning.strategy import PolicyBidder
from cope_abm.market import Bidder, Market
from cope_abm.market.draws import stream
from cope_abm.scenario.assembly import Setup

# Play counts as truthful within these errors. `declined` is a share of the requested effort.
LIMITS = {"bid_error": 0.005, "effort_error": 0.02, "report_error": 0.01, "declined": 0.02}
_FAULTS = {
    "bid_error": "bids are off the true types by {:.3g} of the range",
    "effort_error": "efforts are off the requested ones by {:.0%}",
    "report_error": "reports are off the Bayes estimate by {:.3g} prior sd",
    "declined": "{:.0%} of the requested work is declined",
}
DIES_OUT = 0.05  # of the requested effort: with less, nobody works to speak of
SAMPLED_BIDS = 400_000  # on which a learned strategy is tried against truthful play
SAMPLED_MARKETS = 1024  # on which the effort is added up

Errors = Mapping[str, float | None]


def faults_in(errors: Errors) -> list[str]:
    """Each error that passes its limit, in words."""
    return [
        _FAULTS[name].format(value)
        for name, limit in LIMITS.items()
        if (value := errors[name]) is not None and not value <= limit
    ]


def judge_run(
    setup: Setup,
    market: Market,
    subjects: Sequence[Bidder],
    errors: Errors,
    learned: AuditResult | None,
    truthful_play: AuditResult,
) -> tuple[dict[str, Any], AuditResult]:
    """`converged`, `truthful`, `finding` and `explanation`, and the audit of truthful play.

    That audit also counts what the learned strategies gain against truthful play.
    """
    faults, trained = faults_in(errors), any(agent.learns for agent in subjects)
    if faults and truthful_play.verdict != "manipulable":
        truthful_play = _with_learned_deviations(setup, subjects, truthful_play)
    converged = None if learned is None else learned.verdict == "no-gain-found"
    truthful: bool | None = False
    if learned is None:
        truthful = False if faults else None
        text = "The audit judges single agents, so it cannot tell whether these teams converged."
    elif not converged:
        text = _not_converged(learned, trained)
    elif faults:
        text = f"Converged, but not to truthful play: {'; '.join(faults)}."
    elif errors["declined"] is None:
        truthful, text = None, "Nobody is ever hired, so there is no play to judge."
    elif truthful_play.verdict == "no-gain-found":
        truthful, text = True, "Converged to truthful play."
    else:
        text = "Converged close to truthful play, but not to a play that is safe."
    if faults and (share := _share_of_effort(setup, market, subjects)) < DIES_OUT:
        text += f" Effort dies out: agents exert {share:.1%} of what is requested."

    finding, meaning = _finding(setup, truthful, bool(converged and faults), truthful_play)
    text = f"{text} {meaning}".strip()
    if any(isinstance(agent, PolicyBidder) and agent.scales.mirrored for agent in subjects):
        text += (
            " The learners report alike on both sides of the prior mean; training.mirror = false "
            "tests whether a common offset of the reports grows."
        )
    if not setup.game.mechanism.takes_bids:
        text += " The mechanism takes no bids, so truthful bidding has no meaning here."
    verdict = {"converged": converged, "truthful": truthful, "finding": finding}
    return verdict | {"explanation": text}, truthful_play


def _not_converged(learned: AuditResult, trained: bool) -> str:
    if learned.verdict == "inconclusive":
        return f"Convergence is not confirmed. {learned.explanation}"
    nearly = learned.regret.mean <= learned.tolerance
    scope = " for every type, although mean regret is within tolerance" if nearly else ""
    text = f"Not converged{scope}. {learned.explanation}"
    if trained:
        text += " Try more training.steps or training.attempts, or another seed."
    if trained and not nearly:
        text += " If the regret keeps cycling, the game may have no pure equilibrium."
    return text


def _finding(
    setup: Setup, truthful: bool | None, settled_elsewhere: bool, truthful_play: AuditResult
) -> tuple[str, str]:
    """What the run says about truthful play, as a name and in words."""
    if truthful:
        return "truthful", ""
    if truthful_play.verdict == "manipulable":
        return "no-equilibrium", f"Truthful play is no equilibrium. {truthful_play.explanation}"
    if truthful_play.verdict == "inconclusive":
        return "undecided", f"Against truthful play: {truthful_play.explanation}"
    if truthful is None:
        return "undecided", ""
    holds = "The audit finds no gain against truthful play, so it is an equilibrium"
    if not settled_elsewhere:
        return "undecided", f"{holds}. This run does not show whether learners would reach it."
    if setup.spec.training.start == "near-truthful":
        finding, text = "left", f"{holds}, but learners that start near it leave it."
    else:
        finding = "not-reached"
        text = (
            f"{holds}, but these agents settle elsewhere. To see whether learners would keep it, "
            'set training.start = "near-truthful".'
        )
    if truthful_play.ties:
        text += f" The truthful bid is not strictly best. {truthful_play.ties}"
    return finding, text


def _with_learned_deviations(
    setup: Setup, subjects: Sequence[Bidder], truthful_play: AuditResult
) -> AuditResult:
    """Let one learner of each group play what it learned, alone in a truthful crowd."""
    spec, groups = setup.spec, setup.recast(Bidder)
    learners = {agent.group.name: agent for agent in subjects if agent.learns and agent.names == 1}
    for name, learner in learners.items():
        crowd = [replace(group, count=group.count - (group.name == name)) for group in groups]
        deviator, truthful = seat(setup, replace(learner.group, count=1), crowd)
        deviator.restore(learner.state())
        trials = max(SAMPLED_BIDS // spec.agents, REPLICATES**2)
        rng = partial(stream, spec.seed, "learned deviation")
        found, conduct = compare(deviator, truthful, trials, rng, REPLICATES)
        words = f"one learner of '{name}', which {conduct},"
        truthful_play = truthful_play.beside(words, *found.loc["gain"])
    return truthful_play


def _share_of_effort(setup: Setup, market: Market, subjects: Sequence[Bidder]) -> float:
    """The effort exerted over the effort requested, declined contracts included."""
    seats, exerted, asked = market.seats(subjects), 0.0, 0.0
    for played in market.play(SAMPLED_MARKETS, stream(setup.spec.seed, "effort")):
        exerted += float(played.efforts[:, seats].sum())
        asked += float(played.contracts.effort[:, seats].sum())
    return exerted / asked if asked else 1.0
