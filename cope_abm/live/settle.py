"""From real reports to a prediction and payments."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from cope_abm.economy.numerics import tensor
from cope_abm.errors import InputError, require
from cope_abm.files.columns import Table
from cope_abm.files.options import Reading
from cope_abm.files.tables import Source, read_tables
from cope_abm.files.text import require_new_file, write_atomically
from cope_abm.live.bonuses import as_lines, bonus_list
from cope_abm.live.contracts import placeholder_bids
from cope_abm.live.crowd import (
    contracts_for,
    for_crowd,
    mechanism_warnings,
    payment_seed,
    refuse_rows,
    seating,
)
from cope_abm.live.interval import Interval, interval, wild_reports
from cope_abm.live.reports import match_reports
from cope_abm.market.overriding import inherits
from cope_abm.mechanisms import Contracts, Mechanism
from cope_abm.mechanisms.base import TERMS
from cope_abm.output import description
from cope_abm.output.page import Described
from cope_abm.runtime.generators import reproducible
from cope_abm.scenario.assembly import Setup

LARGEST = 1e100  # of a truth or a report, so that its square is still a number
SAME_TERMS = 1e-3  # relative; a spreadsheet may have rounded the contracts


@dataclass(frozen=True)
class Settlement(Described):
    """`interval` holds the truth with chance `level`. `basis` says on what condition, or why not.

    `spread` is how many times as widely the reports scatter as the efforts allow, where that is
    too much. `left_out` counts the rows of reports that a filter left out.
    """

    prediction: float
    interval: tuple[float, float] | None
    level: float
    payments: pd.DataFrame | None
    warnings: tuple[str, ...]
    basis: str = ""
    spread: float | None = None
    left_out: int = 0

    def to_dict(self) -> dict[str, Any]:
        payments = None if self.payments is None else self.payments.to_dict("records")
        return {**vars(self), "payments": payments}

    def bonus_list(self, file: str | Path | None = None) -> pd.DataFrame:
        """The columns id and amount, in cents. A new `file` gets the lines that platforms take."""
        if self.payments is None:
            raise InputError("a bonus list holds payments, which need the truth")
        bonuses = bonus_list(self.payments)
        if file is not None:
            require_new_file(Path(file), "file")
            write_atomically(Path(file), as_lines(bonuses))
        return bonuses

    def _describe(self) -> description.Description:
        lines = [f"No interval: {self.basis}."]
        if self.interval:
            low, high = self.interval
            lines = [f"{100 * self.level:g}% interval, {self.basis}: {low:.8g} to {high:.8g}"]
        tables = []
        if self.payments is not None:
            lines.append(f"Total payment: {self.payments['payment'].sum():.8g}")
            tables.append(description.Table("Payments", self.payments))
        verdict, prose = f"Prediction: {self.prediction:.8g}", description.Prose("", lines)
        return description.Description(
            "Settlement", verdict, [prose, *tables], warnings=self.warnings
        )


@dataclass(frozen=True)
class Outcome:
    """What happened in a round, beside its reports. `unverified` says that no truth came out."""

    truth: float | None
    unverified: bool
    declined: Iterable[str]
    missing_declined: bool

    def check(self, verification: float) -> None:
        require(
            self.truth is None or abs(self.truth) < LARGEST,
            f"the true outcome must be a finite number, not {self.truth}",
        )
        require(
            self.truth is None or not self.unverified,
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
    outcome: Outcome,
    *,
    level: float,
    raw: bool,
    audit: bool,
) -> Settlement:
    require(0 < level < 1, f"level must lie between 0 and 1, not {level}")
    outcome.check(scenario.spec.verification)
    bid = ["bid"] if scenario.game.mechanism.takes_bids else []
    sources = {
        "contracts": (contracts_source, ["agent", *bid, *TERMS]),
        "reports": (reports_source, ["agent", "report"]),
    }
    table, sent = read_tables(sources, reading)
    names = table.text("agent")
    with reproducible(scenario.spec.seed):
        setup, contracts = for_crowd(scenario.spec, len(names)), _read_contracts(table)
        signal = setup.game.mechanism.economy.signal
        answers = match_reports(
            sent,
            table,
            contracts.hired[0].numpy(),
            outcome.declined,
            missing_declined=outcome.missing_declined,
        )
        accepted, reports = torch.from_numpy(answers.accepted)[None], tensor(answers.reports)
        refuse_rows(table, "report", reports, reports.abs() > LARGEST, "is too large to score")
        estimates = signal.estimate(contracts.effort, reports) if raw else reports[None]
        estimates = estimates.where(accepted, signal.mean)
        prediction = float(setup.game.predict(contracts, accepted, estimates)[0])
        found = _interval(setup.game.mechanism, names, contracts, accepted, estimates, level, raw)

        payments = None
        if outcome.truth is not None or outcome.unverified:
            payments = pd.DataFrame({"agent": names, "report": answers.reports})
            payments["payment"] = _payments(setup, contracts, accepted, estimates, outcome.truth)
            if raw:
                payments["scored_as"] = estimates.where(accepted, torch.nan)[0].numpy()
        sd = signal.observation_sd(contracts.effort[0]) if raw else signal.sd
        warnings = (
            *answers.warnings,
            *wild_reports(names, ((reports - signal.mean) / sd).abs().nan_to_num(0.0)),
            *_foreign_contracts(setup, table, contracts),
            *found.warnings,
            *table.warnings(),
            *sent.warnings(),
            *mechanism_warnings(setup, audit=audit),
        )
    return Settlement(
        prediction,
        found.bounds,
        level,
        payments,
        warnings,
        found.basis,
        found.spread,
        sent.left_out,
    )


def _read_contracts(table: Table) -> Contracts:
    contracts = Contracts(*(tensor(table.numbers(name))[None] for name in TERMS))
    for name, term in [("effort", contracts.effort[0]), ("penalty", contracts.penalty[0])]:
        refuse_rows(table, name, term, term < 0, "is negative")
    return contracts


def _payments(
    setup: Setup, contracts: Contracts, accepted: Tensor, estimates: Tensor, truth: float | None
) -> np.ndarray:
    """What each agent gets. A truth of None is one that never came out."""
    shown, verified = tensor([truth or 0.0]), torch.tensor([truth is not None])
    order, seed = seating(setup, estimates[0]), payment_seed(setup)
    due = setup.game.payments(contracts, accepted, estimates, shown, verified, order, seed)
    return due[0].numpy() + 0.0  # no negative zero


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


def _interval(
    mechanism: Mechanism,
    names: list[str],
    contracts: Contracts,
    accepted: Tensor,
    estimates: Tensor,
    level: float,
    raw: bool,
) -> Interval:
    efforts = (contracts.effort * accepted)[0]
    worked = efforts > 0
    workers = [name for name, works in zip(names, worked.tolist(), strict=True) if works]
    signal = mechanism.economy.signal
    found = interval(signal, workers, efforts[worked], estimates[0, worked], level, raw=raw)
    assumed = mechanism.assumed_efforts(contracts, accepted)[0]
    if inherits(mechanism, "predict", Mechanism) and assumed.equal(efforts):
        return found
    basis = "this prediction is not the Bayes estimate from the reports"
    return replace(found, bounds=None, basis=basis)
