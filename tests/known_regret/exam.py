"""Audit a case, and compare the result with what is known."""

import json
import time
from dataclasses import dataclass

from cope_abm import Scenario
from known_regret.world import MEAN_TOLERANCE

RELATIVE_ERROR = 0.05  # by which a mean regret may miss,
STANDARD_ERRORS = 4  # or by this many of its standard errors
MOST_INCONCLUSIVE = 0.05  # as a share of the cases


@dataclass(frozen=True)
class Mark:
    """The audit's answer to one case beside the right one. Regrets are shares of the true stake."""

    seed: int
    family: str
    truthful: bool
    known: float
    verdict: str
    found: float
    standard_error: float
    seconds: float

    @property
    def inconclusive(self):
        return self.verdict == "inconclusive"

    @property
    def wrong(self):
        right = "no-gain-found" if self.truthful else "manipulable"
        return self.verdict not in (right, "inconclusive")

    @property
    def regret_is_off(self):
        """A truthful case may miss by the tolerance. An inconclusive one has only its error bar."""
        allowed = MEAN_TOLERANCE if self.truthful else RELATIVE_ERROR * self.known
        if self.inconclusive or not self.truthful:
            allowed = max(allowed, STANDARD_ERRORS * self.standard_error)
        return not abs(self.found - self.known) <= allowed

    def __str__(self):
        faults = ["WRONG VERDICT"] * self.wrong + ["REGRET OFF"] * self.regret_is_off
        return (
            f"{self.seed:4} {self.family:26} {'truthful' if self.truthful else 'broken':8} "
            f"known {self.known:<9.3g} found {self.found:9.3g} ± {self.standard_error:<8.2g} "
            f"{self.verdict:13} {self.seconds:5.1f} s  {', '.join(faults)}"
        ).rstrip()


def examine(case):
    start = time.process_time()
    result = Scenario(**case.settings).audit()
    return Mark(
        seed=case.seed,
        family=case.family,
        truthful=case.truthful,
        known=case.regret / case.stake,
        verdict=result.verdict,
        found=result.regret.mean / case.stake,
        standard_error=result.regret.mean_se / case.stake,
        seconds=time.process_time() - start,
    )


def faults(marks):
    return [str(mark) for mark in marks if mark.wrong or mark.regret_is_off]


def inconclusive_so_far(marks, shared):
    """The inconclusive cases of this test run, with those among these `marks`.

    The tests may run in several processes, so each leaves its cases in a `shared` folder. The
    last to finish sees the total.
    """
    draft = shared / f"inconclusive-{marks[0].seed}.draft"
    draft.write_text(json.dumps([str(mark) for mark in marks if mark.inconclusive]))
    draft.rename(draft.with_suffix(".json"))
    files = shared.glob("inconclusive-*.json")
    return [line for file in files for line in json.loads(file.read_text())]
