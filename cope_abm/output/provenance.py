"""What a folder records of its scenario, and whether another scenario is the same one."""

import platform
from dataclasses import dataclass
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

from cope_abm.output.formats import SCENARIO
from cope_abm.scenario import catalog
from cope_abm.scenario.behaviour import behaviour_of, changed_quantities
from cope_abm.scenario.fingerprint import digest, fingerprint, imported_files
from cope_abm.scenario.loading import parts, read_toml
from cope_abm.scenario.names import file_of, is_empirical, is_path
from cope_abm.scenario.parameters import plain
from cope_abm.scenario.spec import Spec, leaves, validate
from cope_abm.scenario.training_keys import Training

PACKAGES = ("cope-abm", "mesa", "numpy", "scipy", "torch", "tensorboard")
IRRELEVANT = ("description", "stress")  # to every kind of work that can be resumed


@dataclass(frozen=True)
class OwnCode:
    """What tells one state of the user's code from another."""

    names: dict[str, str]
    code: dict[str, str]
    """A digest of each file that a part is named by."""
    objects: dict[str, str]
    """One of each class that is more than such a file, and of each file that a parameter names."""
    behaviour: dict[str, float]
    """What the parts do together on a few trial markets."""


def record(spec: Spec) -> dict[str, Any]:
    """The scenario as plain data, with package versions and digests of what is the user's own.

    `defaults` has the `training` keys that were not set, whose values held for learners without
    their own.
    """
    data, own = spec.data(), _own_code(spec)
    for key, _, part in parts(data):
        part["name"] = own.names[key]
    digests = {"code": own.code, "objects": own.objects, "trial": own.behaviour}
    provenance = {"versions": _versions(), **digests, "defaults": spec.training.unset()}
    return plain({**data, "provenance": provenance})


def pinned(spec: Spec, behaviour: dict[str, float] | None = None) -> Spec:
    """A copy whose record of the user's code is fixed now.

    That spares later checks the work, and serves a worker, which sees the code only as a copy.
    The trial markets are played here, unless their `behaviour` is given.
    """
    copy = spec.model_copy()
    copy._own = _own_code(spec, behaviour)
    return copy


def differences(folder: Path, spec: Spec) -> list[str]:
    """How `spec` differs from the scenario that `folder` holds.

    A key that the folder's release did not have counts as being at today's default.
    """
    spec = pinned(spec)
    stored, wanted, own = read_toml(folder / SCENARIO), record(spec), _own_code(spec)
    provenance = stored.get("provenance", {})
    usual = dict(leaves(_defaults_in_force(spec), "training"))
    old, new = usual | _comparable(stored), usual | _comparable(wanted)
    for key, kind, part in parts(spec.data()):
        if f"{key}.name" in old:
            defaults = plain(catalog.defaults(kind, part))
            old = {leaf: value for leaf, value in leaves(defaults, key) if leaf in new} | old
    changes = [
        f"{key} was {old.get(key, 'unset')} and is now {new.get(key, 'unset')}"
        for key in {**new, **old}
        if old.get(key) != new.get(key)
    ]
    return changes or _changed_behaviour(provenance, own.behaviour)


def _changed_behaviour(provenance: dict[str, Any], now: dict[str, float]) -> list[str]:
    """Another release may play the trial markets otherwise, so only this one's record counts."""
    if provenance.get("versions", {}).get("cope-abm") != _versions()["cope-abm"]:
        return []
    changed = changed_quantities(provenance.get("trial", {}), now)
    return [f"your own code now gives other {changed[0]} on trial markets"] if changed else []


def _defaults_in_force(spec: Spec) -> dict[str, Any]:
    """The learners' keys for which no learner has its own value, so that unset means default."""
    kinds = (catalog.find("agent", group.agent["name"]) for group in spec.population)
    own = [getattr(kind, "settings", None) for kind in kinds]
    return {
        key: default
        for key, default in Training().unset().items()
        if all(getattr(settings, key, default) == default for settings in own)
    }


def _comparable(data: dict[str, Any]) -> dict[str, Any]:
    """Every value under its dotted key. A file may move; what it holds must not change."""
    provenance = data.pop("provenance", {})
    code, objects = provenance.get("code", {}), provenance.get("objects", {})
    data = validate(data).data()
    for key, _, part in parts(data):
        if digests := [table[key] for table in (code, objects) if key in table]:
            part["name"] = f"{catalog.short_name(part)} with code {'-'.join(digests)}"
        if is_empirical(part) and "fit" in part:
            part.pop("file", None)
            part["fitted data"] = digest(repr(part.pop("fit")).encode())
    return {
        key: f"a file with content {objects[key]}" if key in objects else value
        for key, value in leaves(data)
        if key.partition(".")[0] not in IRRELEVANT
    }


def _own_code(spec: Spec, behaviour: dict[str, float] | None = None) -> OwnCode:
    if spec._own is not None:
        return spec._own
    names, code, objects = {}, {}, {}
    for key, kind, part in parts(spec.data()):
        name = part["name"]
        names[key] = catalog.name_of(name)
        if is_path(name):
            code[key] = digest(file_of(name).read_bytes())
        if not isinstance(name, str) or (is_path(name) and imported_files([str(file_of(name))])):
            objects[key] = fingerprint(catalog.find(kind, name) if is_path(name) else name)
        for leaf, value in leaves(part, key):
            if isinstance(value, Path) and value.is_file():
                objects[leaf] = digest(value.read_bytes())
    behaviour = behaviour_of(spec) if behaviour is None else behaviour
    return OwnCode(names, code, objects, behaviour)


@cache
def _versions() -> dict[str, str]:
    return {"python": platform.python_version(), **{name: version(name) for name in PACKAGES}}
