"""From real bids to contracts."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from cope_abm.economy.numerics import tensor
from cope_abm.files.tables import read_table
from cope_abm.live.crowd import contracts_for, for_crowd, manipulability, refuse_rows, rows_by_agent
from cope_abm.mechanisms.base import TERMS
from cope_abm.scenario.spec import Spec


@dataclass(frozen=True)
class Awards:
    """`table` has the columns agent, bid, effort, fee, penalty and bonus."""

    table: pd.DataFrame
    warnings: tuple[str, ...]

    def to_dict(self) -> dict[str, Any]:
        return {"contracts": self.table.to_dict("records"), "warnings": list(self.warnings)}


def award(spec: Spec, file: Path, **reading: Any) -> Awards:
    table = read_table(file, ["agent", "bid"], **reading)
    names, bids = table.text("agent"), tensor(table.numbers("bid"))
    setup = for_crowd(spec, len(rows_by_agent(table)))
    law, mechanism = setup.game.bid_range, setup.game.mechanism
    if mechanism.takes_bids:
        outside = f"lies outside the range of types, [{law.low:g}, {law.high:g}]"
        refuse_rows(table, "bid", bids, (bids < law.low) | (bids > law.high), outside)
        unbounded = "would request unbounded effort; set types.low above 0, or ask for a new bid"
        refuse_rows(table, "bid", bids, mechanism.unbounded(bids), unbounded)
    terms = {
        name: term[0].numpy() for name, term in zip(TERMS, contracts_for(setup, bids), strict=True)
    }
    frame = pd.DataFrame({"agent": names, "bid": bids.numpy(), **terms})
    return Awards(frame, manipulability(setup))
