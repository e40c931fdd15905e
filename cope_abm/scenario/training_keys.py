"""The keys under `training`."""

from typing import Annotated, Any, Literal

from pydantic import Field

from cope_abm.scenario.table import Share, Table

# A learner's class has `settings` of these names too. They hold unless the scenario sets the key,
# so for these keys it matters whether they were set, and not only what their value is.
LEARNER_KEYS = (
    "tremble",
    "start",
    "stop_early",
    "smoothing",
    "leaps",
    "mirror",
    "samples",
    "practice",
)


class Training(Table):
    steps: Annotated[int, Field(ge=1, le=1_000_000)] = 280
    attempts: Annotated[int, Field(ge=1, le=100)] = 2
    tolerance: Share = 1e-3
    shared: bool = True
    tremble: Annotated[float, Field(ge=0, le=1)] = 0.03
    start: Literal["random", "near-truthful"] = "random"
    stop_early: bool = True
    smoothing: bool = True
    leaps: bool = True
    mirror: bool = False
    samples: Annotated[float, Field(ge=0.1, le=100)] = 1.0
    practice: Annotated[int, Field(ge=0, le=1_000_000)] = 20

    def unset(self) -> dict[str, Any]:
        """The keys that are left to the learners, with their defaults."""
        return {key: getattr(self, key) for key in LEARNER_KEYS if key not in self.model_fields_set}

    def data(self) -> dict[str, Any]:
        """All other keys."""
        return self.model_dump(exclude=set(self.unset()))
