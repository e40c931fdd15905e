"""Opening the folders of earlier releases. No other module knows how they differ.

All wrote format 1, as this release does. A folder's age is told by what it lacks.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from cope_abm.files.ours import is_recorded
from cope_abm.learning.scales import planned_work
from cope_abm.learning.schedule import attempt_length
from cope_abm.learning.strategy import PolicyBidder
from cope_abm.market import Bidder, Market
from cope_abm.output.formats import CANDIDATES, CHECKPOINT, RESULT_FILES, SCENARIO, read_json
from cope_abm.scenario import catalog
from cope_abm.scenario.assembly import is_fixed
from cope_abm.scenario.loading import has_own_code, read_toml
from cope_abm.scenario.spec import Spec
from cope_abm.scenario.training_keys import Training

EARLIER = ("0.1.0", "0.2.0", "0.3.0")  # the first of them did not record its number
NEWER_STATE = ("mean_step", "clock.")  # in the names of a checkpoint's tensors, since 0.1.0


def lacks_checksums(folder: Path) -> bool:
    """Whether it holds work of release 0.3.0 or earlier, which recorded none."""
    work = (folder / name for name in (CHECKPOINT, CANDIDATES, *RESULT_FILES.values()))
    return not is_recorded(folder / SCENARIO) and any(file.exists() for file in work)


def continued(folder: Path, spec: Spec) -> Spec:
    """`spec` as it goes on in `folder`: mirrored, if release 0.2.0 began the work by that default.

    That release recorded every `training` key as if it had been set, and so no `defaults`.
    """
    stored = read_toml(folder / SCENARIO) if (folder / SCENARIO).is_file() else {}
    mirrored = stored.get("training", {}).get("mirror") and "mirror" in spec.training.unset()
    if not mirrored or "defaults" in stored.get("provenance", {}):
        return spec
    return spec.model_copy(update={"training": Training(**spec.training.data(), mirror=True)})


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


def upgraded_summary(summary: dict[str, Any]) -> dict[str, Any]:
    """A run of release 0.1.0 always began at random, and named no finding."""
    audit = summary.get("truthful_play")
    finding = "truthful" if summary.get("truthful") else "undecided"
    if isinstance(audit, dict) and audit.get("verdict") == "manipulable":
        finding = "no-equilibrium"
    return {"start": "random", "finding": finding} | summary


def is_doubtful(stored: dict[str, Any], spec: Spec, task: str) -> bool:
    """Whether the `stored` result is of a kind that its release could get wrong.

    Release 0.1.0 could misjudge a user's own parts. Up to 0.3.0, `evaluate` took a crowd of fixed
    rules for a truthful one, and the audit cleared batches that it could not cover and let an
    enforced cost raise its tolerance.
    """
    if stored.get("release", EARLIER[0]) not in EARLIER:
        return False
    if "release" not in stored and has_own_code(spec):
        return True
    if task == "evaluate":
        kinds: list[Any] = [catalog.find("agent", one.agent["name"]) for one in spec.population]
        return all(map(is_fixed, kinds))
    cleared = stored.get("truthful_play", stored).get("verdict") == "no-gain-found"
    return cleared and (spec.questions > 1 or bool(spec.enforced))


def has_weaker_audit(stored: dict[str, Any]) -> bool:
    """Up to 0.2.0, an audit was not checked in the market, and did not test stability."""
    audit = stored.get("truthful_play", stored)
    return "verdict" in audit and "evaluator" not in audit


def reusable_candidates(stored: dict[str, Any], spec: Spec) -> list[dict[str, Any]]:
    """Those in a tuning's file that need not be judged again.

    Release 0.2.0 did not ask if learned play is stable, and computed play is that of `evaluate`.
    """
    wrong = is_doubtful(stored, spec, "evaluate")
    tried = stored["candidates"]
    return [one for one in tried if (not wrong if one["play"] == "computed" else "stable" in one)]


def review_cells(cells: Mapping[Path, Spec], task: str) -> tuple[str, ...]:
    """Set aside a sweep's finished `cells` that are doubtful, and warn of old ones that stay."""
    redone = weaker = 0
    for folder, spec in cells.items():
        stored = read_json(file) if (file := folder / RESULT_FILES[task]).exists() else {}
        if stored and is_doubtful(stored, spec, task):
            folder.rename(f"{folder}.{stored.get('release', EARLIER[0])}")
            redone += 1
        else:
            weaker += has_weaker_audit(stored)
    notes = {
        f"Cells of an earlier release computed anew: {redone}. It could misjudge them. Its results "
        "stay in the folders whose names end in its number.": redone,
        f"Cells reused from an earlier release: {weaker}. Its audit could miss a gain that today's "
        "finds, and did not test stability. Another --out computes them anew.": weaker,
    }
    return tuple(note for note, count in notes.items() if count)


def is_set_aside(cell: Path) -> bool:
    return cell.name.endswith(tuple(f".{release}" for release in EARLIER))
