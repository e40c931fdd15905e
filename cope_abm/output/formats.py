"""Today's stored formats: the names of the files, their version, and the JSON in them."""

import json
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from pydantic import TypeAdapter, ValidationError

from cope_abm.errors import InputError, require
from cope_abm.files.ours import write_ours

if TYPE_CHECKING:  # loading it would double the time of `list --json`
    import pandas as pd

T = TypeVar("T")

FORMAT = 1
SCENARIO = "scenario.toml"
CHECKPOINT = "checkpoint.safetensors"
CANDIDATES = "candidates.json"  # of a tuning
RESULT_FILES = {  # what each kind of work leaves in a finished folder
    "run": "summary.json",
    "audit": "audit.json",
    "evaluate": "evaluation.json",
    "stress": "stress.json",
    "sweep": "sweep.json",
    "tune": "tune.json",
    "calibrate": "calibration.json",
}


def write_json(path: Path, data: dict[str, Any]) -> None:
    write_ours(path, to_json({"format": FORMAT, "release": version("cope-abm"), **data}) + "\n")


def read_json(path: Path) -> dict[str, Any]:
    try:
        data = json.loads(path.read_bytes())
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is damaged: {error}") from None
    check_format(data.get("format") if isinstance(data, dict) else None, path)
    return data


def check_format(found: Any, path: Path) -> None:
    require(
        found == FORMAT,
        f"{path} has format {found!r} and this release reads {FORMAT}: upgrade cope-abm",
    )


def with_none(table: "pd.DataFrame") -> "pd.DataFrame":
    """The table with None in its gaps, for a result's `to_dict`."""
    return table.astype(object).where(table.notna(), None)


def to_json(data: Any) -> str:
    """Strict JSON, in which a missing number is null."""
    plain = json.loads(json.dumps(data, default=str), parse_constant=lambda _: None)
    return json.dumps(plain, indent=2, ensure_ascii=False)


def as_dataclass(kind: type[T], data: dict[str, Any], path: Path) -> T:
    """What was read from `path`, as the dataclass `kind`."""
    try:
        return TypeAdapter(kind).validate_python(data)
    except ValidationError as errors:
        error = errors.errors()[0]
    key = ".".join(map(str, error["loc"]))
    fault = f"it lacks '{key}'" if error["type"] == "missing" else f"'{key}': {error['msg']}"
    raise InputError(f"{path} is damaged: {fault}")
