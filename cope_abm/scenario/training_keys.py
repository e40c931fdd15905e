"""The keys under `training`."""

from typing import Annotated, Literal

from pydantic import Field

from cope_abm.scenario.table import Share, Table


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
    mirror: bool = True
    samples: Annotated[float, Field(ge=0.1, le=100)] = 1.0
