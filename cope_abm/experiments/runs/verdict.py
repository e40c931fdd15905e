"""What emerged in a run, what that says about the mechanism, and what to try if nothing did."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from cope_abm.audit.verdict.result import AuditResult
from cope_abm.economy.significance import critical_t
from cope_abm.experiments.deviators.attack import REPLICATES, seat
from cope_abm.experiments.deviators.gain import compare
from cope_abm.learning.strategy import PolicyBidder
from cope_abm.market import Bidder, Market
from cope_abm.runtime.generators import stream
from cope_abm.scenario.assembly import Setup

# Play counts as truthful within these errors. `declined` is a share of the requested effort.
LIMITS = {"bid_error": 0.005, "effort_error": 0.02, "report_error": 0.01, "declined": 0.02}
_FAULTS = {
    "bid_error": "bids are off the true types by {:.3g} of the range",
    "effort_error": "efforts are off the requested ones by {:.0%}",
    "report_error": "reports are off the Bayes estimate by {:.3g} prior sd",
    "declined": "{:.0%} of the requested work is declined",
}
COLLAPSE = 10  # times those limits: a near-truthful start lies within about four times them
CONVERGED = {"no-gain-found": True, "manipulable": False, "inconclusive": None}
DIES_OUT = 0.05  # of the requested effort: with less, nobody works to speak of
SAMPLED_BIDS = 400_000  # on which a learned strategy is tried against truthful play
SAMPLED_MARKETS = 1024  # on which the effort is added up

Errors = Mapping[str, float | None]


def faults_in(errors: Errors, times: float = 1) -> list[str]:
    """Each error that passes its limit, or so many `times` that, in words."""
    return [
        _FAULTS[name].format(value)
        for name, limit in LIMITS.items()
        if (value := errors[name]) is not None and not value <= times * limit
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
    faults = faults_in(errors)
    if faults and truthful_play.verdict != "manipulable":
        truthful_play = _with_learned_deviations(setup, subjects, truthful_play)
    converged = None if learned is None else CONVERGED[learned.verdict]
    truthful = _truthful(converged, errors, truthful_play)
    near_start = start_of(setup, subjects) == "near-truthful"
    far = near_start and bool(faults_in(errors, COLLAPSE))
    finding = _finding(truthful, bool(converged and faults) or far, near_start, truthful_play)

    if learned is None:
        text = "The audit judges single agents, so it cannot tell whether these teams converged."
    elif far and not converged:
        text = (
            f"Play collapsed from a near-truthful start, and has not settled: {'; '.join(faults)}."
        )
    elif not converged:
        trained = any(agent.learns for agent in subjects)
        text = _not_converged(learned, may_help=trained and finding != "unstable")
    elif faults:
        text = f"Converged, but not to truthful play: {'; '.join(faults)}."
    elif errors["declined"] is None:
        text = "Nobody is ever hired, so there is no play to judge."
    elif truthful:
        text = "Converged to truthful play."
    else:
        text = "Converged close to truthful play, but not to a play that is shown to be safe."
    if faults and (share := _share_of_effort(setup, market, subjects)) < DIES_OUT:
        text += f" Effort dies out: agents exert {share:.1%} of what is requested."
    text = f"{text} {_meaning(finding, truthful, truthful_play)}".strip()
    if any(isinstance(agent, PolicyBidder) and agent.scales.mirrored for agent in subjects):
        text += (
            " The learners report alike on both sides of the prior mean; training.mirror = false "
            "tests whether a common offset of the reports grows."
        )
    if not setup.game.mechanism.takes_bids:
        text += " The mechanism takes no bids, so truthful bidding has no meaning here."
    verdict = {"converged": converged, "truthful": truthful, "finding": finding}
    return verdict | {"explanation": text}, truthful_play


def start_of(setup: Setup, subjects: Sequence[Bidder]) -> str:
    """Where the learners began. A learner's class may bring a start of its own."""
    starts = {agent.settings.start for agent in subjects if isinstance(agent, PolicyBidder)}
    return starts.pop() if len(starts) == 1 else setup.spec.training.start


def _truthful(converged: bool | None, errors: Errors, truthful_play: AuditResult) -> bool | None:
    """False if anything speaks against truthful play, and None if something cannot be judged."""
    if faults_in(errors) or converged is False:
        return False
    if errors["declined"] is None:
        return None
    stable = truthful_play.stability and truthful_play.stability.stable
    if truthful_play.verdict == "manipulable" or stable is False:
        return False
    return True if converged and stable and truthful_play.verdict == "no-gain-found" else None


def _finding(
    truthful: bool | None, elsewhere: bool, near_start: bool, truthful_play: AuditResult
) -> str:
    """What the run says about truthful play. `elsewhere` says that the learners are far from it."""
    if truthful:
        return "truthful"
    if truthful_play.verdict == "manipulable":
        return "no-equilibrium"
    if truthful_play.stability and truthful_play.stability.stable is False:
        return "unstable"
    if truthful_play.verdict == "inconclusive" or not elsewhere:
        return "undecided"
    return "left" if near_start else "not-reached"


def _meaning(finding: str, truthful: bool | None, truthful_play: AuditResult) -> str:
    """The finding in words."""
    if finding == "truthful":
        return ""
    if finding == "no-equilibrium":
        return f"Truthful play is no equilibrium. {truthful_play.explanation}"
    if truthful_play.verdict == "inconclusive":
        return f"Against truthful play: {truthful_play.explanation}"
    holds, stability = "The audit finds no gain against truthful play", truthful_play.stability
    doubt = f" {stability}" if stability and not stability.stable else ""
    if finding == "unstable" or truthful is None:
        return f"{holds}.{doubt}"
    if finding == "undecided":
        return f"{holds}.{doubt} This run does not show whether learners would reach it."
    text = f"{holds}, but learners that start near it leave it.{doubt}"
    if finding == "not-reached":
        text = (
            f"{holds}, but these agents settle elsewhere.{doubt} To see whether learners would "
            'keep truthful play, set training.start = "near-truthful".'
        )
    if truthful_play.ties:
        text += f" The truthful bid is not strictly best. {truthful_play.ties}"
    return text


def _not_converged(learned: AuditResult, may_help: bool) -> str:
    """`may_help` says whether more training is worth suggesting."""
    if learned.verdict == "inconclusive":
        return f"The audit cannot tell whether play has converged. {learned.explanation}"
    nearly = learned.regret.mean <= learned.tolerance
    scope = " for every type, although mean regret is within tolerance" if nearly else ""
    text = f"Not converged{scope}. {learned.explanation}"
    if may_help:
        text += " Try more training.steps or training.attempts, or another seed."
    if may_help and not nearly:
        text += " If the regret keeps cycling, the game may have no pure equilibrium."
    return text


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
        gain, error = found.loc["gain"]
        margin = critical_t(REPLICATES, tests=len(learners)) * error
        truthful_play = truthful_play.beside(words, gain, error, margin)
    return truthful_play


def _share_of_effort(setup: Setup, market: Market, subjects: Sequence[Bidder]) -> float:
    """The effort exerted over the effort requested, declined contracts included."""
    seats, exerted, asked = market.seats(subjects), 0.0, 0.0
    for played in market.play(SAMPLED_MARKETS, stream(setup.spec.seed, "effort")):
        exerted += float(played.efforts[:, seats].sum())
        asked += float(played.contracts.effort[:, seats].sum())
    return exerted / asked if asked else 1.0
