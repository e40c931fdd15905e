"""Matching a table of reports to the contracts."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from cope_abm.errors import InputError, require, suggest
from cope_abm.files.columns import Table
from cope_abm.files.numbers import is_missing
from cope_abm.live.crowd import listed, name_key, rows_by_agent

SUGGESTED_AMONG = 50  # agents at most, when an unknown name may be a typo


@dataclass(frozen=True)
class Answers:
    """In the order of the contracts: who accepted, and each report, which is NaN for the rest."""

    accepted: np.ndarray
    reports: np.ndarray
    warnings: list[str]


def match_reports(
    sent: Table,
    contracts: Table,
    hired: np.ndarray,
    declined: Iterable[str],
    *,
    missing_declined: bool,
) -> Answers:
    """The cell of an agent without an accepted contract is never read, so it may hold anything."""
    seats, accepted, warnings = rows_by_agent(contracts), hired.copy(), []
    for name in map(name_key, declined):
        require(name in seats, f"--declined: {contracts.source} has no agent '{name}'")
        accepted[seats[name]] = False
    rows = rows_by_agent(sent)
    _refuse_strangers(sent, rows, seats)
    filled = {name: row for name, row in rows.items() if not is_missing(sent.cells["report"][row])}

    if missing := [name for name, seat in seats.items() if accepted[seat] and name not in filled]:
        if not missing_declined:
            raise _missing(missing, sent, rows, contracts, seats)
        accepted[[seats[name] for name in missing]] = False
        names = listed([f"'{name}'" for name in missing])
        warnings.append(f"These agents sent no report, and count as having declined: {names}.")
    if unused := [
        f"'{n}' (row {sent.rows[r]})" for n, r in filled.items() if not accepted[seats[n]]
    ]:
        warnings.append(
            "These agents hold no accepted contract, so their reports are not used: "
            f"{listed(unused)}."
        )
    used = {seats[name]: row for name, row in filled.items() if accepted[seats[name]]}
    reports = np.full(len(seats), np.nan)
    reports[list(used)] = sent.take(list(used.values())).numbers("report")
    return Answers(accepted, reports, warnings)


def _refuse_strangers(sent: Table, rows: dict[str, int], seats: dict[str, int]) -> None:
    if strangers := [name for name in rows if name not in seats]:
        name, row = strangers[0], rows[strangers[0]]
        more = f" ({len(strangers) - 1} more rows too)" if strangers[1:] else ""
        hint = f"{suggest(name, seats)} " if len(seats) <= SUGGESTED_AMONG else ""
        condition = sent.filter_against(row) or f"{sent.names['agent']}!={name}"
        raise InputError(
            f"{sent.where(row)}: unknown agent '{name}'{more}. {hint}"
            + sent.reading.how_to_filter(condition)
        )


def _missing(
    names: list[str], sent: Table, rows: dict[str, int], contracts: Table, seats: dict[str, int]
) -> InputError:
    name = names[0]
    if name in rows:
        problem = f"{sent.where(rows[name])}: the report of '{name}' is missing"
    else:
        problem = (
            f"{contracts.where(seats[name])}: '{name}' was hired, but its report is missing from "
            f"{sent.source}"
        )
    others = listed([f"'{other}'" for other in names[1:]])
    return InputError(
        f"{problem}{f' (also missing: {others})' if others else ''}; add the report, name the "
        "agent with --declined, or count all who sent none as decliners with --missing-declined"
    )
