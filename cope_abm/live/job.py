"""A job as it was done: who answered what, under which contract."""

import unicodedata
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from cope_abm.economy import Signal
from cope_abm.economy.numerics import tensor
from cope_abm.errors import InputError, require
from cope_abm.files.columns import Table
from cope_abm.files.doubts import listed
from cope_abm.live.answers import Export
from cope_abm.live.ids import Ids
from cope_abm.live.pooling import Answers
from cope_abm.live.scale import Scale
from cope_abm.mechanisms import Contracts

_COLUMNS = ("index", "question", "seat", "report")
NO_ROW = -1  # the `index` of an answer that the export lacks


@dataclass(frozen=True)
class Job:
    """`contracts`, `names` and `accepted` have an entry for each seat, in the order of the file.

    `answers` has a row for each question that a seat was given, in the order of both, with their
    numbers `question` and `seat`, the `report` as it was sent or NaN, and its `index` in `sent`.
    """

    sent: Table
    truths: pd.Series  # by question
    names: list[str]
    contracts: Contracts
    accepted: np.ndarray
    answers: pd.DataFrame

    def observed(self, signal: Signal, scale: Scale, *, raw: bool) -> tuple[Tensor, Answers]:
        """Each answer as the game's report r, and as the observation μ + (r − μ)(τ + Q)/Q.

        Both are NaN if it is missing or has no logarithm. Without an effort, nothing is observed.
        """
        index, question, seat, sent = (self.answers[name].to_numpy() for name in _COLUMNS)
        effort, reports = self.contracts.effort[seat.tolist()], tensor(sent)
        if raw:
            reports = signal.estimate(effort, tensor(scale.observations(sent)))
        seen = signal.mean + (reports - signal.mean) * (signal.prior_effort + effort) / effort
        arrays = index, question, seat, effort.numpy(), seen.where(effort > 0, np.nan).numpy(), sent
        return reports, Answers(signal, scale, scale.transformed(self.truths.to_numpy()), *arrays)

    def who(self, seats: np.ndarray) -> str:
        """The agents of a mask, each with its first row."""
        rows = self.answers[self.answers["index"] != NO_ROW].groupby("seat")["index"].min()
        return listed(
            f"'{self.names[seat]}' (row {self.sent.rows[index]})"
            for seat, index in rows[seats[rows.index]].items()
        )


def groups_by_size(owner: np.ndarray, rows: np.ndarray) -> Iterator[tuple[Tensor, Tensor]]:
    """Those of `rows` that have one `owner` each, as tables: owners [n], and their rows [n, size].

    A job is sparse. This lets a mechanism see many questions or workers at once with no padding.
    """
    rows = rows[np.argsort(owner[rows], kind="stable")]
    owners, first, sizes = np.unique(owner[rows], return_index=True, return_counts=True)
    for size in np.unique(sizes):
        table = rows[first[sizes == size, None] + np.arange(size)]
        yield torch.from_numpy(owners[sizes == size]), torch.from_numpy(table)


def match_answers(
    export: Export,
    table: Table,
    contracts: Contracts,
    promised: int,
    declined: Iterable[str],
    *,
    missing_declined: bool,
) -> Job:
    """The answers under the contracts of `table`, each of which is for `promised` answers."""
    sent, ids = export.table, Ids(export.cleaning.same_ids)
    seats, accepted = ids.seats(table), contracts.hired.numpy().copy()
    for name in (unicodedata.normalize("NFC", name) for name in declined):
        require(name in seats, f"--declined: {table.source} has no agent '{name}'")
        accepted[seats[name]] = False
    senders = ids.of(sent, sent.text("agent"))
    working = {name for name, seat in seats.items() if accepted[seat]}
    if strangers := [index for index, name in enumerate(senders) if name not in seats]:
        unknown = f"these agents are unknown to {table.source}: {sent.quote('agent', strangers)}"
        sent.fault(f"{unknown}. {sent.how_to_drop('agent', strangers[0])}")
    idle = [index for index, name in enumerate(senders) if name in seats and name not in working]
    if len(idle := np.array(idle, int)[export.cleaning.filled(sent.cells["report"][idle])]):
        sent.note(f"these agents hold no accepted contract: {sent.quote('agent', idle)}.")

    rows = export.answers(senders, among=working)
    silent = sorted(seats[name] for name in working - set(rows.dropna(subset="report")["agent"]))
    who = f"these agents have no report in {sent.source}: {table.quote('agent', silent)}."
    if silent and missing_declined:
        table.note(f"{who} They count as having declined.")
    elif silent:
        table.fault(f"{who} Add what is missing, or pass --declined or --missing-declined.")
    accepted[silent] = False
    rows = rows.assign(seat=rows.pop("agent").map(seats).astype(int), index=rows.index)
    given = _given(rows[accepted[rows["seat"]]], len(export.truths), len(seats), promised)
    job = Job(sent, export.truths, table.text("agent"), contracts, accepted, given)
    over = np.bincount(given["seat"], minlength=len(seats)) > promised
    if promised > 1 and over.any():
        raise InputError(
            f"the contracts are for {promised} answers each, but in {sent.source} these agents "
            f"gave more: {job.who(over)}. Leave the other questions out with --where or --wide."
        )
    return job


def anonymous_job(export: Export, contracts: Contracts) -> Job:
    """Where no column names the worker, every answer is taken to be under the median contract."""
    sent, usual = export.table, export.table.header.usual("agent")
    if usual is not None and sent.reading.name_of("agent") != "":
        naming = sent.reading.how_to_name({"agent": str(sent.header.names[usual])})
        raise InputError(f"{sent.source}: no column 'agent'. {naming} For none: --column agent=")
    rows = export.answers(None).dropna(subset="report").drop(columns="agent")
    require(len(rows) and contracts.hired.any(), f"{sent.source} has no answer under a contract.")
    hired = contracts[contracts.hired]
    median = hired[hired.effort.argsort()[len(hired.effort) // 2]]
    sent.note(
        "no column names the agent, so nobody can be paid. The predictions take every answer to "
        f"have the median contract's effort, {median.effort:.4g}."
    )
    rows = rows.assign(seat=np.arange(len(rows)), index=rows.index)
    rows = rows.sort_values(["question", "seat"], ignore_index=True)
    terms = median.map(lambda term: term.expand(len(rows)))
    return Job(sent, export.truths, [""] * len(rows), terms, np.ones(len(rows), bool), rows)


def _given(rows: pd.DataFrame, questions: int, seats: int, promised: int) -> pd.DataFrame:
    """Which questions each seat was given, so that a missing answer meets the right truth."""
    if questions <= promised:  # everyone was given them all
        full = pd.MultiIndex.from_product([range(questions), range(seats)])
        rows = rows.set_index(["question", "seat"]).reindex(full.set_names(["question", "seat"]))
        return rows.fillna({"index": NO_ROW}).astype({"index": int}).reset_index()
    # A table may have a blank for each question that a worker was not given.
    listed_rows = rows.groupby("seat")["seat"].transform("size")
    rows = rows[rows["report"].notna() | ((listed_rows <= promised) & (promised > 1))]
    return rows.sort_values(["question", "seat"], ignore_index=True)
