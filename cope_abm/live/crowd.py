"""The people of a real round: their names in a table, and the game for their number."""

import unicodedata

from torch import Tensor

from cope_abm.errors import InputError, require
from cope_abm.experiments.audit import audit_truthful
from cope_abm.files.tables import Table
from cope_abm.market.draws import reproducible, stream
from cope_abm.market.principal import lottery
from cope_abm.mechanisms import Contracts
from cope_abm.scenario.assembly import Setup, assemble
from cope_abm.scenario.spec import Population, Spec

MOST_BIDS = 2_000_000
AUDITED_AGENTS = 100  # the warning audits a market of at most this size


def for_crowd(spec: Spec, agents: int) -> Setup:
    """The scenario for as many agents as there are, all of one truthful kind."""
    require(agents <= MOST_BIDS, f"{agents:,} agents are more than the limit of {MOST_BIDS:,}")
    return assemble(spec.model_copy(update={"agents": agents, "population": [Population()]}))


def contracts_for(setup: Setup, bids: Tensor) -> Contracts:
    with reproducible(setup.spec.seed):
        return setup.game.contracts(
            bids[None], lottery(bids[None], stream(setup.spec.seed, "live"))
        )


def manipulability(setup: Setup) -> tuple[str, ...]:
    agents = min(setup.spec.agents, AUDITED_AGENTS)
    result = audit_truthful(for_crowd(setup.spec, agents))
    if result.verdict == "no-gain-found":
        return result.warnings
    state = "is" if result.verdict == "manipulable" else "may be"
    audit = (
        f"This mechanism {state} manipulable (audited with {agents} agents). {result.explanation}"
    )
    return (*result.warnings, audit)


def name_key(name: str) -> str:
    """An accented letter is the same whether it was saved as one character or as two."""
    return unicodedata.normalize("NFC", name)


def rows_by_agent(table: Table) -> dict[str, int]:
    rows: dict[str, int] = {}
    for index, name in enumerate(map(name_key, table.text("agent"))):
        if rows.setdefault(name, index) != index:
            first = table.rows[rows[name]]
            raise InputError(
                f"{table.where(index)}: duplicate agent '{name}', first in row {first}"
            )
    return rows


def refuse_rows(table: Table, column: str, values: Tensor, bad: Tensor, fault: str) -> None:
    if bad.any():
        index, more = int(bad.nonzero()[0]), int(bad.sum()) - 1
        raise InputError(
            f"{table.where(index)}: the {column} {values[index]:g} of agent "
            f"'{table.text('agent')[index]}' {fault}" + (f" ({more} more rows too)" if more else "")
        )
