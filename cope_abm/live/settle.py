"""From a real job's answers to predictions, and to payments if nothing is in doubt."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import pandas as pd

from cope_abm.errors import require
from cope_abm.files.doubts import listed, named
from cope_abm.files.grid import Source
from cope_abm.files.options import Reading
from cope_abm.files.tables import Reader
from cope_abm.live import checks
from cope_abm.live.answers import LARGEST, Cleaning, Export, read_export
from cope_abm.live.bonuses import less_paid
from cope_abm.live.budget import highest_total
from cope_abm.live.contracts import SAME_TERMS, read_contracts, require_estimates
from cope_abm.live.crowd import for_crowd, mechanism_warnings
from cope_abm.live.job import Job, anonymous_job, match_answers
from cope_abm.live.payments import pay_workers
from cope_abm.live.predictions import predict
from cope_abm.live.promise import Promise, kept_promise
from cope_abm.live.scale import Scale
from cope_abm.live.screening import screened
from cope_abm.live.settlement import Settlement
from cope_abm.mechanisms.base import TERMS
from cope_abm.runtime.generators import reproducible
from cope_abm.scenario.assembly import Setup


@dataclass(frozen=True)
class Outcome:
    """What happened in a job beside its reports, and what the user has decided about its pay."""

    truth: float | None
    truths: Source | None
    unverified: bool
    declined: Sequence[str]
    missing_declined: bool
    pay: bool
    accept: Sequence[str]
    paid: Sequence[Path]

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
    """The job is settled as it stands, and the result is given out only if no doubt is left."""
    require_estimates(scenario, "settle")
    require(0 < level < 1, f"level must lie between 0 and 1, not {level}")
    outcome.check(scenario.spec.verification)
    reader, spec = Reader(reading), scenario.spec
    with reproducible(spec.seed), reader.doubts.gathered(outcome.accept):
        needs = ["agent", *["bid"] * scenario.game.mechanism.takes_bids, *TERMS]
        table = reader.read(contracts_source, "contracts", needs, ["promise", "terms"], last=False)
        export = read_export(reader, reports_source, outcome.truths, cleaning, needs=[])
        export = replace(export, truths=_truths(export, outcome, scenario))
        has_agents, has_truths = "agent" in export.table.cells, bool(export.truths.notna().any())
        reader.doubts.paying = outcome.pay and has_agents and (has_truths or outcome.unverified)

        setup = for_crowd(spec, len(table.rows))
        promise, contracts = kept_promise(table, setup, raw), read_contracts(table, setup)
        if has_agents:
            given = export, table, contracts, promise.answers, outcome.declined
            job = match_answers(*given, missing_declined=outcome.missing_declined)
        else:
            job = anonymous_job(export, contracts)
        signal = setup.game.mechanism.economy.signal
        estimates, answers = job.observed(signal, Scale.of(spec), raw=bool(promise.raw))
        sound, _ = screened(answers, job.sent, job.names)
        checks.doubt_answers(job, answers, all_count=spec.verification < 1)
        checks.doubt_truths(job, answers[sound])
        if promise.raw is None:
            lost = "promise" not in table.cells and spec.questions > 1  # batches always had one
            checks.doubt_bayes(job, answers[sound], lost=lost)
        payments = None
        if reader.doubts.paying:
            payments = pay_workers(setup, job, estimates, answers, promise)
            payments = less_paid(payments, outcome.paid) if outcome.paid else payments
            _doubt_total(setup, job, promise, payments)

    with reproducible(spec.seed):
        found = predict(setup, job, estimates, answers, sound, level)
        warnings = (*reader.doubts.warnings(), *mechanism_warnings(setup, audit=audit))
    single = len(found.table) == 1
    prediction, low, high = found.table.loc[0, ["prediction", "low", "high"]].tolist()
    return Settlement(
        prediction=float(prediction) if single else None,
        interval=(float(low), float(high)) if single and low <= high else None,
        level=level,
        payments=payments,
        warnings=warnings,
        basis=found.basis,
        spread=found.spread,
        left_out=export.table.left_out,
        predictions=found.table,
        currency=promise.currency,
        aggregate=found.aggregate,
    )


def _truths(export: Export, outcome: Outcome, scenario: Setup) -> pd.Series:
    """One for each question, or NaN."""
    truths, sent = export.truths, export.table
    if outcome.truth is not None or outcome.unverified:
        require(
            outcome.truth is None or len(truths) == 1,
            f"{sent.source} has {len(truths):,} questions, and each has a truth of its own, but "
            "--truth gives one. Give them in a column 'truth', or with --truths in a table of "
            "question and truth. Under contracts for one question, --where picks one.",
        )
        if (truths.dropna() != outcome.truth).any():
            text = f"{sent.source} has a column of truths, which --truth or --unverified overrules."
            sent.doubts.doubt("truths", text)
        truths = pd.Series(outcome.truth, truths.index, float)
    # Where all truths come out, a worker's number of scored answers shows a misnamed one.
    if export.unused_truths and truths.isna().any() and scenario.spec.verification < 1:
        unused = f"These truths may be meant for other questions: {named(export.unused_truths)}."
        sent.doubts.doubt("names", unused)
    require(
        not Scale.of(scenario.spec).log or not (truths <= 0).any(),
        "this scenario works in logarithms, so a truth must be above 0, but these are not: "
        + listed(f"{truth:g} for '{name}'" for name, truth in truths[truths <= 0].items())
        + ". Without its truth, such a question is not scored.",
    )
    return truths


def _doubt_total(setup: Setup, job: Job, promise: Promise, payments: pd.DataFrame) -> None:
    """What an earlier list has paid cannot be recalled, so it counts where it is the larger sum."""
    total, doubts = payments["payment"].sum(), job.sent.doubts
    if "paid" in payments and (over := (payments["owed"] < 0) & (payments["paid"] > 0)).any():
        total -= payments["owed"][over].sum()
        who = named(payments["agent"][over])
        doubts.notes.append(f"These agents were paid more than is now due, and keep it: {who}.")
    most = promise.highest_total or highest_total(setup.game, job.contracts, promise.answers)
    if most is not None and total > most * (1 + SAME_TERMS):
        text = f"The payments come to {total:,.2f}, but the contracts can cost {most:,.2f} at most."
        doubts.doubt("total", text)
