"""From a scenario file and overrides to a resolved scenario. Only the last step needs PyTorch."""

import re
import tomllib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from cope_abm.errors import InputError, require, suggest
from cope_abm.files.text import read_text
from cope_abm.scenario.names import bundled, bundled_scripts, is_empirical, is_path
from cope_abm.scenario.parameters import anchored, plain
from cope_abm.scenario.spec import Part, Spec, validate

MOST_BYTES = 10_000_000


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
        return tomllib.loads(read_text(path, limit=MOST_BYTES))
    except tomllib.TOMLDecodeError as error:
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
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError as error:
        require(text[:1] not in ("{", "["), f"'{text}' is not valid TOML: {error}")
        return text


def overridden(data: dict[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    """A copy with dotted overrides applied, and every key checked that is not a part's own."""
    data = _copied(data)
    for key, value in overrides.items():
        _assign(data, key, plain(value, keep_enums=True))
    data = validate(data).data()
    _anchor(data, Path.cwd())
    return data


def resolved(data: dict[str, Any], overrides: Mapping[str, Any], home: Path | None = None) -> Spec:
    """Apply dotted overrides, then check every part and fill in its defaults.

    A parameter that is a path starts from `home`, the folder of the scenario file, unless it is
    overridden.
    """
    from cope_abm.scenario import catalog
    from cope_abm.scenario.measured_costs import with_fit

    data = overridden(data, overrides)
    for key, kind, part in parts(data):
        with naming(key):
            done = catalog.resolve(kind, part)
            part.update(with_fit(done) if is_empirical(done) else done)
        for name, value in part.items():
            typed = any(f"{key}.{name}.".startswith(f"{given}.") for given in overrides)
            part[name] = anchored(value, Path.cwd() if typed or home is None else home)
    return validate(data)


@contextmanager
def naming(place: object) -> Iterator[None]:
    """Put `place` before the message of an error about bad input."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from error.__cause__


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
