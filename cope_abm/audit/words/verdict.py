"""The audit's verdict in words: a clause, an explanation, and what was searched."""

from collections.abc import Sequence

from cope_abm.audit.findings import Findings, Scope
from cope_abm.audit.summary import AuditSummary, Stability
from cope_abm.audit.words.phrases import listed
from cope_abm.economy.significance import LEVEL

CLAUSES = {
    "manipulable": "an agent can gain by leaving {play}",
    "no-gain-found": "the audit found no gain above its tolerance for one who leaves {play}",
    "inconclusive": "the audit could not tell whether an agent gains by leaving {play}",
}
DECISIONS = {"bid": "the bid", "effort": "the effort", "report": "the report"}
DOUBT = 3  # standard errors, within which one decision may account for the whole regret
SHOWN_ERROR = 0.005  # a smaller error of the multiplier would be rounded to 0


def summarise(found: Findings) -> AuditSummary:
    """What users get of the findings."""
    return AuditSummary(
        verdict=found.verdict,
        regret=found.regret,
        tolerance=found.tolerance,
        stake=found.stake,
        wage=found.wage,
        payoff=found.payoff,
        best_deviation=found.best_deviation,
        upper_bound=found.upper_bound,
        best_map=found.best_map,
        promises=found.promises,
        strict=found.strict,
        ties=found.ties,
        stability=found.stability,
        evaluator=found.evaluator,
        search_failed=found.search_failed,
        searched=_searched(found),
        explanation=explain(found),
    )


def clause(audit: AuditSummary, play: str = "truthful play") -> str:
    """The verdict on `play`, to stand inside a sentence."""
    text = CLAUSES[audit.verdict].format(play=play)
    if audit.stability and audit.stability.stable is False:
        return f"{text}, but it is unstable"
    if audit.verdict == "no-gain-found" and audit.strict is False:
        return f"{text}, though some false bids cost nothing"
    return text


def explain(found: Findings) -> str:
    """The evidence for the verdict, and all that limits it."""
    sentences = [
        _evidence(found),
        _bound(found),
        enforced_words(found.scope.enforced),
        *found.mispredicted,
    ]
    if found.rules_set_aside:
        sentences.append(
            "Every agent of the scenario follows a fixed rule. This verdict is about a truthful "
            "crowd in their place, and `run` audits the rules themselves."
        )
    if found.mispredicted and found.trusted:
        sentences.append(
            "Either that prediction is wrong, or it counts an outcome too rare to show in the "
            f"markets played. The audit took {found.evaluator} instead."
        )
    if found.search_failed:
        sentences.insert(
            0 if found.verdict == "inconclusive" else 1,
            "The search failed: a play that it took for the best loses on fresh markets, so it "
            "may have missed a gain as well. Raise audit.effort for a finer search.",
        )
    if found.stability and found.stability.stable is not True:
        sentences.append(found.stability.explanation)
    return " ".join(filter(None, sentences))


def stability_in_words(
    multiplier: float, se: float, stable: bool | None, direction: str | None
) -> Stability:
    """These figures with their explanation."""
    text = "No instability is found: the best response hardly follows the others' play."
    if direction is not None:
        state = {
            True: "No instability is found",
            False: "Truthful play is unstable",
            None: "The audit cannot tell whether truthful play is stable",
        }[stable]
        factor = f"{multiplier:.2f}" + (f" ± {se:.2f}" if se >= SHOWN_ERROR else "")
        text = f"{state}: a round of best responses multiplies by {factor} {direction}."
    return Stability(multiplier, se, stable, direction, text)


def _evidence(found: Findings) -> str:
    best = found.best_deviation and found.best_deviation.description
    mean = f"{found.regret.mean:.2g} ± {found.regret.mean_se:.1g}"
    if found.verdict == "manipulable":
        if found.found_by:
            best = f"{found.found_by} gains {mean}, more than the search found"
        text = (
            f"A gain is confirmed on fresh markets: {best or f'the types gain {mean} on average'}."
        )
        if found.regret.mean - found.margin <= found.tolerance:
            text += " The verdict rests on that type"
            few = found.regret.mean >= -found.margin
            text += ": too few types gain to move the mean." if few else "."
        return f"{text} {_broken_constraints(found)}".strip()
    if found.verdict == "no-gain-found":
        text = "The search found no gain above the tolerance. That is evidence, not a proof."
        if best or found.regret.mean > found.margin:
            text += f" A gain within the tolerance does show: {best or f'{mean} on average'}."
        if found.scope.blind_spots:
            text += " A few contracts could be valued only roughly, and may hide a gain."
        return text
    if not found.trusted:
        return "The audit cannot judge, since it cannot predict what the market pays."
    if found.search_failed:
        return ""
    if found.upper_bound is not None and found.regret.mean + found.margin <= found.tolerance:
        return (
            "No gain was found, but the pay is too noisy to rule one out. Raise audit.effort for "
            "a tighter bound."
        )
    if found.unconfirmed > found.tolerance / 2:
        return (
            f"The payment is too noisy to tell whether {_doubted(found)} gains. It may gain about "
            f"{found.unconfirmed:.1g} on average. Raise audit.effort to look closer."
        )
    return (
        "The gain is too noisy or too near the tolerance to tell: "
        f"{best or f'its mean is {mean}'}. Raise audit.effort for tighter error bars."
    )


def _doubted(found: Findings) -> str:
    ways = {"bid": "a small change of the bid", "participation": "declining"}
    return " or ".join(words for name, words in ways.items() if name in found.scope.free)


def _broken_constraints(found: Findings) -> str:
    broken = [name for name, gain in found.promises.items() if gain.breaks]
    if not found.promises:
        return ""
    if not broken and any(
        one.gain + DOUBT * one.se >= found.regret.mean for one in found.promises.values()
    ):
        return "The noise hides whether one decision gains alone."
    if not broken:
        return "No one decision gains alone: it takes several together."
    if broken == ["participation"]:
        return (
            "Only participation breaks: some agents do better to decline, which is no lie. "
            "Nobody gains by any other decision alone."
        )
    return f"The promise breaks for {listed([DECISIONS.get(name, name) for name in broken])}."


def _bound(found: Findings) -> str:
    if found.upper_bound is None:
        return ""
    efforts = ", after each spread of effort that it tried" * ("effort" in found.scope.free)
    return (
        f"The audit covered every way to report{efforts}. The mean regret is at most "
        f"{found.upper_bound:.3g}, with {1 - LEVEL:.0%} confidence."
    )


def enforced_words(decisions: Sequence[str]) -> str:
    if not decisions:
        return ""
    names = listed([DECISIONS.get(name, name) for name in decisions])
    return f"The scenario enforces {names}, so the verdict says nothing of that."


def _tried(scope: Scope) -> list[str]:
    ways = {
        "bid": f"{scope.bids} bids over the whole range, refined around the best",
        "participation": "declining",
    }
    work = [name for name in ("effort", "report") if name in scope.free]
    if scope.highest_effort is not None:
        ways["effort"] = f"efforts from 0 to {scope.highest_effort:,.3g}"
        ways["report"] = "a report for each observation"
        if scope.whole_batches:
            ways["effort"] += ", also spread unevenly over the questions"
            ways["report"] = "reports that depend on their place and on the whole batch"
    elif work:
        ways[work[0]] = f"every {listed(work)}, by {'their' if work[1:] else 'its'} closed form"
    return [way for name, way in ways.items() if name in scope.free]


def _searched(found: Findings) -> str:
    scope = found.scope
    if not scope.free:
        return "No decision is left to an agent, so there was nothing to search."
    text = f"For each of {scope.types} types the search tried {listed(_tried(scope), ';')}."
    if scope.questions > 1 and not scope.whole_batches:
        text += (
            f" The pay is a sum of like terms, so one rule for all {scope.questions} questions is "
            "best: one effort, and a report that depends on that question's observation alone."
        )
    if scope.jumps:
        places = "the one bid" if scope.jumps == 1 else f"the {scope.jumps} bids"
        text += f" It looked closer at {places} where contracts jump or bend."
    text += f" Its choice was measured on {scope.markets:,} fresh markets."
    return (
        f"{text} Payoffs came from "
        f"{found.evaluator}, which was checked on plain deviations in the Mesa model "
        f"({found.plain_deviations} of them)."
    )
