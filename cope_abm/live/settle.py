"""From a real job's answers to predictions and payments."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from cope_abm.economy import Signal
from cope_abm.economy.numerics import tensor
from cope_abm.errors import InputError, require
from cope_abm.files.columns import Table
from cope_abm.files.options import Reading
from cope_abm.files.tables import Request, Source, read_tables
from cope_abm.live.answers import LARGEST, Cleaning, class_code_warnings
from cope_abm.live.contracts import placeholder_bids, require_estimates
from cope_abm.live.crowd import (
    case_warnings,
    contracts_for,
    first_few,
    for_crowd,
    mechanism_warnings,
    refuse_rows,
)
from cope_abm.live.job import Job, anonymous_job, match_answers
from cope_abm.live.payments import pay_workers
from cope_abm.live.predictions import predict
from cope_abm.live.promise import Promise, kept_promise
from cope_abm.live.scale import Scale
from cope_abm.live.settlement import Settlement
from cope_abm.live.truths import truths_of, truths_request
from cope_abm.mechanisms import Contracts
from cope_abm.mechanisms.base import TERMS
from cope_abm.runtime.generators import reproducible
from cope_abm.scenario.assembly import Setup

SAME_TERMS = 1e-3  # relative; a spreadsheet may have rounded the contracts
FAR_TRUTH = 5  # standard deviations from the prior mean; a right prior gives that once in a million


@dataclass(frozen=True)
class Outcome:
    """What happened in a job, beside its reports. `unverified` says that no truth came out."""

    truth: float | None
    truths: Source | None
    unverified: bool
    declined: Iterable[str]
    missing_declined: bool

    def check(self, verification: float) -> None:
        require(
            self.truth is None or abs(self.truth) < LARGEST,
            f"the true outcome must be a finite number, not {self.truth}",
        )
        require(self.truth is None or self.truths is None, "give --truth or --truths, not both")
        require(
            (self.truth is None and self.truths is None) or not self.unverified,
            "--unverified says that the truth never came out, so it cannot go with --truth",
        )
        require(
            verification < 1 or not self.unverified,
            "--unverified needs a scenario with `verification` below 1: this one promised the "
            "agents that the truth would come out. Give it with --truth",
        )


def settle(
    scenario: Setup,
    contracts_source: Source,
    reports_source: Source,
    reading: Reading,
    cleaning: Cleaning,
    outcome: Outcome,
    *,
    level: float,
    raw: bool | None,
    audit: bool,
) -> Settlement:
    require_estimates(scenario, "settle")
    require(0 < level < 1, f"level must lie between 0 and 1, not {level}")
    outcome.check(scenario.spec.verification)
    table, *given, sent = _read(scenario, contracts_source, reports_source, outcome.truths, reading)
    with reproducible(scenario.spec.seed):
        setup, scale = for_crowd(scenario.spec, len(table.rows)), Scale.of(scenario.spec)
        signal, contracts = setup.game.mechanism.economy.signal, _read_contracts(table)
        promise = kept_promise(table, setup, raw)
        job = _job(sent, table, contracts, promise, cleaning, outcome)
        truths = _truths(job, outcome, cleaning, *given)
        scored_truths = _on_scale(truths, scale)
        estimates = job.estimates(signal, scale, raw=bool(promise.raw))
        found = predict(setup, job, estimates, scale, level, raw=bool(promise.raw))

        payments, on_pay = None, list[str]()
        if "agent" in sent.cells and (outcome.unverified or truths.notna().any()):
            owed, on_pay = pay_workers(setup, job, estimates, scored_truths, promise.answers)
            payments = _payments_table(job, owed, estimates, scale, promise)
        warnings = (
            *job.warnings,
            *_far_truths(truths, scored_truths, signal),
            *found.warnings,
            *on_pay,
            *_foreign_contracts(setup, table, contracts),
            *case_warnings(table.text("agent"), table.source),
            *case_warnings(job.questions, sent.source),
            *_several_questions(sent),
            *class_code_warnings(job.answers, truths.dropna()),
            *(note for one in (table, sent, *given) for note in one.warnings()),
            *mechanism_warnings(setup, audit=audit),
        )
    predictions = found.table.assign(truth=truths.to_numpy())
    prediction, low, high = predictions.loc[0, ["prediction", "low", "high"]].tolist()
    single = len(predictions) == 1
    return Settlement(
        prediction=float(prediction) if single else None,
        interval=(float(low), float(high)) if single and low <= high else None,
        level=level,
        payments=payments,
        warnings=warnings,
        basis=found.basis,
        spread=found.spread,
        left_out=sent.left_out,
        predictions=predictions,
        currency=promise.currency,
    )


def _read(
    scenario: Setup, contracts: Source, reports: Source, truths: Source | None, reading: Reading
) -> list[Table]:
    """The contracts, any truths, and the reports."""
    bid = ["bid"] if scenario.game.mechanism.takes_bids else []
    optional = [*reading.question_slots, "truth", "assignment"]
    sources = {
        "contracts": Request(contracts, ["agent", *bid, *TERMS], ["promise", "terms"]),
        **truths_request(truths, reading),
        "reports": Request(reports, ["report"], optional, expected=["agent"], may_be_wide=True),
    }
    return read_tables(sources, reading)


def _read_contracts(table: Table) -> Contracts:
    contracts = Contracts(*(tensor(table.numbers(name)) for name in TERMS))
    for name, term in [("effort", contracts.effort), ("penalty", contracts.penalty)]:
        refuse_rows(table, name, term, term < 0, "is negative")
    return contracts


def _job(
    sent: Table,
    table: Table,
    contracts: Contracts,
    promise: Promise,
    cleaning: Cleaning,
    outcome: Outcome,
) -> Job:
    if "agent" in sent.cells:
        given = sent, table, contracts, promise.answers, cleaning, outcome.declined
        job = match_answers(*given, missing_declined=outcome.missing_declined)
    else:
        job = anonymous_job(sent, contracts, cleaning)
    if len(huge := job.answers["index"][job.answers["report"].abs() > LARGEST]):
        raise InputError(f"{sent.where(int(huge.iloc[0]))}: the report is too large to score.")
    return job


def _truths(
    job: Job, outcome: Outcome, cleaning: Cleaning, given: Table | None = None
) -> pd.Series:
    """One for each question, or NaN."""
    if outcome.truth is None and not outcome.unverified:
        return truths_of(job.sent, cleaning, given).reindex(job.questions)
    require(
        outcome.truth is None or len(job.questions) == 1,
        f"{job.sent.source} has {len(job.questions):,} questions, and each has a truth of its own, "
        "but --truth gives one. Give them in a column 'truth', or with --truths in a table of "
        "question and truth. Under contracts for one question, --where picks one.",
    )
    if "truth" in job.sent.cells:
        job.sent.notes.append("the column of truths is not used, since an option overrules it.")
    return pd.Series(outcome.truth, index=job.questions, dtype=float)


def _on_scale(truths: pd.Series, scale: Scale) -> np.ndarray:
    require(
        not scale.log or not (truths <= 0).any(),
        "this scenario works in logarithms, so a truth must be above 0, but these are not: "
        + first_few([f"{truth:g} for '{name}'" for name, truth in truths[truths <= 0].items()])
        + ". Without its truth, such a question is not scored.",
    )
    return scale.transformed(truths.to_numpy())


def _payments_table(
    job: Job, owed: pd.DataFrame, estimates: Tensor, scale: Scale, promise: Promise
) -> pd.DataFrame:
    """With one question it shows each report, and with more it counts them."""
    table, answers = pd.DataFrame({"agent": job.names}), job.answers
    if len(job.questions) == 1 == promise.answers:
        table = table.assign(report=answers["report"], payment=owed["payment"])
        if promise.raw:
            table["scored_as"] = scale.in_units(estimates.numpy())
    else:
        table = table.join(owed)
    if "assignment" in job.sent.cells:
        ids = pd.Series(job.sent.text("assignment", allow_blank=True)).replace("", None)
        table["assignment"] = answers["index"].map(ids).groupby(answers["seat"]).first()
    return table


def _far_truths(truths: pd.Series, scored: np.ndarray, signal: Signal) -> list[str]:
    distances = np.abs(scored - signal.mean) / np.sqrt(signal.sd**2 + signal.shared_variance)
    far = [
        f"{truth:g}{f' for {name!r}' if name else ''} ({distance:.3g})"
        for (name, truth), distance in zip(truths.items(), distances, strict=True)
        if distance > FAR_TRUTH
    ]
    text = (
        "These truths lie far outside the prior, by so many standard deviations: "
        f"{first_few(far)}. Pay is scored against them, so check them for a typo or other units "
        "before you pay."
    )
    return [text] if far else []


def _several_questions(sent: Table) -> list[str]:
    if "question" in sent.cells or len(set(sent.cells.get("clue question", ()))) < 2:
        return []
    name = sent.names["clue question"]
    return [
        f"All answers in {sent.source} are taken to be on one question, although '{name}' varies. "
        + sent.reading.how_to_name({"question": name})
    ]


def _foreign_contracts(setup: Setup, table: Table, contracts: Contracts) -> list[str]:
    law = setup.game.bid_range
    if setup.game.mechanism.takes_bids:
        bids = tensor(table.numbers("bid")).clamp(law.low, law.high)
    else:
        bids = placeholder_bids(setup)
    pairs = zip(contracts, contracts_for(setup, bids), strict=True)
    if all(torch.allclose(a, b, SAME_TERMS, atol=1e-9 * float(b.abs().max())) for a, b in pairs):
        return []
    return [
        f"{table.source} is not what this scenario gives for its bids. The file's terms are "
        "paid as they stand; check that the scenario is the one that made them."
    ]
