"""A grid of scenarios, each cell in a folder of its own."""

import hashlib
import itertools
import math
import re
import shlex
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal, get_args

import pandas as pd

from cope_abm.audit.summary import AuditSummary
from cope_abm.errors import naming, require
from cope_abm.experiments.audit import audit_truthful
from cope_abm.experiments.evaluation.evaluate import evaluate
from cope_abm.experiments.evaluation.outcomes import Outcomes
from cope_abm.experiments.runs.run import run
from cope_abm.experiments.runs.summary import RunSummary
from cope_abm.experiments.sweep_result import ERRORS, PLOTTED, SweepResult
from cope_abm.files.ours import write_ours
from cope_abm.files.tables import to_csv
from cope_abm.output.folder import (
    claim,
    earlier_folders,
    fresh_folder,
    is_begun,
    may_write,
    refuse_changes,
)
from cope_abm.output.formats import RESULT_FILES, SCENARIO, as_dataclass, read_json, write_json
from cope_abm.output.migrations import continued, is_set_aside, review_cells
from cope_abm.output.page import REPORT, write_page
from cope_abm.output.privacy import shareable
from cope_abm.output.provenance import differences, pinned
from cope_abm.output.scenario_words import label
from cope_abm.runtime.jobs import show_traceback
from cope_abm.runtime.progress import progress
from cope_abm.runtime.workers import Workers
from cope_abm.scenario.assembly import assemble
from cope_abm.scenario.behaviour import behaviours_in_workers
from cope_abm.scenario.commands import typed
from cope_abm.scenario.loading import resolved
from cope_abm.scenario.parameters import plain
from cope_abm.scenario.spec import Spec

Task = Literal["run", "audit", "evaluate"]
MOST_CELLS = 10_000
RESULTS = {task: RESULT_FILES[task] for task in get_args(Task)}
FILES = (REPORT, RESULT_FILES["sweep"], "sweep.csv", "sweep.png")
COLUMNS = [
    *("converged", "truthful", "labels", "verdict", "truthful_play", "learned_play", *ERRORS),
    *("regret_mean", "regret_mean_se", "regret_max"),
    *(name + suffix for name in PLOTTED["evaluate"] for suffix in ("", "_se")),
]


@dataclass(frozen=True)
class Cell:
    name: str
    row: dict[str, Any]
    spec: Spec
    shared: dict[str, Any]  # its settings as a page may show them

    def place(self, task: Task) -> str:
        """Its folder within the sweep's, as the table names it."""
        return f"{task}/{self.name}"


def plan(
    spec: Spec, grid: Mapping[str, Sequence[Any]], seeds: int, task: str, pool: Workers
) -> list[Cell]:
    """Every cell. Its seed follows from its settings alone, so the grid can grow later."""
    require(task in RESULTS, f"the task must be one of {', '.join(RESULTS)}, not '{task}'")
    require(seeds >= 1, f"seeds must be at least 1, not {seeds}")
    require("seed" not in grid, "each cell gets a seed of its own: use --seeds, and --set seed=...")
    for key, values in grid.items():
        listed = isinstance(values, Collection) and not isinstance(values, str | Mapping)
        require(listed, f"the grid needs a list of values for {key}, as in [{values!r}]")
    size = seeds * math.prod(map(len, grid.values()))
    require(0 < size <= MOST_CELLS, f"the sweep has {size:,} cells; it takes 1 to {MOST_CELLS:,}")
    settings = [
        dict(zip(grid, values, strict=True)) for values in itertools.product(*grid.values())
    ]
    specs = []
    for setting in settings:
        with naming(f"in the cell {', '.join(_words(setting))}"):
            specs.append(resolved(spec.data(), setting))
    bases = map(pinned, specs, behaviours_in_workers(specs, pool))
    cells: dict[str, Cell] = {}
    for setting, base in zip(settings, bases, strict=True):
        shown, words = {key: _shown(value) for key, value in setting.items()}, _words(setting)
        shared = {key: _shown(shareable(value, key)) for key, value in setting.items()}
        for replicate in range(seeds):
            text = ",".join([*words, f"replicate={replicate}"])
            digest = hashlib.sha256(f"{spec.seed} {text}".encode()).hexdigest()
            name = re.sub(r"[^\w=,.-]+", "_", text)
            name = name if name == text and len(name) < 120 else f"{name[:100]}-{digest[:8]}"
            require(name not in cells, f"the grid gives the cell {', '.join(words)} twice")
            seed = int(digest[:8], 16)
            row = {**shown, "replicate": replicate, "seed": seed}
            cells[name] = Cell(name, row, base.model_copy(update={"seed": seed}), shared)
    return list(cells.values())


def sweep(
    spec: Spec,
    cells: Sequence[Cell],
    folder: Path,
    task: Task,
    pool: Workers,
    command: str,
) -> SweepResult:
    """Run the cells that `folder` lacks, then write the table, the figure and the page."""
    spec, cells = _continued(folder, pinned(spec), cells, task)
    refuse_changes(folder, _changes(folder, spec, cells, task))
    writes = [folder / name for name in FILES]
    theirs = _cells_in(folder) if is_begun(folder) and may_write(folder, writes) else set()
    require(
        theirs <= _places(cells, task),
        f"{folder} holds another sweep, whose table and page stay as they are: choose another "
        "--out. A sweep goes on in its folder only with the same task and a grid that has grown",
    )
    with claim(folder, spec, resume=True, work="sweep", writes=writes):
        home = folder.resolve() / task
        home.mkdir(exist_ok=True)
        warnings = review_cells({home / cell.name: cell.spec for cell in cells}, task)
        missing = [cell for cell in cells if not (home / cell.name / RESULTS[task]).exists()]
        jobs = [(cell.spec, home / cell.name, task) for cell in missing]
        errors: dict[str, str] = {}
        shown: set[str] = set()
        with progress("Sweeping", len(cells), len(cells) - len(missing)) as advance:
            for number, _, error in pool.map(run_cell, jobs):
                if error:
                    errors[missing[number].name] = str(error)
                    show_traceback(error, shown)
                advance()
        table = pd.DataFrame([_row(cell, home, task, errors.get(cell.name)) for cell in cells])
        last = ["status", "error", "folder"]
        table = table[[*table.columns.drop(last), *last]]
        write_ours(folder / "sweep.csv", to_csv(table))
        reused = len(cells) - len(missing)
        settings = pd.DataFrame([cell.shared for cell in cells])
        result = SweepResult(table, folder, reused, warnings, task, settings, command)
        write_json(folder / RESULT_FILES["sweep"], result.to_dict())
        write_page(result._describe(), folder)
    return result


def default_folder(name: str, spec: Spec, cells: Sequence[Cell], task: Task) -> Path:
    """The folder under runs/ in which this sweep was begun and is unedited, or a new one."""
    spec = pinned(spec)
    fitting = [
        folder
        for folder in earlier_folders(name)
        if may_write(folder, [folder / file for file in FILES])
        and _cells_in(folder) <= _places(cells, task)
        and not _changes(folder, *_continued(folder, spec, cells, task), task)
    ]
    return max(fitting, key=lambda one: len(_cells_in(one))) if fitting else fresh_folder(name)


def sweep_command(grid: Mapping[str, Sequence[Any]], seeds: int, task: Task) -> str:
    """The command that repeats a sweep, from inside its folder."""
    axes = [
        f"{key}={','.join(typed(shareable(value, key)) for value in values)}"
        for key, values in grid.items()
    ]
    options = [word for axis in axes for word in ("--grid", axis)]
    return shlex.join(
        ["cope-abm", "sweep", SCENARIO, *options, f"--seeds={seeds}", f"--task={task}"]
    )


def run_cell(spec: Spec, folder: Path, task: Task) -> None:
    require(folder.parent.is_dir(), f"the worker cannot see {folder.parent}: it must be shared")
    setup = assemble(spec)
    if task == "run":
        run(setup, setup.market(), folder, resume=True)
        return
    with claim(folder, spec, resume=True, work=task):
        measure = audit_truthful if task == "audit" else evaluate
        write_json(folder / RESULTS[task], measure(setup).to_dict())


def _continued(
    folder: Path, spec: Spec, cells: Sequence[Cell], task: Task
) -> tuple[Spec, list[Cell]]:
    """The scenario and its cells as they go on in `folder`. A cell may be of a later release."""
    return continued(folder, spec), [
        replace(cell, spec=continued(folder / task / cell.name, continued(folder, cell.spec)))
        for cell in cells
    ]


def _changes(folder: Path, spec: Spec, cells: Sequence[Cell], task: Task) -> list[str]:
    """How the scenario differs from the folder's, or a cell does through a part in the grid."""
    places = [(folder, spec), *((folder / task / cell.name, cell.spec) for cell in cells)]
    stored = (differences(place, one) for place, one in places if is_begun(place))
    return next(filter(None, stored), [])


def _places(cells: Sequence[Cell], task: Task) -> set[str]:
    return {cell.place(task) for cell in cells}


def _cells_in(folder: Path) -> set[str]:
    """The places of the cells in the folder's table, or if it has none yet, of those begun."""
    if (file := folder / RESULT_FILES["sweep"]).exists():
        return {row["folder"] for row in read_json(file)["cells"]}
    begun = (one for task in RESULTS for one in folder.glob(f"{task}/*/"))
    return {f"{one.parent.name}/{one.name}" for one in begun if not is_set_aside(one)}


def _row(cell: Cell, home: Path, task: Task, error: str | None) -> dict[str, Any]:
    row = {**cell.row, "status": "failed" if error else "done", "error": error}
    row["folder"] = cell.place(task)
    if error:
        return row
    found = _results(home / cell.name, task)
    return row | {name: found[name] for name in COLUMNS if name in found}


def _results(folder: Path, task: Task) -> dict[str, Any]:
    if task == "run":  # `participation` is that of all agents here, as under `evaluate`
        summary = RunSummary.read(folder)
        return summary.row() | summary.outcomes.row()
    file = folder / RESULTS[task]
    if task == "audit":
        return as_dataclass(AuditSummary, read_json(file), file).row()
    return as_dataclass(Outcomes, read_json(file), file).row()


def _words(setting: Mapping[str, Any]) -> list[str]:
    return [f"{key}={_shown(setting[key])}" for key in sorted(setting)]


def _shown(value: Any) -> Any:
    value = plain(value)
    if isinstance(value, dict) and "name" in value:
        return label(value)
    if callable(value):
        return label({"name": value})
    return str(value) if isinstance(value, dict | list) else value
