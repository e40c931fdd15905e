"""All that differs in the folders of earlier releases. No other module knows them.

All wrote format 1, as this release does. A folder's age is told by what it lacks.
"""

import copyreg
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cope_abm.audit.verdict.summary import AuditSummary
from cope_abm.files.ours import is_recorded
from cope_abm.learning.scales import planned_work
from cope_abm.learning.schedule import attempt_length
from cope_abm.learning.settings import Settings
from cope_abm.learning.strategy import PolicyBidder
from cope_abm.market import Bidder, Market
from cope_abm.mechanisms.base import Mechanism
from cope_abm.output.formats import CANDIDATES, CHECKPOINT, RESULT_FILES, SCENARIO, read_json
from cope_abm.runtime.generators import is_generator
from cope_abm.scenario import catalog
from cope_abm.scenario.assembly import is_fixed
from cope_abm.scenario.fingerprint import Reader, pickled_state
from cope_abm.scenario.loading import has_own_code, read_toml
from cope_abm.scenario.spec import Spec, validate
from cope_abm.scenario.training_keys import Training

FORMER_DEFAULTS = {"mirror": True}  # under `training`, in release 0.2.0
NEWER_SETTINGS = (  # of a learner, since release 0.2.0
    *("wide_report_width", "wide_report_steps", "exact_report_width"),
    *("practice", "label_reports", "label_rate"),
)
NEWER_STATE = ("mean_step", "clock.")  # in the names of a checkpoint's tensors, since 0.1.0
MISJUDGING = ("0.1.0", "0.2.0", "0.3.0")  # the releases that `was_misjudged` speaks of


# Folders.


def lacks_checksums(folder: Path) -> bool:
    """Whether it holds work of release 0.3.0 or earlier, which recorded none."""
    work = (folder / name for name in (CHECKPOINT, CANDIDATES, *RESULT_FILES.values()))
    return not is_recorded(folder / SCENARIO) and any(file.exists() for file in work)


# Scenarios.


def continued(folder: Path, spec: Spec) -> Spec:
    """`spec` as it goes on in `folder`, if an earlier release began the work there.

    Release 0.2.0 set every `training` key that the user did not, and recorded no `defaults`. Such
    keys stay as they were run, so the same command resumes, and the folder's record stays true.
    """
    stored = read_toml(folder / SCENARIO) if (folder / SCENARIO).is_file() else {}
    if not stored or "defaults" in stored.pop("provenance", {}):
        return spec
    begun = validate(stored).training.data()
    kept = {
        key: begun[key]
        for key, default in spec.training.unset().items()
        if begun.get(key) == FORMER_DEFAULTS.get(key, default)
    }
    return spec.model_copy(update={"training": Training(**spec.training.data(), **kept)})


def former_defaults(given: Spec, used: Spec) -> tuple[str, ...]:
    """A warning for each key that `continued` has kept at another value than today's default."""
    return tuple(
        f"An earlier release began this work with training.{key} = {str(value).lower()}, and it "
        "goes on so. Another --out starts anew with today's default."
        for key, value in used.training
        if value != getattr(given.training, key)
    )


def objects_as_recorded(
    provenance: Mapping[str, Any], today: dict[str, str], former: dict[str, str]
) -> dict[str, str]:
    """The digests of the user's objects that compare with those in a folder's `provenance`.

    Release 0.1.0 kept none. Release 0.2.0 kept the `former` ones, which `FormerReader` gives.
    """
    if "objects" not in provenance:
        return {}
    return today if "behaviour" in provenance else former


class FormerReader(Reader):
    """Gives the fingerprints that release 0.2.0 recorded for the same code."""

    def contents(self, thing: Any) -> list[Any]:
        if isinstance(thing, Settings):
            released = replace(thing, mirror=not thing.mirror)  # its default was the other one
            for name in NEWER_SETTINGS:
                if getattr(thing, name) == getattr(Settings, name):
                    del vars(released)[name]
            return pickled_state(released)
        if isinstance(thing, np.random.RandomState):
            return []
        if is_generator(thing) or type(thing) in copyreg.dispatch_table:
            return pickled_state(thing)
        return super().contents(thing)

    def members(self, owner: Any) -> list[tuple[str, Any]]:
        """That release wrote into a mechanism's class the shortcuts that it must not inherit."""
        found = dict(super().members(owner))
        if isinstance(owner, type) and issubclass(owner, Mechanism):
            if "contracts" in found:
                found.setdefault("offers", Mechanism.offers)
            if "payment" in found or "payments" in found:
                found.setdefault("expected_payment", Mechanism.expected_payment)
        return sorted(found.items())


# Checkpoints.


def upgraded_header(header: dict[str, Any], market: Market) -> dict[str, Any]:
    """In release 0.1.0 every attempt at training took all its steps, so none recorded its end."""
    if "ends" in header:
        return header
    length = attempt_length(market, market.groups[0].training["steps"])
    return header | {"ends": list(range(length, header["step"] + 1, length)) if length else []}


def upgraded_state(leader: Bidder, state: dict[str, Tensor]) -> dict[str, Tensor]:
    """A learner's stored `state` with all that it has today. The `leader` is still untrained.

    Learners of release 0.1.0 took their units from the planner, and stored neither those nor a
    schedule. They had no critic, and go on without one: it is taken from the `leader`.
    """
    if not isinstance(leader, PolicyBidder):
        return state
    if not leader.payoff.evaluator.needs_others and not any("critic." in key for key in state):
        leader.stages.pop("critic", None)
    if any(key.endswith("scales.units") for key in state):
        return state
    added = {}
    for key, untrained in leader.state().items():
        if key.endswith("scales.units"):
            added[key] = planned_work(leader.game)
        elif key.endswith("scales.mirrored"):
            added[key] = torch.tensor(False)
        elif any(name in key for name in NEWER_STATE):
            added[key] = untrained
    return added | state


# Results.


def upgraded_summary(summary: dict[str, Any]) -> dict[str, Any]:
    """A run of release 0.1.0 always began at random, and named no finding."""
    audit = summary.get("truthful_play")
    finding = "truthful" if summary.get("truthful") else "undecided"
    if isinstance(audit, dict) and audit.get("verdict") == "manipulable":
        finding = "no-equilibrium"
    return {"start": "random", "finding": finding} | summary


def lacks_stability(audit: AuditSummary) -> bool:
    """Whether it is of a release that named no evaluator, and did not test stability either."""
    return not audit.evaluator


def was_misjudged(stored: dict[str, Any], spec: Spec, task: str) -> bool:
    """Whether the `stored` result is of a kind that its release could get wrong.

    Up to 0.3.0, `evaluate` took a crowd of fixed rules for a truthful one. The audit cleared
    batches that it could not cover, and let an enforced cost raise its tolerance.
    """
    if stored.get("release", MISJUDGING[0]) not in MISJUDGING:
        return False
    if task == "evaluate":
        kinds: list[Any] = [catalog.find("agent", one.agent["name"]) for one in spec.population]
        return all(map(is_fixed, kinds))
    cleared = stored.get("truthful_play", stored).get("verdict") == "no-gain-found"
    return cleared and (spec.questions > 1 or bool(spec.enforced))


def reusable_candidates(stored: dict[str, Any], spec: Spec) -> list[dict[str, Any]]:
    """Those in a tuning's file that need not be judged again.

    Release 0.2.0 did not ask if learned play is stable, and computed play is that of `evaluate`.
    """
    wrong = was_misjudged(stored, spec, "evaluate")
    tried = stored["candidates"]
    return [one for one in tried if (not wrong if one["play"] == "computed" else "stable" in one)]


def is_set_aside(cell: Path) -> bool:
    """Whether `review_old_cells` has put the number of a release after its name."""
    return cell.name.endswith(tuple(f".{release}" for release in MISJUDGING))


def review_old_cells(cells: Mapping[Path, Spec], task: str) -> tuple[str, ...]:
    """Set aside a sweep's finished `cells` that cannot be trusted, and warn of old ones that stay.

    In release 0.1.0 the search for best responses could fail on a user's own parts, and an edit
    of a class went unnoticed. Release 0.2.0 did not check its verdicts in the plain market.
    """
    kept = redone = unchecked = mended = 0
    for folder, spec in cells.items():
        result = folder / RESULT_FILES[task]
        if not result.exists():
            continue
        stored = read_json(result)
        if was_misjudged(stored, spec, task):
            folder.rename(folder.with_name(f"{folder.name}.{stored.get('release', '0.1.0')}"))
            mended += 1
        elif "release" in stored:
            audit = stored.get("truthful_play", stored)
            if task != "evaluate" and "evaluator" not in audit:
                unchecked += 1
        elif has_own_code(spec):
            folder.rename(folder.with_name(f"{folder.name}.0.1.0"))
            redone += 1
        else:
            kept += 1
    notes = {
        f"Cells reused from release 0.1.0: {kept}. Its search for deviations was less thorough, "
        "so a cell may miss a gain that today's finds. Another --out computes them anew.": kept,
        f"Cells of release 0.1.0 computed anew: {redone}. That release could misjudge parts of "
        "your own. Its results stay in the folders whose names end in .0.1.0.": redone,
        f"Cells reused from release 0.2.0: {unchecked}. Its audit could miss a gain under a rule "
        "of your own or under risk aversion, and did not test stability. Another --out computes "
        "them anew.": unchecked,
        f"Cells of an earlier release computed anew: {mended}. It could misjudge batches, enforced "
        "decisions and crowds of fixed rules. Its results stay in the folders whose names end in "
        "its number.": mended,
    }
    return tuple(note for note, count in notes.items() if count)
