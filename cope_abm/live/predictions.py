"""A prediction and an interval for each question of a job."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from cope_abm.economy import Gaussian, Signal
from cope_abm.live.answers import rows_in_words
from cope_abm.live.crowd import first_few, seating
from cope_abm.live.interval import IMPLAUSIBLE, Estimates, Intervals, intervals
from cope_abm.live.job import Job, groups_by_size
from cope_abm.live.scale import Scale
from cope_abm.live.wild import WILD, wild_answers
from cope_abm.market.overriding import inherits
from cope_abm.mechanisms import Mechanism
from cope_abm.scenario.assembly import Setup

WARNINGS_OF_THEIR_OWN = 10  # for implausible reports; any further ones share a warning
NOT_BAYES = "this prediction is not the Bayes estimate from the reports"


@dataclass(frozen=True)
class Predictions:
    """`table` has a row for each question, in the user's units."""

    table: pd.DataFrame
    basis: str
    spread: float | None
    warnings: list[str]


def predict(
    setup: Setup, job: Job, estimates: Tensor, scale: Scale, level: float, *, raw: bool
) -> Predictions:
    """From the job's `estimates`, without those that are missing or wild."""
    game, answers, signal = setup.game, job.answers, setup.game.mechanism.economy.signal
    question, seat = (torch.tensor(answers[name].to_numpy()) for name in ("question", "seat"))
    contracts, names = job.contracts[seat], np.array(job.names, dtype=object)[seat.numpy()]
    sent = Estimates(question, names, contracts.effort, estimates)
    usable = ~estimates.isnan() & ~torch.tensor(answers["code"].to_numpy())
    wild = _wild(signal, sent, usable & (contracts.effort > 0))
    used = usable & ~wild

    count, reports = len(job.questions), estimates.where(used, signal.mean)
    prediction = torch.full((count,), signal.mean, dtype=torch.float64)
    is_bayes = inherits(game.mechanism, "predict", Mechanism)
    for asked, rows in groups_by_size(question.numpy(), np.arange(len(question))):
        order = seating(setup, reports[rows])
        prediction[asked] = game.predict(contracts[rows], used[rows], reports[rows], order)
        assumed = game.mechanism.assumed_efforts(contracts[rows], used[rows])
        is_bayes = is_bayes and assumed.equal(contracts.effort[rows] * used[rows])
    found = intervals(signal, sent[used & (contracts.effort > 0)], count, level, raw=raw)
    if not is_bayes:
        found = replace(found, bounds=found.bounds * torch.nan, basis=NOT_BAYES)

    warnings = _implausible(signal, sent[usable], raw=raw) + _left_out(job, wild.numpy(), estimates)
    table = _table(job, prediction, found, used, scale)
    return Predictions(table, found.basis, found.spread, [*warnings, *found.warnings])


def _wild(signal: Signal, sent: Estimates, judged: Tensor) -> Tensor:
    wild, some = torch.zeros_like(judged), sent[judged]
    seen = some.observations(signal)
    # An observation's own noise. That of a count grows with the count.
    noise = signal.sd * (signal.prior_effort / some.efforts).sqrt()
    if not isinstance(signal, Gaussian):
        noise = noise.maximum(seen.abs() / WILD)
    surprise = (seen - signal.mean).abs() / signal.observation_sd(some.efforts)
    arrays = (values.numpy() for values in (some.question, seen, noise, surprise))
    wild[judged] = torch.from_numpy(wild_answers(*arrays))
    return wild


def _table(
    job: Job, prediction: Tensor, found: Intervals, used: Tensor, scale: Scale
) -> pd.DataFrame:
    by_question = job.answers.assign(used=used.numpy()).groupby("question")
    numbers, (low, high) = range(len(job.questions)), scale.in_units(found.bounds.numpy())
    columns = {
        "question": job.questions,
        "prediction": scale.in_units(prediction.numpy(), found.variance.numpy()),
        "low": low,
        "high": high,
        "answers": by_question["used"].sum().reindex(numbers, fill_value=0),
        "plain_mean": by_question["report"].mean().reindex(numbers),
        "median": by_question["report"].median().reindex(numbers),
    }
    return pd.DataFrame({name: np.asarray(column) for name, column in columns.items()})


def _left_out(job: Job, wild: np.ndarray, estimates: Tensor) -> list[str]:
    answers = job.answers
    cases = {
        "lie too far from the others to be noise. They enter no prediction, but are paid as they "
        "were sent": wild,
        "have no logarithm, and count as missing": answers["report"].notna()
        & estimates.isnan().numpy(),
    }
    return [
        f"In {job.sent.source}, these answers {what}: "
        f"{rows_in_words(job.sent, sorted(answers['index'][rows]))}."
        + (f" They are from {_senders(job, rows)}." if "agent" in job.sent.cells else "")
        for what, rows in cases.items()
        if rows.any()
    ]


def _senders(job: Job, rows: np.ndarray) -> str:
    return first_few([f"'{job.names[seat]}'" for seat in job.answers["seat"][rows].unique()])


def _implausible(signal: Signal, sent: Estimates, *, raw: bool) -> list[str]:
    """Warnings that name every agent with a report too far from the prior mean."""
    distances = (sent.values - signal.mean).abs() / signal.sd
    if raw:
        seen = sent.observations(signal)
        distances = ((seen - signal.mean).abs() / signal.observation_sd(sent.efforts)).nan_to_num()
    far = pd.Series(distances.numpy(), index=sent.names)[(distances > IMPLAUSIBLE).numpy()]
    far = far.groupby(level=0, sort=False).max().sort_values(ascending=False, kind="stable")
    found = [
        f"The report of '{name}' lies {distance:.4g} standard deviations from the prior mean. "
        "Check its units."
        for name, distance in far.iloc[:WARNINGS_OF_THEIR_OWN].items()
    ]
    if rest := [f"'{name}'" for name in far.index[WARNINGS_OF_THEIR_OWN:]]:
        found.append(
            f"{len(rest):,} more agents have reports over {IMPLAUSIBLE} standard deviations from "
            f"the prior mean: {', '.join(rest)}."
        )
    return found
