"""What emerged in a run, what that says about the mechanism, and what to try if nothing did."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from cope_abm.audit.findings import Findings
from cope_abm.audit.summary import AuditSummary
from cope_abm.audit.words.verdict import enforced_words, explain, summarise
from cope_abm.economy.significance import critical_t
from cope_abm.experiments.audit_result import tie_words
from cope_abm.experiments.deviators.attack import gain_over_truthful, seat
from cope_abm.experiments.deviators.gain import REPLICATES
from cope_abm.experiments.runs.play import Play
from cope_abm.experiments.runs.summary import Finding, RunVerdict
from cope_abm.learning.learner import GradientLearner
from cope_abm.learning.strategy import PolicyBidder
from cope_abm.market import Bidder, Market
from cope_abm.market.tally import PlayErrors
from cope_abm.runtime.generators import stream
from cope_abm.scenario.assembly import Setup

COLLAPSE = 10  # times the limits of truthful play: a near-truthful start lies within about four
CONVERGED = {"no-gain-found": True, "manipulable": False, "inconclusive": None}
DIES_OUT = 0.05  # of the requested effort: with less, nobody works to speak of
SAMPLED_BIDS = 400_000  # on which a learned strategy is tried against truthful play
SAMPLED_MARKETS = 1024  # on which the effort is added up

_HOLDS = "Within its tolerance, the audit finds no gain against truthful play"
FINDINGS: dict[Finding, str] = {
    "truthful": "Truthful play emerged, and leaving it gains nothing above the audit's tolerance.",
    "no-equilibrium": "Truthful play is no equilibrium.",
    "unstable": "Best responses lead away from truthful play.",
    "left": f"{_HOLDS}, but learners that start near it leave it.",
    "not-reached": f"{_HOLDS}, but these agents settle elsewhere.",
    "undecided": "This run does not show whether truthful play emerges.",
}
"""What each finding says about the mechanism. That sentence heads the run's description."""


def judge_run(
    setup: Setup,
    market: Market,
    subjects: Sequence[Bidder],
    play: Play,
    learned: Findings | None,
    truthful_play: Findings,
) -> tuple[RunVerdict, AuditSummary]:
    """The verdict on `subjects`, and the audit of truthful play.

    That audit now also counts what the learned strategies gain against truthful play.
    """
    errors = play.errors
    faults = errors.faults(space=setup.game.report_space)
    if faults and truthful_play.verdict != "manipulable":
        truthful_play = _with_learned_deviations(setup, subjects, truthful_play)
    audit = summarise(truthful_play)
    converged = None if learned is None else CONVERGED[learned.verdict]
    truthful = _truthful(converged, errors, audit)
    near_start = setting_of(setup, subjects, "start") == "near-truthful"
    collapsed = near_start and bool(errors.faults(COLLAPSE))
    finding = _finding(truthful, bool(converged and faults) or collapsed, near_start, audit)

    more_may_help = finding != "unstable" and any(agent.learns for agent in subjects)
    sentences = [_how_play_ended(learned, errors, faults, truthful, collapsed, more_may_help)]
    if play.labels:
        sentences.append(play.labels.description)
    if faults and (share := _share_of_effort(setup, market, subjects)) < DIES_OUT:
        sentences.append(f"Effort dies out: agents exert {share:.1%} of what is requested.")
    if finding != "truthful":
        sentences += [FINDINGS[finding], *_grounds(finding, audit)]
    if any(isinstance(agent, PolicyBidder) and agent.scales.mirrored for agent in subjects):
        sentences.append(
            "The learners report alike on both sides of the prior mean; training.mirror = false "
            "tests whether a common offset of the reports grows."
        )
    if play.labels and _practice_may_matter(setup, subjects):
        sentences.append(
            "The fee alone does not cover the work, and the learners took part on trial at first; "
            "training.practice = 0 tests whether anyone joins without that."
        )
    if finding != "no-equilibrium":  # the audit's explanation has said so there
        sentences.append(enforced_words(truthful_play.scope.enforced))
    if not (setup.game.mechanism.takes_bids or setup.game.on_labels):
        sentences.append("The mechanism takes no bids, so truthful bidding has no meaning here.")
    return RunVerdict(converged, truthful, finding, " ".join(filter(None, sentences))), audit


def _practice_may_matter(setup: Setup, subjects: Sequence[Bidder]) -> bool:
    game = setup.game
    contract = game.common_contract
    cost = game.economy.highest_cost(float(contract.effort))
    may_lose = game.is_free("participation") and float(contract.fee - contract.penalty) < cost
    practised = any(isinstance(one, GradientLearner) and one.settings.practice for one in subjects)
    return may_lose and practised


def setting_of(setup: Setup, subjects: Sequence[Bidder], key: str) -> Any:
    """The key under `training` as it held for the learners, whose class may bring its own."""
    values = {getattr(one.settings, key) for one in subjects if isinstance(one, PolicyBidder)}
    return values.pop() if len(values) == 1 else getattr(setup.spec.training, key)


def _truthful(
    converged: bool | None, errors: PlayErrors, truthful_play: AuditSummary
) -> bool | None:
    """False if anything speaks against truthful play, and None if something cannot be judged."""
    if errors.faults() or converged is False:
        return False
    if errors.declined is None:
        return None
    stable = truthful_play.stability and truthful_play.stability.stable
    if truthful_play.verdict == "manipulable" or stable is False:
        return False
    return True if converged and stable and truthful_play.verdict == "no-gain-found" else None


def _finding(
    truthful: bool | None, elsewhere: bool, near_start: bool, truthful_play: AuditSummary
) -> Finding:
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


def _grounds(finding: Finding, truthful_play: AuditSummary) -> list[str]:
    """What the audit of truthful play adds to a finding other than `truthful`."""
    if finding == "no-equilibrium":
        return [truthful_play.explanation]
    if truthful_play.verdict == "inconclusive":
        return [f"Against truthful play: {truthful_play.explanation}"]
    grounds = [f"{_HOLDS}."] if finding in ("unstable", "undecided") else []
    stability = truthful_play.stability
    if stability and not stability.stable:
        grounds.append(stability.explanation)
    if finding == "not-reached":
        grounds.append(
            "To see whether learners would keep truthful play, set "
            'training.start = "near-truthful".'
        )
    if finding in ("left", "not-reached"):
        grounds.append(tie_words(truthful_play))
    return grounds


def _how_play_ended(
    learned: Findings | None,
    errors: PlayErrors,
    faults: Sequence[str],
    truthful: bool | None,
    collapsed: bool,
    more_may_help: bool,
) -> str:
    found = "; ".join(faults)
    if learned is None:
        return "The audit judges single agents, so it cannot tell whether these teams converged."
    if learned.verdict != "no-gain-found":
        if collapsed:
            return f"Play collapsed from a near-truthful start, and has not settled: {found}."
        return _not_converged(learned, more_may_help)
    if faults:
        return f"Converged, but not to truthful play: {found}."
    if errors.declined is None:
        return "Nobody is ever hired, so there is no play to judge."
    if truthful:
        return "Converged to truthful play."
    return "Converged close to truthful play, but not to a play that is shown to be safe."


def _not_converged(learned: Findings, may_help: bool) -> str:
    """`may_help` says whether more training is worth suggesting."""
    if learned.verdict == "inconclusive":
        return f"The audit cannot tell whether play has converged. {explain(learned)}"
    nearly = learned.regret.mean <= learned.tolerance
    scope = " for every type, although mean regret is within tolerance" if nearly else ""
    text = f"Not converged{scope}. {explain(learned)}"
    if may_help:
        text += " Try more training.steps or training.attempts, or another seed."
    if may_help and not nearly:
        text += " If the regret keeps cycling, the game may have no pure equilibrium."
    return text


def _with_learned_deviations(
    setup: Setup, subjects: Sequence[Bidder], truthful_play: Findings
) -> Findings:
    """Let one learner of each group play what it learned, alone in a truthful crowd."""
    spec, groups = setup.spec, setup.recast(Bidder)
    learners = {agent.group.name: agent for agent in subjects if agent.learns and agent.names == 1}
    for name, learner in learners.items():
        crowd = [replace(group, count=group.count - (group.name == name)) for group in groups]
        deviator, truthful = seat(setup, replace(learner.group, count=1), crowd)
        deviator.restore(learner.state())
        trials = max(SAMPLED_BIDS // spec.agents, REPLICATES**2)
        rng = stream(spec.seed, "learned deviation")
        found, conduct = gain_over_truthful(deviator, truthful, trials, rng)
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
