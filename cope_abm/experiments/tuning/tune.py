"""The principal's side of the game: the values of some keys that serve the principal best."""

import math
import shlex
from collections.abc import Callable, Iterator, Mapping
from dataclasses import asdict, dataclass, replace
from numbers import Real
from pathlib import Path
from typing import Any

import pandas as pd
import tomli_w

from cope_abm.errors import InputError, require
from cope_abm.experiments.tuning.judge import confirm, judge
from cope_abm.experiments.tuning.result import TuneResult, cautions
from cope_abm.experiments.tuning.search import Axis, Candidate, Search, Values
from cope_abm.files.ours import write_ours
from cope_abm.files.tables import to_csv
from cope_abm.output.folder import claim, earlier_folders, fresh_folder, is_begun, may_write
from cope_abm.output.formats import CANDIDATES, RESULT_FILES, SCENARIO, read_json, write_json
from cope_abm.output.migrations import continued, reusable_candidates
from cope_abm.output.page import REPORT, write_page
from cope_abm.output.provenance import differences, pinned, record
from cope_abm.runtime.jobs import Failure, attempt, show_traceback
from cope_abm.runtime.progress import progress
from cope_abm.runtime.workers import Workers, in_this_process
from cope_abm.scenario.loading import resolved
from cope_abm.scenario.parameters import plain
from cope_abm.scenario.spec import Spec, leaves

SEARCH = "search"  # the folder that holds the scenario as it was given, and the candidates
FILES = (SCENARIO, REPORT, RESULT_FILES["tune"], "candidates.csv", "tune.png")  # of the result
MOST_KEYS = 8
CANDIDATES_PER_KEY = 80


@dataclass(frozen=True)
class Goal:
    """What a tuning looks for. With `learned`, every candidate is judged by learned play."""

    axes: list[Axis]
    budget: float | None
    learned: bool

    def command(self, most: int | None) -> str:
        """The command that repeats the tuning, from inside its folder."""
        words = ["cope-abm", "tune", f"{SEARCH}/{SCENARIO}"]
        words += [f"--free={axis.key}={axis.low}:{axis.high}" for axis in self.axes]
        words += [f"--budget={self.budget}"] if self.budget else []
        words += [f"--candidates={most}"] if most else []
        return shlex.join([*words, *(["--learned"] if self.learned else [])])


def goal_of(spec: Spec, free: Mapping[str, Any], budget: float | None, learned: bool) -> Goal:
    require(isinstance(free, Mapping), "`free` maps each key to its range: {'agents': (2, 20)}")
    require(0 < len(free) <= MOST_KEYS, f"give 1 to {MOST_KEYS} keys, as in --free agents=2:20")
    require("seed" not in free, "the seed is no choice of the principal's, so it cannot be tuned")
    require(budget is None or 0 < budget < math.inf, f"the budget must be above 0, not {budget}")
    axes = [_axis(spec, key, plain(ends)) for key, ends in free.items()]
    return Goal(axes, None if budget is None else float(budget), learned)


def default_folder(name: str, spec: Spec, goal: Goal) -> Path:
    """The folder under runs/ in which this tuning was begun and is unedited, or a new one."""
    spec = pinned(spec)
    for folder in earlier_folders(name, SEARCH):
        changes = differences(folder / SEARCH, continued(folder / SEARCH, spec))
        unedited = may_write(folder / SEARCH, _files(folder))
        if unedited and not changes and _stored(folder, spec, goal) is not None:
            return folder
    return fresh_folder(name)


def tune(spec: Spec, goal: Goal, folder: Path, most: int | None, workers: int) -> TuneResult:
    """Search, confirm the winner and fill `folder`. No candidate is judged twice."""
    require(folder.is_dir() or not folder.exists(), f"{folder} is a file, not a folder")
    require(
        {file.name for file in folder.glob("*")} <= {SEARCH} or is_begun(folder / SEARCH),
        f"{folder} is not empty and stays as it is: choose another --out",
    )
    limit = most or CANDIDATES_PER_KEY * len(goal.axes)
    spec = continued(folder / SEARCH, spec)
    with claim(folder / SEARCH, spec, resume=True, work="tune", writes=_files(folder)):
        with Workers(workers) as local, progress("Trying candidates", None) as advance:
            judged = _Judged(spec, goal, folder, local, advance)
            search = Search(goal.axes, judged.candidates, goal.budget, limit)
            finished = search.run(dict(leaves(spec.settings())))
        tried = list(search.tried.values())
        winner = max(tried, key=search.rank)
        if isinstance(winner.error, Failure):
            raise winner.error.error("every candidate failed, the first because: ")
        require(
            not winner.flattered,
            "truthful play is not shown to be stable under any candidate (the least multiplier is "
            f"{winner.multiplier or 0:.2f}), and the learners stayed near it all the same. Their "
            "payoffs would flatter the mechanism, so none is the best. Try other ranges",
        )
        require(
            winner.within(goal.budget),
            f"no candidate keeps within the budget: the cheapest pays {winner.payments:.4g}",
        )
        confirmed = confirm(spec, winner, folder / "confirmation", goal.learned)
        objections = cautions(tried, winner, confirmed, goal.axes, goal.budget, finished)
        warnings = (*confirmed.warnings, *objections)
        best = resolved(spec.data(), winner.values)
        result = TuneResult(
            best=winner.values,
            budget=goal.budget,
            table=_table(tried, goal.budget),
            folder=folder,
            reused=judged.reused,
            settings=best.settings(),
            _axes=goal.axes,
            _command=goal.command(most),
            **asdict(replace(confirmed, warnings=warnings)),
        )
        write_ours(folder / SCENARIO, tomli_w.dumps(record(best)))
        write_ours(folder / "candidates.csv", to_csv(result.table))
        write_json(folder / RESULT_FILES["tune"], result.to_dict())
        write_page(result._describe(), folder)
    return result


class _Judged:
    """The candidates of one folder. Each is stored as soon as it is known, unless it failed."""

    def __init__(
        self, spec: Spec, goal: Goal, folder: Path, workers: Workers, advance: Callable[..., None]
    ) -> None:
        stored = _stored(folder, spec, goal)
        if stored is None:
            raise InputError(
                f"{folder} holds a tuning with other keys, ranges or options: choose another --out"
            )
        self.spec, self.goal, self.folder = spec, goal, folder / SEARCH
        self.workers, self.advance = workers, advance
        self.known = {tuple(one.values.values()): one for one in stored}
        self.reused = 0
        self._shown: set[str] = set()
        self._save()

    def candidates(self, points: list[Values]) -> list[Candidate]:
        found = {key: self.known.get(key) for key in (tuple(p.values()) for p in points)}
        new = [point for point in points if found[tuple(point.values())] is None]
        self.reused += len(points) - len(new)
        self.advance(len(points) - len(new))
        for candidate in self._judge(new):
            found[key := tuple(candidate.values.values())] = candidate
            if not candidate.error:
                self.known[key] = candidate
                self._save()
            self.advance()
        return [candidate for candidate in found.values() if candidate]

    def _judge(self, points: list[Values]) -> Iterator[Candidate]:
        jobs = [(self.spec, point, self.folder.resolve(), self.goal.learned) for point in points]
        do = self.workers.map if min(self.workers.count, len(jobs)) > 1 else in_this_process
        for number, candidate, error in do(judge, jobs):
            if error:
                show_traceback(error, self._shown)
            yield candidate or Candidate(points[number], error=error)

    def _save(self) -> None:
        candidates = [asdict(one) for one in self.known.values()]
        write_json(self.folder / CANDIDATES, {"goal": asdict(self.goal), "candidates": candidates})


def _files(folder: Path) -> list[Path]:
    return [*(folder / name for name in FILES), folder / SEARCH / CANDIDATES]


def _stored(folder: Path, spec: Spec, goal: Goal) -> list[Candidate] | None:
    """The candidates in `folder`, or None if they were judged for another goal."""
    if not (file := folder / SEARCH / CANDIDATES).exists():
        return []
    stored = read_json(file)
    same = stored["goal"] == asdict(goal)
    return [Candidate(**one) for one in reusable_candidates(stored, spec)] if same else None


def _axis(spec: Spec, key: str, ends: Any) -> Axis:
    """A key is a whole number if it refuses fractions.

    So is one of no declared type, if its present value and its range are written as whole numbers.
    """
    require(
        isinstance(ends, list)
        and len(ends) == 2
        and all(isinstance(end, Real) and not isinstance(end, bool) for end in ends),
        f"the range of {key} must be two numbers, low and high, not {ends!r}",
    )
    low, high = ends
    require(low < high, f"the range of {key} must go from low to high, not from {low} to {high}")
    _, refusal = attempt(resolved, (spec.data(), {key: float(high)}))
    with_high = resolved(spec.data(), {key: high}) if refusal is None else spec
    now, then = (dict(leaves(one.settings())).get(key) for one in (spec, with_high))
    whole = "integer" in (refusal or "") or all(type(one) is int for one in (now, then, low, high))
    require(not whole or low % 1 == high % 1 == 0, f"{key} takes whole numbers, as must its range")
    low, high = map(int if whole else float, ends)
    for end in (low, high):
        resolved(spec.data(), {key: end})
    return Axis(key, low, high, whole)


def _table(tried: list[Candidate], budget: float | None) -> pd.DataFrame:
    rows = [one.values | asdict(one) | {"within_budget": one.within(budget)} for one in tried]
    unused = ["values", "left", *(["within_budget"] if budget is None else [])]
    return pd.DataFrame(rows).drop(columns=unused)
