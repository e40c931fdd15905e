"""From real bids to contracts."""

import math
from dataclasses import dataclass
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from cope_abm.economy import Power
from cope_abm.economy.numerics import tensor
from cope_abm.errors import require
from cope_abm.files.columns import Table
from cope_abm.files.options import Reading
from cope_abm.files.tables import Source, read_table
from cope_abm.live.crowd import (
    contracts_for,
    for_crowd,
    mechanism_warnings,
    refuse_rows,
    rows_by_agent,
)
from cope_abm.live.terms import Wording
from cope_abm.market import Game
from cope_abm.mechanisms.base import TERMS
from cope_abm.output import description
from cope_abm.output.page import Described
from cope_abm.runtime.generators import reproducible
from cope_abm.scenario.assembly import Setup

QUOTE_SLACK = 1e-3  # a quote at the very end of the range may miss it by the rounding of the types


@dataclass(frozen=True)
class Awards(Described):
    """`table` has the columns agent, bid, effort, fee, penalty and bonus.

    `left_out` counts the rows that a filter left out.
    """

    table: pd.DataFrame
    warnings: tuple[str, ...]
    left_out: int = 0

    def to_dict(self) -> dict[str, Any]:
        contracts = self.table.to_dict("records")
        return {"contracts": contracts, "warnings": list(self.warnings), "left_out": self.left_out}

    def _describe(self) -> description.Description:
        hired = int(self.table[list(TERMS)].any(axis=1).sum())
        verdict = f"{hired:,} of {len(self.table):,} agents are offered a contract."
        table = description.Table("", self.table)
        return description.Description("Contracts", verdict, [table], warnings=self.warnings)


def award(
    scenario: Setup,
    source: Source,
    reading: Reading,
    *,
    quoted_for: float | None,
    wording: Wording | None,
    audit: bool,
) -> Awards:
    spec = scenario.spec
    takes_bids = scenario.game.mechanism.takes_bids
    required, optional = (["agent", "bid"], []) if takes_bids else (["agent"], ["bid"])
    table = read_table(source, required, reading, optional=optional, what="bids")
    columns: dict[str, Any] = {"agent": table.text("agent")}
    with reproducible(spec.seed):
        setup = for_crowd(spec, len(rows_by_agent(table)))
        if takes_bids:
            bids = _checked_bids(table, setup.game, quoted_for)
            columns["bid"] = bids.numpy()
        else:
            bids = placeholder_bids(setup)
            if "bid" in table.cells:
                columns["bid"] = table.numbers("bid", allow_blank=True)
        contracts = contracts_for(setup, bids)[0]
        columns |= {name: term.numpy() for name, term in zip(TERMS, contracts, strict=True)}
        warnings = table.warnings()
        if wording:
            columns["terms"] = wording.sentences(setup.game, contracts)
            warnings += wording.warnings(setup.game)
        warnings += mechanism_warnings(setup, audit=audit)
    return Awards(pd.DataFrame(columns), tuple(warnings), table.left_out)


def placeholder_bids(setup: Setup) -> Tensor:
    """What a mechanism that takes no bids is handed in their place."""
    return setup.game.bid_range.at(torch.full((setup.spec.agents,), 0.5, dtype=torch.float64))


def _checked_bids(table: Table, game: Game, quoted_for: float | None) -> Tensor:
    """The bids as types. A quote for the effort q is the cost C(q, θ) = θ·C(q, 1) in money."""
    law, written = game.bid_range, tensor(table.numbers("bid"))
    if quoted_for is None:
        unit, slack = 1.0, 0.0
        outside = (
            f"lies outside the range of types, [{law.low:g}, {law.high:g}]. If the bids are prices "
            "for a given effort, name that effort with --quoted-for"
        )
    else:
        cost = game.mechanism.economy.cost
        require(0 < quoted_for < math.inf, f"--quoted-for must be above 0, not {quoted_for}")
        require(isinstance(cost, Power), "--quoted-for needs a linear, quadratic or power cost")
        unit, slack = float(cost(tensor(quoted_for), tensor(1.0))), QUOTE_SLACK
        outside = (
            f"lies outside the prices that the range of types allows, [{law.low * unit:.3g}, "
            f"{law.high * unit:.3g}]. Widen `types`, or leave the agent out with --where"
        )
    bids = written / unit
    bad = (bids < law.low * (1 - slack)) | (bids > law.high * (1 + slack))
    refuse_rows(table, "bid", written, bad, outside)
    bids = bids.clamp(law.low, law.high)
    unbounded = "would request unbounded effort; set types.low above 0, or ask for a new bid"
    refuse_rows(table, "bid", written, game.mechanism.unbounded(bids), unbounded)
    return bids
