"""The Python entry point: a scenario, and everything that can be done with one."""

import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from cope_abm.api.live_rounds import LiveRounds
from cope_abm.errors import require
from cope_abm.experiments import sweep
from cope_abm.experiments.audit import audit_truthful
from cope_abm.experiments.audit_result import AuditResult
from cope_abm.experiments.deviators.stress import StressLab
from cope_abm.experiments.deviators.stress_result import StressResult
from cope_abm.experiments.evaluation.evaluate import evaluate
from cope_abm.experiments.evaluation.outcomes import Evaluation
from cope_abm.experiments.runs.run import run
from cope_abm.experiments.runs.stored import Run, load_run
from cope_abm.experiments.tuning import tune
from cope_abm.experiments.tuning.result import TuneResult
from cope_abm.market import Bidder, Lineup, Market
from cope_abm.output.folder import earlier_folders, fresh_folder
from cope_abm.output.migrations import continued
from cope_abm.output.provenance import differences, pinned
from cope_abm.rl.opening import environment_in, require_same_economy
from cope_abm.runtime.own_code import users_errors
from cope_abm.runtime.workers import Workers, cores
from cope_abm.scenario import catalog
from cope_abm.scenario.assembly import as_kind, assemble
from cope_abm.scenario.loading import locate, read_scenario, resolved
from cope_abm.scenario.spec import Spec

PathLike = str | Path


class Scenario(LiveRounds):
    """A checked scenario: a bundled name or a TOML file, or the defaults, with keys overridden.

    A nested key is written with dots, as in `**{"training.steps": 500}`. Wherever a file takes the
    name of a part, Python also takes its class.
    """

    @users_errors("Scenario")
    def __init__(self, source: PathLike | None = None, /, **settings: Any) -> None:
        file = None if source is None else locate(source)
        data = read_scenario(file) if file else Spec().data()
        self._spec = resolved(data, settings, file.parent if file else None)
        self._setup = assemble(self._spec)
        self.name = file.stem if file else catalog.short_name(self._spec.mechanism)
        """Names the output folders under runs/."""

    def __repr__(self) -> str:
        keys = ("mechanism", "cost", "types", "signal")
        parts = ", ".join(f"{key}={catalog.short_name(self.settings[key])!r}" for key in keys)
        return f"Scenario(agents={self._spec.agents}, {parts})"

    @property
    def settings(self) -> dict[str, Any]:
        """Every key, with the defaults filled in."""
        return self._spec.settings()

    def replace(self, **settings: Any) -> "Scenario":
        """A copy with some keys changed."""
        copy = Scenario(**(self._spec.data() | settings))
        copy.name = self.name
        return copy

    def warnings(self) -> tuple[str, ...]:
        """What the mechanism needs of this scenario and does not find, in plain words."""
        return self._setup.warnings()

    @users_errors("Scenario.market")
    def market(self) -> Market:
        """The Mesa model, untrained. Each `step()` plays a batch of markets."""
        return Market(self)

    @property
    def _lineup(self) -> Lineup:
        return Lineup(self._setup.game, self._setup.groups, self._setup.spec.seed)

    @users_errors("Scenario.environment")
    def environment(
        self, markets: int | None = None, *, others: Run | None = None, group: str | None = None
    ) -> Any:
        """A Gymnasium environment for one agent, or with `markets` a vector environment.

        The agent takes the place of one in the first group, or in `group`. The other agents keep
        their fixed rules, and learners among them play truthfully. With a run of the same economy
        as `others`, its agents play what they learned, under this scenario's mechanism. Parallel
        markets end together, and the next step resets them.
        """
        if others is None:
            groups = [as_kind(g, Bidder) if g.kind.learns else g for g in self._setup.groups]
            return environment_in(self._setup.market(groups), markets, group)
        require(isinstance(others, Run), "others must be a run, as load_run(folder) gives it")
        require_same_economy(self.settings, others.settings)
        return environment_in(others.market(self._spec.mechanism), markets, group)

    @users_errors("Scenario.run")
    def run(self, out: PathLike | None = None, *, resume: bool = False) -> Run:
        """Train, audit what was learned, and write the run folder: `out`, or a new one in runs/."""
        spec = given = pinned(self._spec)
        if out is None and resume and (earlier := earlier_folders(self.name)):
            same = (one for one in earlier if not differences(one, continued(one, spec)))
            out = next(same, earlier[0])
        if out is not None and resume:
            spec = continued(Path(out), spec)
        setup = dataclasses.replace(self._setup, spec=spec) if spec is given else assemble(spec)
        market = setup.market()
        folder = fresh_folder(self.name) if out is None else Path(out)
        run(setup, market, folder, resume=resume)
        return Run(folder, load_run(folder).summary, spec.data(), True)

    @users_errors("Scenario.audit")
    def audit(self, out: PathLike | None = None) -> AuditResult:
        """Search for a profitable deviation from truthful play. Nothing is trained.

        With `out`, the result, the map of gains and a report are written to that folder.
        """
        return audit_truthful(self._setup, None if out is None else Path(out))

    @users_errors("Scenario.evaluate")
    def evaluate(self, *, benchmark: bool = True) -> Evaluation:
        """Mean outcomes when agents bid truthfully and then act in their own best interest.

        `benchmark` adds the centralized network profit on the same types.
        """
        return evaluate(self._setup, benchmark)

    @users_errors("Scenario.stress")
    def stress(self, only: Sequence[Any] | str = (), out: PathLike | None = None) -> StressResult:
        """Set each deviator, or `only` these, on the mechanism while the others play truthfully."""
        suite = self._spec.stress.deviators
        wanted: list[Any] = [only] if isinstance(only, str | type | dict) else list(only)
        # A name from the scenario's own suite keeps the parameters that it has there.
        chosen: list[Any] = []
        for name in wanted:
            chosen += [part for part in suite if catalog.short_name(part) == name] or [name]
        setup = self.replace(**{"stress.deviators": chosen})._setup if chosen else self._setup
        lab = StressLab(setup, setup.spec.stress.deviators)
        return lab.run(fresh_folder(f"stress-{self.name}") if out is None else Path(out))

    @users_errors("Scenario.sweep")
    def sweep(
        self,
        grid: Mapping[str, Sequence[Any]],
        seeds: int = 1,
        *,
        task: sweep.Task = "run",
        out: PathLike | None = None,
        workers: int | None = None,
        scheduler: str | None = None,
    ) -> sweep.SweepResult:
        """Do `task` for every cell of `grid` and every seed. Finished cells are not done again.

        `task` is "run", "audit" or "evaluate", and `scheduler` the address of a Dask cluster.
        """
        with Workers(_workers(workers), scheduler) as pool:
            cells = sweep.plan(self._spec, grid, seeds, task, pool)
            command = sweep.sweep_command(grid, seeds, task)
            if out is None:
                out = sweep.default_folder(f"sweep-{self.name}", self._spec, cells, task)
            return sweep.sweep(self._spec, cells, Path(out), task, pool, command)

    @users_errors("Scenario.tune")
    def tune(
        self,
        free: Mapping[str, tuple[float, float]],
        *,
        budget: float | None = None,
        out: PathLike | None = None,
        candidates: int | None = None,
        learned: bool = False,
        workers: int | None = None,
    ) -> TuneResult:
        """Search the range (low, high) of each `free` key for the principal's best payoff.

        `budget` limits the mean payments of a market, and `candidates` the length of the search.
        Agents are trained wherever their play cannot be computed, and with `learned` everywhere.
        Calling it again resumes.
        """
        require(
            candidates is None or candidates >= 3,
            f"a search needs 3 candidates or more, not {candidates}",
        )
        goal, workers = tune.goal_of(self._spec, free, budget, learned), _workers(workers)
        if out is None:
            out = tune.default_folder(f"tune-{self.name}", self._spec, goal)
        return tune.tune(self._spec, goal, Path(out), candidates, workers)


def _workers(wanted: int | None) -> int:
    require(wanted is None or wanted >= 1, f"workers must be at least 1, not {wanted}")
    return wanted or cores()
