"""From a scenario file and overrides to a resolved scenario. Only the last step needs PyTorch."""

import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from cope_abm.errors import InputError, naming, require, suggest
from cope_abm.files.limits import MAX_NESTING, MAX_TOML_BYTES, require_at_most
from cope_abm.files.text import read_text
from cope_abm.files.toml_text import check_nesting, parse_toml
from cope_abm.scenario.names import bundled, bundled_scripts, file_of, is_empirical, is_path
from cope_abm.scenario.parameters import anchored, plain
from cope_abm.scenario.spec import DEVIATORS, LABEL_DEVIATORS, Part, Spec, validate

SHOWN = 60  # characters of a bad key or value that a message repeats


def bundled_scenarios() -> dict[str, Path]:
    return {file.stem: file for file in sorted(bundled("scenarios").glob("*.toml"))}


def locate(source: str | Path) -> Path:
    """A bundled name wins over a file of that name in the working directory."""
    known = bundled_scenarios()
    if isinstance(source, str) and source in known:
        return known[source]
    path = Path(source).expanduser()
    if not path.exists() and not path.suffix and len(path.parts) == 1:
        is_script = path.name in bundled_scripts()
        require(not is_script, f"{path} is a script: run it with `cope-abm script {path}`")
        raise InputError(
            f"no bundled scenario or file is called '{source}'. {suggest(path.name, known)}"
        )
    runner = "python" if path.exists() else "cope-abm script"
    require(path.suffix != ".py", f"{path} is a script: run it with `{runner} {path}`")
    require(not path.is_dir(), f"{path} is a folder; a run folder's scenario is its scenario.toml")
    return path


def read_toml(path: Path) -> dict[str, Any]:
    try:
        return parse_toml(read_text(path, limit=MAX_TOML_BYTES), path)
    except InputError:
        raise
    except ValueError as error:  # also a whole number of thousands of digits
        slash = "'\\'" in str(error) or "hex value" in str(error)
        hint = " Write a Windows path with / or in 'single quotes'." if slash else ""
        raise InputError(f"{path} is not valid TOML: {error}.{hint}") from None


def read_scenario(path: Path) -> dict[str, Any]:
    """The file's keys, with its paths anchored to its folder."""
    data = read_toml(path)
    require(data, f"{path} is empty. For the default scenario, name 'cope'")
    data.pop("provenance", None)
    with naming(path):
        data = validate(data).data()
    _anchor(data, path.resolve().parent)
    return data


def parse_value(text: str) -> Any:
    """A value from the command line: TOML if it parses, else the text itself."""
    if re.fullmatch(r"[+-]?\.\d+", text):  # TOML insists on the 0 of 0.5
        return float(text)
    try:
        return parse_toml(f"value = {text}", f"the value {_brief(text)}")["value"]
    except ValueError as error:
        if text[:1] not in ("{", "["):
            return text
        if isinstance(error, InputError):
            raise
        raise InputError(f"{_brief(text)} is not valid TOML: {error}") from None


def overridden(data: dict[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    """A copy with dotted overrides applied, and every key checked that is not a part's own."""
    data = _copied(data)
    for key, value in overrides.items():
        require_at_most(MAX_NESTING, key.count(".") + 1, "parts", f"the key {_brief(key)}")
        check_nesting(value, f"the value of {_brief(key)}", depth=key.count(".") + 1)
        _assign(data, key, plain(value, keep_enums=True))
    data = validate(data).data()
    _anchor(data, Path.cwd())
    return data


def check_keys(source: str | None, overrides: Mapping[str, Any]) -> None:
    """Refuse a missing file or a bad key, as far as that can be told without loading any part."""
    file = None if source is None else locate(source)
    if file and file.exists() and not file.is_file():
        return  # a pipe can be read only once
    for key, _, part in parts(
        overridden(read_scenario(file) if file else Spec().data(), overrides)
    ):
        if is_path(part["name"]):
            with naming(key):
                file_of(part["name"])


def resolved(data: dict[str, Any], overrides: Mapping[str, Any], home: Path | None = None) -> Spec:
    """Apply dotted overrides, then check every part and fill in its defaults.

    A parameter that is a path starts from `home`, the folder of the scenario file, unless it is
    overridden.
    """
    from cope_abm.scenario import catalog
    from cope_abm.scenario.measured_costs import with_fit

    data = overridden(data, overrides)
    with naming("signal"):
        _fit_suite(data["stress"], catalog.find("signal", data["signal"]["name"]))
    for key, kind, part in parts(data):
        with naming(key):
            done = catalog.resolve(kind, part)
            part.update(with_fit(done) if is_empirical(done) else done)
        for name, value in part.items():
            typed = any(f"{key}.{name}.".startswith(f"{given}.") for given in overrides)
            part[name] = anchored(value, Path.cwd() if typed or home is None else home)
    return validate(data)


def _fit_suite(stress: dict[str, Any], signal: object) -> None:
    """Where the deviators are the usual ones of the other kind of signal, take this one's."""
    on_labels = getattr(signal, "report_kind", None) == "label"
    fitting, other = (LABEL_DEVIATORS, DEVIATORS) if on_labels else (DEVIATORS, LABEL_DEVIATORS)
    if tuple(part["name"] for part in stress["deviators"]) == other:
        stress["deviators"] = [{"name": name} for name in fitting]


def parts(data: dict[str, Any]) -> Iterator[tuple[str, str, Part]]:
    """Every part of a validated scenario: its key, its kind and its table."""
    groups = [(f"population.{i}.", group) for i, group in enumerate(data["population"])]
    for prefix, table in [("", data), ("belief.", data["belief"]), *groups]:
        for key in ("mechanism", "cost", "types", "signal", "agent"):
            if key in table:
                yield prefix + key, key, table[key]
        for key, part in table.get("policies", {}).items():
            yield f"{prefix}policies.{key}", "policy", part
    for i, part in enumerate(data["stress"]["deviators"]):
        yield f"stress.deviators.{i}", "agent", part


def _anchor(data: dict[str, Any], folder: Path) -> None:
    def absolute(file: str) -> Path:
        return anchored(Path(file.replace("\\", "/")), folder)

    for _, _, part in parts(data):
        if is_path(part["name"]):
            file, _, attribute = part["name"].rpartition(":")
            part["name"] = f"{absolute(file)}:{attribute}"
        if is_empirical(part) and isinstance(part.get("file"), str) and "fit" not in part:
            part["file"] = str(absolute(part["file"]))


def _copied(value: Any) -> Any:
    """New tables and lists around the same values."""
    if isinstance(value, dict):
        return {key: _copied(item) for key, item in value.items()}
    return [_copied(item) for item in value] if isinstance(value, list) else value


def _assign(table: Any, key: str, value: Any) -> None:
    step, _, rest = key.partition(".")
    slot: int | str = step
    if isinstance(table, list):
        require(
            step.isdigit() and int(step) < len(table),
            f"'{step}' in '{key}' must be the number of an entry, from 0 to {len(table) - 1}",
        )
        slot = int(step)
    else:
        table.setdefault(step, {})
        if is_empirical(table) and step != "fit":
            table.pop("fit", None)  # a changed empirical law is fitted anew
    if not rest:
        table[slot] = value
        return
    if isinstance(table[slot], tuple):
        table[slot] = list(table[slot])
    if not isinstance(table[slot], dict | list):
        table[slot] = {"name": table[slot]}
    _assign(table[slot], rest, value)


def has_own_code(spec: Spec) -> bool:
    """Whether a part of the game is the user's."""
    found = (part["name"] for key, _, part in parts(spec.data()) if not key.startswith("stress."))
    return any(is_path(name) or not isinstance(name, str) for name in found)


def _brief(text: str) -> str:
    return f"'{text[:SHOWN]}…'" if len(text) > SHOWN else f"'{text}'"
