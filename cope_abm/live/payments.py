"""What each worker is owed for a whole job.

The game gives the pay per question, from the questions that are scored, and that is paid for every
question of the contract. Every answer is scored as it was sent, wild or not.
"""

import math
from dataclasses import replace

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from cope_abm.economy import Gaussian
from cope_abm.economy.numerics import tensor
from cope_abm.errors import InputError, require
from cope_abm.live.budget import closed_form
from cope_abm.live.crowd import payment_seed, seating
from cope_abm.live.job import NO_ROW, Job, groups_by_size
from cope_abm.live.pooling import Answers
from cope_abm.live.promise import Promise
from cope_abm.market import Game
from cope_abm.market.evaluators import pays_by_others
from cope_abm.scenario.assembly import Setup


def pay_workers(
    setup: Setup, job: Job, estimates: Tensor, answers: Answers, promise: Promise
) -> pd.DataFrame:
    """A row for each seat. With one question it shows the report, and with more it counts them.

    A contract for a single answer serves for each answer that was given under it.
    """
    game, seats, promised = setup.game, len(job.names), promise.answers
    scored = job.answers[["question", "seat"]].assign(
        report=estimates.nan_to_num(answers.signal.mean).numpy(),
        truth=answers.truths[answers.question],
    )
    checked = scored["truth"].notna().mean()
    if game.economy.verification == 1:  # otherwise the mechanism knows what to do without a truth
        scored = scored.dropna()
    given = np.bincount(answers.seat, minlength=seats)
    answered = np.bincount(answers.seat[~estimates.isnan().numpy()], minlength=seats)
    by_batch = game.paid_by == "batch_payments" and promised > 1
    _doubt_counts(game, job, given - promised, np.bincount(scored["seat"], minlength=seats))
    if (skipped := job.accepted & (answered < given)).any():
        job.sent.note(f"missing answers count as the prior mean: {job.who(skipped)}.")
        lacks_truths = game.questions < promised or game.economy.verification < 1
        if job.sent.wide and not job.sent.reading.wide and lacks_truths:
            text = "answers seem to be missing, but only the columns that have a truth were read."
            job.sent.fault(f"{text} Name all columns of answers with --wide.")

    absent = (promised - given).clip(min=0) * job.accepted
    scored = _with_absent(game, job, scored, absent, checked * promised)
    counts = np.bincount(scored["seat"], minlength=seats) * job.accepted
    rate = _by_batch(setup, job, scored) if by_batch else _by_question(setup, job, scored, promised)
    if (unscored := job.accepted & (counts == 0)).any():
        rate[unscored] = _usual_pay(game, job, unscored)
    declining = -game.decline_fee * promised * job.contracts.hired.numpy()
    due = np.where(job.accepted, rate * given.clip(min=promised), declining) + 0.0  # and not -0.0
    table = pd.DataFrame({"agent": job.names})
    if len(job.truths) > 1 or promised > 1:
        return table.assign(answers=answered, scored=counts, payment=due)
    table = table.assign(report=answers.sent, payment=due)
    return (
        table.assign(scored_as=answers.scale.in_units(estimates.numpy())) if promise.raw else table
    )


def _doubt_counts(game: Game, job: Job, extra: np.ndarray, scored: np.ndarray) -> None:
    """Each seat has so many `extra` answers, or fewer than none, and so many are `scored`."""
    # Only a rule on the whole batch pays otherwise on average for more scored answers.
    exactly = game.paid_by == "batch_payments" and game.economy.verification == 1
    too_many = exactly & (scored - extra.clip(min=0) > game.questions)
    # A blank records a skip, but a long table that lacks a row may have been cut off.
    rowless = job.answers["seat"][(job.answers["index"] == NO_ROW) & (not job.sent.wide)]
    cases = {
        "extra": (
            extra > 0,
            "Each contract is for one answer, but these agents gave more: {}. As it stands, each "
            "answer is paid by itself. --where picks one question.",
        ),
        "short": (
            (extra < 0) | np.isin(np.arange(len(extra)), rowless),
            "These agents have fewer rows than their contracts ask for: {}. Check that the export "
            "is whole, and write NA for each skipped answer. As it stands, each counts as the "
            "prior mean, against a truth that is made up if its question is unknown.",
        ),
        "scored": (
            (scored == 0) | (scored - extra.clip(max=0) < game.questions) | too_many,
            f"The contracts are for {game.questions} scored answers, but these agents have another "
            "number with a truth: {}. Check --truths. As it stands, they are paid on those, and "
            "with none they get what working as asked earns on average.",
        ),
    }
    for kind, (seats, text) in cases.items():
        if (seats & job.accepted).any():
            job.sent.doubts.doubt(kind, text.format(job.who(seats & job.accepted)))


def _with_absent(
    game: Game, job: Job, scored: pd.DataFrame, absent: np.ndarray, usually_known: float
) -> pd.DataFrame:
    """Add the missing answers whose questions the export does not show.

    Each counts as the prior mean, on a question whose truth lies one standard deviation from that.
    So many have a truth as bring the worker up to the number that is `usually_known` in this job.
    """
    if not absent.any():
        return scored
    signal = game.mechanism.economy.signal
    require(
        job.accepted.sum() == 1 or not absent[job.accepted].all(),
        f"every agent has fewer answers in {job.sent.source} than its contract asks for. Settle "
        "the whole job at once, and check that --where and --wide leave no question out. If all "
        "did skip some, write NA as the answer to each of those.",
    )
    # Only under a Gaussian signal is a question as hard after the observation as before it.
    require(
        isinstance(signal, Gaussian) and not pays_by_others(game),
        "In this game it matters which questions they skipped, so no truth can be made up.",
    )
    known = np.bincount(scored.dropna()["seat"], minlength=len(absent))
    with_truth = np.clip(round(usually_known) - known, (known == 0) & (usually_known > 0), absent)
    added = with_truth if game.economy.verification == 1 else absent
    seat = np.repeat(np.arange(len(absent)), added)
    place = np.arange(len(seat)) - np.repeat(added.cumsum() - added, added)
    far = signal.mean + math.sqrt(signal.sd**2 + signal.shared_variance)
    more = {"question": len(job.truths) + np.arange(len(seat)), "seat": seat, "report": signal.mean}
    truths = np.where(place < with_truth[seat], far, np.nan)
    return pd.concat([scored, pd.DataFrame(more).assign(truth=truths)])


def _by_question(setup: Setup, job: Job, scored: pd.DataFrame, promised: int) -> np.ndarray:
    """Each question is a market of those who were given it. A floor is under a contract's mean."""
    game, due = setup.game, torch.empty(len(scored.seat), dtype=torch.float64)
    each = game if promised == 1 else replace(game, payment_floor=None)
    seat = torch.tensor(scored.seat.to_numpy())
    report = tensor(scored.report)
    truth = tensor(scored.truth)
    accepted, rows = torch.from_numpy(job.accepted), np.arange(len(seat))
    for number, (_, table) in enumerate(groups_by_size(scored.question.to_numpy(), rows)):
        market = job.contracts[seat[table]], accepted[seat[table]], report[table, None]
        outcome = truth[table[:, :1]], ~truth[table[:, :1]].isnan()
        order, seed = seating(setup, report[table]), payment_seed(setup) + number
        due[table] = each.batch_payments(*market, *outcome, order, seed)
    total, counts = (np.bincount(scored.seat, x, len(job.names)) for x in (due.numpy(), None))
    mean = total / counts.clip(min=1)
    return mean if game.payment_floor is None else mean.clip(min=game.payment_floor)


def _by_batch(setup: Setup, job: Job, scored: pd.DataFrame) -> np.ndarray:
    """Each worker is a market of its own, unless the rule looks at the others."""
    game, rate = setup.game, torch.zeros(len(job.names), dtype=torch.float64)
    report, truth = tensor(scored.report), tensor(scored.truth)
    rows = np.flatnonzero(job.accepted[scored.seat])
    groups = list(groups_by_size(scored.seat.to_numpy(), rows))
    for number, (seats, table) in enumerate(groups):
        if pays_by_others(game):
            asked = scored.question.to_numpy()[table.numpy()]
            require(
                len(groups) == 1 and (asked == asked[0]).all(),
                "this mechanism's batch_payments looks at the other agents, so all must have been "
                "given the same questions. Settle each group of them by itself, with --where.",
            )
        axis = 0 if pays_by_others(game) else 1
        seats, table = seats.unsqueeze(axis), table.unsqueeze(axis)
        contracts, outcome = job.contracts[seats], (truth[table[:, 0]], ~truth[table[:, 0]].isnan())
        order, seed = seating(setup, contracts.effort), payment_seed(setup) + number
        batch = report[table], *outcome
        rate[seats] = game.batch_payments(contracts, contracts.hired, *batch, order, seed)
    return rate.numpy()


def _usual_pay(game: Game, job: Job, unscored: np.ndarray) -> np.ndarray:
    """What truthful play earns per question on average."""
    formula, contracts = closed_form(game), job.contracts[torch.from_numpy(unscored)]
    if formula is None:
        raise InputError(
            f"no question of these agents has a truth: {job.who(unscored)}. Give at least one "
            "for each, since this mechanism has no formula for the pay that they could expect."
        )
    return formula.honest_mean(contracts, contracts.effort[..., None]).numpy()
