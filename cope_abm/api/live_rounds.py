"""Real rounds from Python: two methods of `Scenario`, and `calibrate`."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TypedDict, Unpack

from cope_abm.errors import blaming
from cope_abm.files.options import Reading, Where
from cope_abm.files.tables import Source
from cope_abm.live import calibrate as calibration
from cope_abm.live.contracts import Awards, award
from cope_abm.live.settle import Outcome, Settlement, settle
from cope_abm.live.terms import Wording
from cope_abm.scenario.assembly import Setup


class ReadingOptions(TypedDict, total=False):
    """How to read a table; see docs/files.md."""

    columns: Mapping[str, str] | None
    where: Where | None
    encoding: str | None
    decimal: str | None
    sheet: str | None
    durations: str | None


class LiveRounds:
    _setup: Setup

    @blaming("Scenario.contracts")
    def contracts(
        self,
        bids: Source,
        *,
        quoted_for: float | None = None,
        terms: bool = False,
        currency: str = "",
        raw: bool = False,
        audit: bool = True,
        **reading: Unpack[ReadingOptions],
    ) -> Awards:
        """The contracts for a file or DataFrame with the columns agent and bid.

        With `quoted_for`, a bid is a price for that effort and not a type. `terms` adds each
        contract in words, with amounts in `currency`, for a round settled with or without `raw`.
        """
        wording = Wording(currency, raw) if terms else None
        return award(
            self._setup,
            bids,
            Reading(**reading),
            quoted_for=quoted_for,
            wording=wording,
            audit=audit,
        )

    @blaming("Scenario.settle")
    def settle(
        self,
        contracts: Source | Awards,
        reports: Source,
        truth: float | None = None,
        *,
        level: float = 0.95,
        declined: Iterable[str | int] | str = (),
        missing_declined: bool = False,
        unverified: bool = False,
        raw: bool = False,
        audit: bool = True,
        **reading: Unpack[ReadingOptions],
    ) -> Settlement:
        """The prediction from a file or DataFrame of reports and, given the `truth`, each payment.

        `unverified` pays a round whose truth never came out. With `raw`, the reports are the
        agents' own observations, and are shrunk toward the prior mean before they are used.
        """
        several = isinstance(declined, Iterable) and not isinstance(declined, str)
        names = [str(name) for name in declined] if several else [str(declined)]
        return settle(
            self._setup,
            contracts.table if isinstance(contracts, Awards) else contracts,
            reports,
            Reading(**reading),
            Outcome(None if truth is None else float(truth), unverified, names, missing_declined),
            level=level,
            raw=raw,
            audit=audit,
        )


@blaming("calibrate")
def calibrate(
    history: Source,
    out: str | Path | None = None,
    *,
    raw: bool = True,
    level: float = 0.95,
    pay: float = 1.0,
    value: float | None = None,
    cost: str = "quadratic",
    **reading: Unpack[ReadingOptions],
) -> calibration.Calibration:
    """Fit a scenario to past rounds: a table with the columns question, agent, report and truth.

    It writes the folder `out`, or a new one in runs/. `pay` is what one answer costs a typical
    agent, and `value` what one unit of squared error costs you. Pass `raw=False` if the reports
    were Bayes estimates.
    """
    folder = None if out is None else Path(out)
    return calibration.calibrate(
        history, folder, Reading(**reading), raw=raw, level=level, pay=pay, value=value, cost=cost
    )
