"""What a folder records of its scenario, and whether another scenario is the same one."""

import hashlib
import platform
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

from cope_abm.scenario import catalog
from cope_abm.scenario.fingerprint import fingerprint, imports_users_modules
from cope_abm.scenario.loading import parts, read_toml
from cope_abm.scenario.names import file_of, is_empirical, is_path
from cope_abm.scenario.parameters import plain
from cope_abm.scenario.spec import Spec, leaves, validate
from cope_abm.scenario.training_keys import Training

SCENARIO = "scenario.toml"
PACKAGES = ("cope-abm", "mesa", "numpy", "scipy", "torch", "tensorboard")
IRRELEVANT = ("description", "stress")  # to every kind of work that can be resumed
FORMER_DEFAULTS = {"mirror": True}  # under `training`, in release 0.2.0


def record(spec: Spec) -> dict[str, Any]:
    """The scenario as plain data, with package versions and digests of what is the user's own.

    `code` has a digest of each file that a part is named by. `objects` has one of each class
    that is more than such a file, and of each file that a parameter names. `defaults` has the
    `training` keys that were not set, whose values held for learners without their own.
    """
    data, own = spec.data(), spec._own or _own(spec)
    for key, _, part in parts(data):
        part["name"] = own["names"][key]
    digests = {"code": own["code"], "objects": own["objects"]}
    provenance = {"versions": _versions(), **digests, "defaults": spec.training.unset()}
    return plain({**data, "provenance": provenance})


def pinned(spec: Spec) -> Spec:
    """A copy whose record is fixed now, for a worker that sees the user's code only as a copy."""
    copy = spec.model_copy()
    copy._own = _own(spec)
    return copy


def has_own_code(spec: Spec) -> bool:
    """Whether a part of the game is the user's."""
    found = (part["name"] for key, _, part in parts(spec.data()) if not key.startswith("stress."))
    return any(is_path(name) or not isinstance(name, str) for name in found)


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


def differences(folder: Path, spec: Spec) -> list[str]:
    """How `spec` differs from the scenario that `folder` holds.

    A key that the folder's release did not have counts as being at today's default.
    """
    stored, wanted = read_toml(folder / SCENARIO), record(spec)
    if "objects" not in stored.get("provenance", {}):  # release 0.1.0 kept no such digests
        del wanted["provenance"]["objects"]
    usual = dict(leaves(_defaults_in_force(spec), "training"))
    old, new = usual | _comparable(stored), usual | _comparable(wanted)
    for key, kind, part in parts(spec.data()):
        if f"{key}.name" in old:
            defaults = plain(catalog.defaults(kind, part))
            old = {leaf: value for leaf, value in leaves(defaults, key) if leaf in new} | old
    return [
        f"{key} was {old.get(key, 'unset')} and is now {new.get(key, 'unset')}"
        for key in {**new, **old}
        if old.get(key) != new.get(key)
    ]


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
            part["fitted data"] = _digest(repr(part.pop("fit")).encode())
    return {
        key: f"a file with content {objects[key]}" if key in objects else value
        for key, value in leaves(data)
        if key.partition(".")[0] not in IRRELEVANT
    }


def _own(spec: Spec) -> dict[str, dict[str, str]]:
    names, code, objects = {}, {}, {}
    for key, kind, part in parts(spec.data()):
        name = part["name"]
        names[key] = catalog.name_of(name)
        if is_path(name):
            code[key] = _digest(file_of(name).read_bytes())
            if imports_users_modules(file_of(name)):
                objects[key] = fingerprint(catalog.find(kind, name))
        elif not isinstance(name, str):
            objects[key] = fingerprint(name)
        for leaf, value in leaves(part, key):
            if isinstance(value, Path) and value.is_file():
                objects[leaf] = _digest(value.read_bytes())
    return {"names": names, "code": code, "objects": objects}


@cache
def _versions() -> dict[str, str]:
    return {"python": platform.python_version(), **{name: version(name) for name in PACKAGES}}


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]
