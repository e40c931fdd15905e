"""From real reports to a prediction and payments."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from cope_abm.economy.numerics import tensor
from cope_abm.errors import InputError, require, suggest
from cope_abm.files.tables import Table, read_table
from cope_abm.live.crowd import (
    contracts_for,
    for_crowd,
    manipulability,
    name_key,
    refuse_rows,
    rows_by_agent,
)
from cope_abm.mechanisms import Contracts, Mechanism
from cope_abm.mechanisms.base import TERMS
from cope_abm.scenario.spec import Spec

IMPLAUSIBLE = 10  # prior standard deviations, for a report


@dataclass(frozen=True)
class Settlement:
    """`interval` holds the truth with chance `level` if all played truthfully."""

    prediction: float
    interval: tuple[float, float] | None
    level: float
    payments: pd.DataFrame | None
    warnings: tuple[str, ...]

    def to_dict(self) -> dict[str, Any]:
        payments = None if self.payments is None else self.payments.to_dict("records")
        return {**vars(self), "payments": payments}


def settle(
    spec: Spec,
    contracts_file: Path,
    reports_file: Path,
    truth: float | None,
    level: float,
    declined: Iterable[str],
    **reading: Any,
) -> Settlement:
    require(0 < level < 1, f"level must lie between 0 and 1, not {level}")
    require(
        truth is None or abs(truth) < 1e100,
        f"the true outcome must be a finite number, not {truth}",
    )
    table = read_table(contracts_file, ["agent", "bid", *TERMS], **reading)
    rows = rows_by_agent(table)
    contracts = Contracts(*(tensor(table.numbers(name))[None] for name in TERMS))
    for name, term in [("effort", contracts.effort[0]), ("penalty", contracts.penalty[0])]:
        refuse_rows(table, name, term, term < 0, "is negative")
    setup = for_crowd(spec, len(rows))
    game, signal = setup.game, setup.game.mechanism.economy.signal

    accepted = contracts.hired.clone()
    for name in declined:
        require(name_key(name) in rows, f"--declined: {contracts_file} has no agent '{name}'")
        accepted[0, rows[name_key(name)]] = False
    sent = read_table(reports_file, ["agent", "report"], **reading)
    reports, notes = _match_reports(sent, table, rows, accepted[0])
    reports = reports[None].where(accepted, signal.mean)
    prediction = game.predict(contracts, accepted, reports)[0]
    distance, farthest = ((reports[0] - signal.mean) / signal.sd).abs().max(0)
    if distance > IMPLAUSIBLE:
        notes.append(
            f"The report of '{table.text('agent')[int(farthest)]}' lies {distance:.3g} standard "
            "deviations from the prior mean. It is used as it stands; check its units."
        )

    bids = tensor(table.numbers("bid")).clamp(game.bid_range.low, game.bid_range.high)
    expected = contracts_for(setup, bids)
    if not all(
        torch.allclose(a, b, rtol=1e-3, atol=1e-9) for a, b in zip(contracts, expected, strict=True)
    ):
        notes.append(
            f"{contracts_file} is not what this scenario gives for its bids. The file's terms are "
            "paid as they stand; check that the scenario is the one that made them."
        )
    payments = None
    if truth is not None:
        due = game.payment(contracts, reports, tensor(truth)).where(accepted, 0.0)[0]
        shown = reports.where(accepted, torch.nan)[0]
        payments = pd.DataFrame(
            {"agent": table.text("agent"), "report": shown.numpy(), "payment": due.numpy()}
        )
    interval = _interval(game.mechanism, contracts, accepted, prediction, level)
    return Settlement(
        float(prediction), interval, level, payments, (*notes, *manipulability(setup))
    )


def _match_reports(
    sent: Table, contracts: Table, rows: dict[str, int], accepted: Tensor
) -> tuple[Tensor, list[str]]:
    """Reports in the order of the contracts, and a note on those that are not used."""
    values, reports = sent.numbers("report", allow_blank=True), np.full(len(rows), np.nan)
    works, unused = accepted.tolist(), []
    remedy = "add the report, or name the agent with --declined"
    for name, index in rows_by_agent(sent).items():
        if name not in rows:
            hint = suggest(name, rows) if len(rows) <= 50 else ""
            raise InputError(f"{sent.where(index)}: unknown agent '{name}'. {hint}".strip())
        reports[rows[name]] = values[index]
        blank = np.isnan(values[index])
        if blank and works[rows[name]]:
            raise InputError(f"{sent.where(index)}: the report of '{name}' is missing; {remedy}")
        if not blank and not works[rows[name]]:
            unused.append(f"'{name}' (row {sent.rows[index]})")
    for name, index in rows.items():
        if works[index] and np.isnan(reports[index]):
            raise InputError(
                f"{contracts.where(index)}: '{name}' was hired, but its report is missing from "
                f"{sent.path}; {remedy}"
            )
    listed = ", ".join(unused[:10]) + (f" and {len(unused) - 10} more" if unused[10:] else "")
    note = f"These agents hold no accepted contract, so their reports are not used: {listed}."
    return tensor(reports), [note] if unused else []


def _interval(
    mechanism: Mechanism, contracts: Contracts, accepted: Tensor, prediction: Tensor, level: float
) -> tuple[float, float] | None:
    """The posterior's central interval; None where the prediction is not a Bayes estimate."""
    signal, total = mechanism.economy.signal, (contracts.effort * accepted).sum()
    assumed = mechanism.assumed_efforts(contracts, accepted).sum()
    if type(mechanism).predict is not Mechanism.predict or assumed != total:
        return None
    stretch = (signal.prior_effort + total) / total if total > 0 else 0.0
    pooled = signal.mean + (prediction - signal.mean) * stretch
    low, high = signal.posterior(total, pooled, tensor([1 - level, 1 + level]) / 2).tolist()
    return (low, high) if low <= high else None
