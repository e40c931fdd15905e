"""The keys of a scenario, their defaults and their limits."""

import math
from collections.abc import Iterator
from typing import Annotated, Any, Literal, get_args

from pydantic import BeforeValidator, Field, ValidationError

from cope_abm.errors import InputError, require, suggest
from cope_abm.scenario.table import NonNegative, Share, Table
from cope_abm.scenario.training_keys import Training

FORMAT = 1
MOST_AGENTS = 10_000
MOST_QUESTIONS = 1000
MOST_TRIALS = 100_000_000
LARGEST_NUMBER = 1e40

# The usual suites of a stress test.
DEVIATORS = (
    *("learner", "shader", "shirker", "parrot", "raw-reporter"),
    *("bandit", "ring", "pooling-ring", "sybil", "herd"),
)
LABEL_DEVIATORS = ("learner", "shirker", "spammer", "relabeller", "bayesian", "herd")


def _as_table(default: str | None) -> BeforeValidator:
    """A part is a name, or a table with `name` and parameters. In Python a class is a name."""

    def convert(value: Any) -> Any:
        table = value if isinstance(value, dict) else {"name": value}
        law = table.get("distribution", table.get("name"))
        if hasattr(law, "support") and hasattr(law, "cdf") and not isinstance(law, type):
            from cope_abm.economy.from_scipy import law_keys  # loads SciPy and PyTorch

            return law_keys(law, table)
        table = {"name": default, **table}
        if not (isinstance(table["name"], str) or callable(table["name"])):
            raise ValueError("must be a name, or a table with a `name`")
        return table

    return BeforeValidator(convert)


Part = dict[str, Any]
AnyPart = Annotated[Part, _as_table(None)]
TypesPart = Annotated[Part, _as_table("uniform")]
SignalPart = Annotated[Part, _as_table("gaussian")]
Trials = Annotated[int, Field(ge=32, le=MOST_TRIALS)]


class Policies(Table):
    bid: AnyPart = {"name": "piecewise-linear"}
    accept: AnyPart = {"name": "piecewise-linear"}
    effort: AnyPart = {"name": "network"}
    report: AnyPart = {"name": "network"}


class Population(Table):
    agent: AnyPart = {"name": "learner"}
    count: Annotated[int, Field(ge=0)] | None = None
    name: str | None = None
    types: TypesPart | None = None
    risk_aversion: NonNegative | None = None
    shared: bool | None = None
    policies: Policies | None = None


class Belief(Table):
    types: TypesPart | None = None
    signal: SignalPart | None = None


class Answers(Table):
    """How real people's answers relate to the game's observations. See `live.scale`."""

    scale: Literal["plain", "log"] = "plain"
    offset: float = 0.0
    slope: Annotated[float, Field(gt=0)] = 1.0
    raw: bool = False


class Audit(Table):
    tolerance: Share = 1e-4
    effort: Annotated[float, Field(ge=0.1, le=100)] = 1.0


class Evaluation(Table):
    trials: Trials = 50_000


class Stress(Table):
    trials: Trials = 262_144
    deviators: list[AnyPart] = [{"name": name} for name in DEVIATORS]


class Spec(Table):
    format: int = FORMAT
    description: str = ""
    seed: Annotated[int, Field(ge=0, le=10**15)] = 0
    agents: Annotated[int, Field(ge=1, le=MOST_AGENTS)] = 5
    questions: Annotated[int, Field(ge=1, le=MOST_QUESTIONS)] = 1
    mechanism: AnyPart = {"name": "cope"}
    cost: AnyPart = {"name": "quadratic"}
    types: TypesPart = {"name": "uniform"}
    signal: SignalPart = {"name": "gaussian"}
    enforced: list[Literal["bid", "participation", "effort", "report"]] = []
    risk_aversion: NonNegative = 0.0
    limited_liability: bool = False
    deposit: NonNegative = 0.0
    decline_fee: NonNegative = 0.0
    verification: Annotated[float, Field(ge=0, le=1)] = 1.0
    value: Annotated[float, Field(gt=0)] = 1.0
    belief: Belief = Belief()
    answers: Answers = Answers()
    population: list[Population] = [Population()]
    policies: Policies = Policies()
    training: Training = Training()
    audit: Audit = Audit()
    evaluation: Evaluation = Evaluation()
    stress: Stress = Stress()
    _own: Any = None  # see `provenance.pinned`

    def data(self) -> dict[str, Any]:
        """What gives this scenario again: every key but those that are left to the learners."""
        return self.settings() | {"training": self.training.data()}

    def settings(self) -> dict[str, Any]:
        """Every key, with the defaults filled in."""
        return self.model_dump(exclude_none=True)


def validate(data: dict[str, Any]) -> Spec:
    """The checked scenario, or an error that names the first bad key."""
    version = data.get("format", FORMAT)
    require(
        version == FORMAT or not isinstance(version, int),  # which the check of types names
        f"the scenario has format {version!r} and this release reads {FORMAT}: upgrade cope-abm",
    )
    for key, value in leaves(data):
        if isinstance(value, int | float):
            require(
                abs(value) <= LARGEST_NUMBER and not math.isnan(value),
                f"{key} must be a finite number of size at most {LARGEST_NUMBER:g}, not {value}",
            )
    try:
        return Spec.model_validate(data)
    except ValidationError as errors:
        error = errors.errors()[0]
    *parents, last = path = [str(step) for step in error["loc"]]
    if error["type"] == "extra_forbidden":
        raise InputError(f"unknown key '{'.'.join(path)}'. {_likely_key(data, parents, last)}")
    if isinstance(cause := error.get("ctx", {}).get("error"), InputError):
        raise InputError(f"{'.'.join(path)}: {cause}")
    message = error["msg"].replace("Input should", "must").removeprefix("Value error, ")
    message = "must be a table" if error["type"] == "model_type" else message
    raise InputError(f"{'.'.join(path)} {message}, not {error['input']!r}")


def leaves(data: Any, key: str = "") -> Iterator[tuple[str, Any]]:
    """Every plain value in nested tables and lists, under its dotted key."""
    if isinstance(data, dict | list | tuple):
        for step, value in data.items() if isinstance(data, dict) else enumerate(data):
            yield from leaves(value, f"{key}.{step}" if key else str(step))
    else:
        yield key, data


def _likely_key(data: dict[str, Any], parents: list[str], unknown: str) -> str:
    """Point to a key of that name in another table, or else to one of a like name in this one."""
    given = ".".join([*parents, unknown])
    for key, _ in [*leaves(data), *leaves(Training().unset(), "training")]:
        if key != given and unknown != "name" and key.rpartition(".")[2] == unknown:
            return f"Did you mean '{key}'?"
    return suggest(unknown, _keys_under(parents))


def _keys_under(path: list[str]) -> list[str]:
    model: Any = Spec
    for step in path:
        if step in model.model_fields:
            annotation = model.model_fields[step].annotation
            model = (get_args(annotation) or [annotation])[0]
    return list(model.model_fields)
