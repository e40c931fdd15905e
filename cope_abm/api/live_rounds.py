"""Real rounds from Python: two methods of `Scenario`, and `calibrate`."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TypedDict, Unpack

from cope_abm.files.grid import Source
from cope_abm.files.options import Reading, Where, several
from cope_abm.live import calibrate as calibration
from cope_abm.live.answers import Cleaning
from cope_abm.live.contracts import Awards, award
from cope_abm.live.proposal import Choices
from cope_abm.live.settle import Outcome, settle
from cope_abm.live.settlement import Settlement
from cope_abm.runtime.own_code import users_errors
from cope_abm.scenario.assembly import Setup


class ReadingOptions(TypedDict, total=False):
    """How to read a table; see docs/files.md."""

    columns: Mapping[str, str | Sequence[str]] | None
    where: Where | None
    encoding: str | None
    decimal: str | None
    sheet: str | None
    durations: str | None
    wide: str | Sequence[str] | None
    items: str | Sequence[str] | None


class LiveRounds:
    _setup: Setup

    @users_errors("Scenario.contracts")
    def contracts(
        self,
        bids: Source,
        *,
        quoted_for: float | None = None,
        answers: int | None = None,
        terms: bool = False,
        currency: str = "",
        raw: bool = False,
        audit: bool = True,
        **reading: Unpack[ReadingOptions],
    ) -> Awards:
        """The contracts for a file or DataFrame with the columns agent and bid.

        With `quoted_for`, a bid is a price for that effort and not a type. `terms` adds each
        contract in words, with amounts in `currency`, for a job settled with or without `raw`. A
        worker gives so many `answers`, if that is more than the scenario's `questions` to score.
        `reading` takes the options of docs/files.md.
        """
        return award(
            self._setup,
            bids,
            Reading(**reading),
            quoted_for=quoted_for,
            answers=answers,
            terms=terms,
            currency=currency,
            raw=raw,
            audit=audit,
        )

    @users_errors("Scenario.settle")
    def settle(
        self,
        contracts: Source | Awards,
        reports: Source,
        truth: float | None = None,
        *,
        truths: Source | None = None,
        level: float = 0.95,
        declined: Iterable[str | int] | str = (),
        missing_declined: bool = False,
        unverified: bool = False,
        raw: bool | None = None,
        repeats: str | None = None,
        missing: Iterable[str | float] | str | float = (),
        skip_text: bool = False,
        same_ids: bool = False,
        accept: Iterable[str] | str = (),
        pay: bool = True,
        paid: Iterable[str | Path] | str | Path = (),
        audit: bool = True,
        **reading: Unpack[ReadingOptions],
    ) -> Settlement:
        """The predictions from a file or DataFrame of reports and, given truths, each payment.

        One question's is the `truth`. Those of many stand in a column of the reports, or in the
        table `truths`. `unverified` pays a job whose truths never came out. With `raw`, the reports
        are the agents' own observations; by default the contracts say whether they are.

        A doubt about pay raises an `InputError`, unless you `accept` its kind or do not `pay`.
        `paid` names the bonus lists that were already sent for this job.
        """
        truth = None if truth is None else float(truth)
        decisions = pay, several(accept), [Path(file).expanduser() for file in several(paid)]
        return settle(
            self._setup,
            contracts.table if isinstance(contracts, Awards) else contracts,
            reports,
            Reading(**reading),
            Cleaning(repeats, several(missing), skip_text, same_ids),
            Outcome(truth, truths, unverified, several(declined), missing_declined, *decisions),
            level=level,
            raw=raw,
            audit=audit,
        )


@users_errors("calibrate")
def calibrate(
    history: Source,
    out: str | Path | None = None,
    *,
    truths: Source | None = None,
    raw: bool = True,
    level: float = 0.95,
    pay: float = 1.0,
    value: float | None = None,
    cost: str = "quadratic",
    questions: int | None = None,
    repeats: str | None = None,
    missing: Iterable[str | float] | str | float = (),
    skip_text: bool = False,
    same_ids: bool = False,
    **reading: Unpack[ReadingOptions],
) -> calibration.Calibration:
    """Fit a scenario to past rounds: a table with the columns question, agent, report and truth.

    It writes the folder `out`, or a new one in runs/. `pay` is what one answer costs a typical
    agent, and `value` what one unit of squared error costs you. Pass `raw=False` if the reports
    were Bayes estimates. The scenario is for batches of so many scored `questions`, by default as
    many as the median worker has in the history.
    """
    folder = None if out is None else Path(out)
    choices = Choices(raw, level, pay, value, cost, questions)
    cleaning = Cleaning(repeats, several(missing), skip_text, same_ids)
    return calibration.calibrate(history, truths, folder, Reading(**reading), cleaning, choices)
