"""From real bids to contracts, and back from their file."""

import math
from dataclasses import asdict, dataclass
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from cope_abm.economy import Power
from cope_abm.economy.gaussian import GaussianPinball
from cope_abm.economy.numerics import tensor
from cope_abm.errors import require
from cope_abm.files.columns import Table
from cope_abm.files.grid import Source
from cope_abm.files.numbers import currency_code
from cope_abm.files.options import Reading
from cope_abm.files.tables import Reader
from cope_abm.live.budget import Budget, budget_for
from cope_abm.live.crowd import contracts_for, for_crowd, mechanism_warnings
from cope_abm.live.ids import Ids
from cope_abm.live.promise import MOST_ANSWERS, Promise
from cope_abm.live.scale import Scale, asks_raw
from cope_abm.live.terms import Wording
from cope_abm.market import Game
from cope_abm.mechanisms import Contracts
from cope_abm.mechanisms.base import TERMS
from cope_abm.output import description
from cope_abm.output.page import Described
from cope_abm.runtime.generators import reproducible
from cope_abm.scenario.assembly import Setup

SAME_TERMS = 1e-3  # relative; a spreadsheet may have rounded the contracts
QUOTE_SLACK = 1e-3  # a quote at the very end of the range may miss it by the rounding of the types


@dataclass(frozen=True)
class Awards(Described):
    """The contracts of a real job."""

    table: pd.DataFrame
    """The columns agent, bid, effort, fee, penalty, bonus and promise, and any terms."""
    warnings: tuple[str, ...]
    """What to know before trusting the result, as sentences."""
    left_out: int
    """How many rows a filter left out."""
    budget: Budget
    """What the job will cost."""

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        return {
            "contracts": self.table.to_dict("records"),
            "warnings": list(self.warnings),
            "left_out": self.left_out,
            "budget": asdict(self.budget),
        }

    def _describe(self) -> description.Description:
        hired = int(self.table[list(TERMS)].any(axis=1).sum())
        verdict = f"{hired:,} of {len(self.table):,} agents are offered a contract."
        table = description.Table("", self.table.drop(columns="promise"))
        blocks = description.Prose("", [self.budget.explanation]), table
        return description.Description("Contracts", verdict, blocks, warnings=self.warnings)


def award(
    scenario: Setup,
    source: Source,
    reading: Reading,
    *,
    quoted_for: float | None,
    answers: int | None,
    terms: bool,
    currency: str,
    raw: bool,
    audit: bool,
) -> Awards:
    require_estimates(scenario, "contracts")
    spec, scale = scenario.spec, Scale.of(scenario.spec)
    answers, raw = spec.questions if answers is None else answers, raw or asks_raw(spec)
    require(
        isinstance(answers, int) and spec.questions <= answers <= MOST_ANSWERS,
        f"`answers` (--answers) must be a whole number from the scenario's questions, "
        f"{spec.questions}, to {MOST_ANSWERS:,}, not {answers}",
    )
    takes_bids = scenario.game.mechanism.takes_bids
    required, optional = (["agent", "bid"], []) if takes_bids else (["agent"], ["bid"])
    reader = Reader(reading)
    with reader.doubts.gathered():
        table = reader.read(source, "bids", required, optional)
        columns: dict[str, Any] = {"agent": table.text("agent")}
        setup, bid_in = for_crowd(spec, len(Ids().seats(table))), ""
        if "bid" in table.cells:
            columns["bid"] = table.numbers("bid", allow_blank=not takes_bids)
            bid_in = table.unit("bid")
        code = currency_code(currency) or bid_in
        require(
            bid_in in ("", code),
            f"the bids are in {bid_in}, but --currency names {code}. Amounts are not converted.",
        )
    for kind, text in reader.doubts.on_pay:
        require(kind != "decimal", text)  # `settle` could no longer tell a misread bid
    with reproducible(spec.seed):
        bids = _placeholder_bids(setup)
        if takes_bids:
            bids = _checked_bids(table, tensor(columns["bid"]), setup.game, quoted_for)
            columns["bid"] = bids.numpy()
        contracts, warnings = contracts_for(setup, bids), reader.doubts.warnings()
        columns |= {name: term.numpy() for name, term in zip(TERMS, contracts, strict=True)}
        budget = budget_for(setup.game, contracts, answers, currency)
        said = raw if raw or terms else None  # without terms, nobody was told what to send
        promise = Promise.made(setup, said, answers, code, budget.highest_total)
        columns["promise"] = promise.column(len(table.rows))
        if terms:
            wording = Wording(currency, answers, scale, raw)
            columns["terms"] = wording.sentences(setup.game, contracts)
            warnings += wording.warnings(setup.game)
        if contracts.hired.any() and not contracts.effort.any():
            warnings.append(
                "No contract asks for any work. Check the mechanism's keys: a price that suits one "
                "number of questions does not suit another."
            )
        warnings += mechanism_warnings(setup, audit=audit)
    return Awards(pd.DataFrame(columns), tuple(warnings), table.left_out, budget)


def read_contracts(table: Table, setup: Setup) -> Contracts:
    """The terms of a file. Those that the scenario would not give for its bids are in doubt."""
    contracts, law = Contracts(*(tensor(table.numbers(n)) for n in TERMS)), setup.game.bid_range
    _refuse(table, "effort", contracts.effort < 0, "is negative")
    _refuse(table, "penalty", contracts.penalty < 0, "is negative")
    bids = _placeholder_bids(setup)
    if setup.game.mechanism.takes_bids:
        bids = tensor(table.numbers("bid")).clamp(law.low, law.high)
    pairs, differs = zip(contracts, contracts_for(setup, bids), strict=True), []
    for name, (read, made) in zip(TERMS, pairs, strict=True):
        same = read.isclose(made, SAME_TERMS, atol=1e-9 * float(made.abs().max()))
        if rows := _quote(table, name, ~same):
            differs.append(f"the {name} in {rows}")
    if differs:
        table.doubt(
            "contracts",
            f"these terms are not what this scenario gives for the bids: {'; '.join(differs)}. "
            "Settle with the file as `contracts` wrote it, and with the scenario that made it.",
        )
    return contracts


def require_estimates(setup: Setup, command: str) -> None:
    """A real job's terms, answers and intervals all take a report for the mean of a number."""
    signal = setup.game.economy.signal
    asked = "quantile" if isinstance(signal, GaussianPinball) else signal.report_kind
    require(
        asked == "number",
        f"`{command}` takes estimates of a number for now, and this scenario asks for a {asked}. "
        "`audit`, `run`, `stress` and `evaluate` take it",
    )


def _placeholder_bids(setup: Setup) -> Tensor:
    """What a mechanism that takes no bids is handed in their place."""
    return setup.game.bid_range.at(torch.full((setup.spec.agents,), 0.5, dtype=torch.float64))


def _checked_bids(table: Table, written: Tensor, game: Game, quoted_for: float | None) -> Tensor:
    """The bids as types. A quote for the effort q is the cost C(q, θ) = θ·C(q, 1).

    A bid outside the range counts as the nearer end. The agent could have made that bid, so it
    gains nothing by making it in place of its real cost. Leaving it out would be a reason to lie.
    """
    law = game.bid_range
    if quoted_for is None:
        unit, slack = 1.0, 0.0
        outside = f"outside the range of types, [{law.low:g}, {law.high:g}]"
        advice = "If the bids are prices for a given effort, name that effort with --quoted-for"
    else:
        cost = game.mechanism.economy.cost
        require(0 < quoted_for < math.inf, f"--quoted-for must be above 0, not {quoted_for}")
        require(isinstance(cost, Power), "--quoted-for needs a linear, quadratic or power cost")
        unit, slack = float(cost(tensor(quoted_for), tensor(1.0))), QUOTE_SLACK
        outside = (
            f"outside the prices that the range of types allows, [{law.low * unit:.3g}, "
            f"{law.high * unit:.3g}]"
        )
        advice = "Each must be the price of one answer. If they are, widen `types`"
    bids = written / unit
    bad = (bids < law.low * (1 - slack)) | (bids > law.high * (1 + slack))
    if bad.sum() > max(len(bids) / 2, 1):  # then the units are probably wrong
        _refuse(table, "bid", bad, f"lies {outside}, as most bids do. {advice}")
    bids = bids.clamp(law.low, law.high)
    unbounded = "would request unbounded effort; set types.low above 0, or ask for a new bid"
    _refuse(table, "bid", game.mechanism.unbounded(bids), unbounded)
    if moved := _quote(table, "agent", bad):
        table.note(
            f"these agents' bids lie {outside}: {moved}. Each counts as the nearer end of it. Such "
            "an agent may do better to decline, or to work otherwise than asked."
        )
    return bids


def _refuse(table: Table, column: str, bad: Tensor, fault: str) -> None:
    require(
        not bad.any(), f"In {table.source}, the {column} in {_quote(table, column, bad)} {fault}"
    )


def _quote(table: Table, column: str, mask: Tensor) -> str:
    return table.quote(column, mask.nonzero()[:, 0].numpy())
