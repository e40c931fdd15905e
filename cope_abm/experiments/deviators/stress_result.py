"""The result of a stress test, and its description."""

from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from cope_abm.audit.words.phrases import listed
from cope_abm.audit.words.verdict import clause
from cope_abm.economy.significance import LEVEL
from cope_abm.experiments.audit_result import AuditResult, audit_rows, gain_map_picture, tie_words
from cope_abm.output import study_figures
from cope_abm.output.description import Description, Numbers, Picture, Prose, Table
from cope_abm.output.formats import with_none
from cope_abm.output.meanings import STANDARD_ERRORS, TRUTHFUL_PLAY
from cope_abm.output.numerals import cell, with_error
from cope_abm.output.page import Described

NOTE = (
    "Each deviator takes its seats in turn, and the rest stay truthful. Its gain is over truthful "
    "play in the same markets. “Outside the promise” names what a mechanism for single, "
    f"risk-neutral agents never promised to withstand. {STANDARD_ERRORS}"
)


@dataclass(frozen=True)
class StressResult(Described):
    """What each deviator gains."""

    table: pd.DataFrame
    """A row for each deviator, the largest gain first."""
    audit: AuditResult
    """That of truthful play, in the deviators' seat."""
    folder: Path
    """The output folder."""
    skipped: dict[str, str] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    """What to know before trusting the result, as sentences."""
    herd: dict[str, Any] | None = None
    """Whether skipping the work together is an `equilibrium`, and `pays_more`.

    On labels that is the herd that is paid most, and its `variants` list them all.
    """
    gains: pd.DataFrame | None = field(default=None, repr=False)

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        return {
            "deviators": with_none(self.table).to_dict("index"),
            "skipped": self.skipped,
            "audit": self.audit.to_dict(),
            "herd": self.herd,
            "folder": str(self.folder),
            "warnings": list(self.warnings),
        }

    def _describe(self) -> Description:
        table, audit = self.table, self.audit
        winners = list(table.index[table["verdict"] == "gains"])
        found = "No deviator is confirmed to gain more than the tolerance"
        if winners:
            found = f"A gain is confirmed for {listed(sorted(winners))}"
        if unsure := list(table.index[table["verdict"] == "inconclusive"]):
            found += f". The test cannot tell for {listed(unsure)}"
        skipped = [f"Skipped: {name} {reason}." for name, reason in self.skipped.items()]
        herd = self.herd["explanation"] if self.herd else ""
        ranking = partial(study_figures.ranking, table)
        return Description(
            title="Stress test",
            verdict=f"{found}. The verdict is {audit.verdict}: {clause(audit)}.",
            blocks=[
                Table("The deviators", self._deviators(), NOTE),
                Prose("", [*skipped, herd, self._rounds_needed()]),
                *self._herds(),
                Picture("ranking", ranking, "The same gains and losses as bars."),
                Numbers("The audit of one agent", audit_rows(audit)),
                Prose("", [audit.explanation]),
            ],
            details=[
                Prose("", [tie_words(audit), audit.searched, TRUTHFUL_PLAY]),
                *gain_map_picture(audit),
            ],
            warnings=self.warnings,
            command="cope-abm stress scenario.toml --out again",
        )

    def _deviators(self) -> pd.DataFrame:
        rows = []
        for row in with_none(self.table).itertuples():
            outside = (
                f" [outside the promise: {row.outside_promise}]" if row.outside_promise else ""
            )
            rows.append(
                {
                    "Deviator": row.Index,
                    "Gain": with_error(row.gain, row.gain_se),
                    f"{1 - LEVEL:.0%} interval": f"{cell(row.gain_low)} to {cell(row.gain_high)}",
                    "Verdict": row.verdict,
                    "The principal loses": with_error(row.principal_loss, row.principal_loss_se),
                    "What it does": row.description + outside,
                }
            )
        return pd.DataFrame(rows)

    def _herds(self) -> list[Table]:
        if not (self.herd and "variants" in self.herd):
            return []
        table = pd.DataFrame(self.herd["variants"]).rename(columns=str.capitalize)
        note = "What each agent earns if all agree on that, and whether nobody gains by leaving."
        return [Table("Each herd that was tried", table, note)]

    def _rounds_needed(self) -> str:
        counts = []
        for row in with_none(self.table).itertuples():
            if row.rounds_needed is not None:
                counts.append(f"{row.Index} {row.rounds_needed:.0f}")
            elif row.rounds_trained and row.single:
                counts.append(f"{row.Index} more than {row.rounds_trained:.0f}")
        text = f"Rounds of training needed to come near the audit's gain: {', '.join(counts)}."
        return text if counts else ""
