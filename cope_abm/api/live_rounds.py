"""The methods of `Scenario` for real rounds."""

from collections.abc import Iterable
from pathlib import Path

from cope_abm.live.contracts import Awards, award
from cope_abm.live.settle import Settlement, settle
from cope_abm.scenario.spec import Spec

PathLike = str | Path


class LiveRounds:
    _spec: Spec

    def contracts(
        self,
        bids: PathLike,
        *,
        encoding: str | None = None,
        decimal: str | None = None,
        sheet: str | None = None,
    ) -> Awards:
        """The contracts for a file with the columns agent and bid."""
        return award(self._spec, Path(bids), encoding=encoding, decimal=decimal, sheet=sheet)

    def settle(
        self,
        contracts: PathLike,
        reports: PathLike,
        truth: float | None = None,
        *,
        level: float = 0.95,
        declined: Iterable[str] = (),
        encoding: str | None = None,
        decimal: str | None = None,
        sheet: str | None = None,
    ) -> Settlement:
        """The prediction from a file of reports and, given the `truth`, each payment."""
        reading = {"encoding": encoding, "decimal": decimal, "sheet": sheet}
        return settle(self._spec, Path(contracts), Path(reports), truth, level, declined, **reading)
