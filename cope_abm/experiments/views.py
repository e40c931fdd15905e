"""Results of the audit as users get them: with a view for notebooks, figures and a report.

The package `audit` knows nothing of pages, so these subclasses add them.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any

import pandas as pd

from cope_abm.audit.verdict.result import AuditResult
from cope_abm.experiments.evaluation.outcomes import Evaluation
from cope_abm.files.tables import to_csv
from cope_abm.files.text import write_atomically
from cope_abm.output import labels
from cope_abm.output.audit_pages import audit_page, evaluation_page
from cope_abm.output.folder import RESULT_FILES, write_json
from cope_abm.output.page import Page, Shown
from cope_abm.scenario.spec import Spec


@dataclass(frozen=True)
class AuditView(AuditResult, Shown):
    """An audit's result. `gains` is the map of gains, if it was computed.

    It is about truthful play, or with `learned` about the play that a run ended in.
    """

    gains: pd.DataFrame | None = field(default=None, repr=False, kw_only=True)
    learned: bool = field(default=False, repr=False, kw_only=True)

    @classmethod
    def of(
        cls, result: AuditResult, gains: pd.DataFrame | None = None, *, learned: bool = False
    ) -> "AuditView":
        return cls(**{**_members(result), "gains": gains, "learned": learned})

    def save(self, folder: Path, spec: Spec) -> None:
        """Fill a folder that the caller has claimed. audit.json comes last."""
        for name, table in [("regret", self.by_type), ("gain_map", self.gains)]:
            if table is not None:
                write_atomically(folder / f"{name}.csv", to_csv(table))
        write_report(self._page(), folder, spec)
        write_json(folder / RESULT_FILES["audit"], self.to_dict())

    def _page(self) -> Page:
        return audit_page(self.to_dict(), self.by_type, self.gains, learned=self.learned)


@dataclass(frozen=True)
class EvaluationView(Evaluation, Shown):
    """Mean outcomes with their standard errors."""

    @classmethod
    def of(cls, result: Evaluation) -> "EvaluationView":
        return cls(**_members(result))

    def _page(self) -> Page:
        return evaluation_page(self.to_dict())


def write_report(page: Page, folder: Path, spec: Spec) -> None:
    """Write report.html and its figures, with the market named in the title and at the end."""
    settings = spec.data()
    blocks = [*page.blocks, labels.market_block(settings)]
    replace(page, title=labels.title(page.title, settings), blocks=blocks).write(folder)


def _members(result: Any) -> Mapping[str, Any]:
    return {member.name: getattr(result, member.name) for member in fields(result)}
