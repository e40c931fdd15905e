"""The keys under `training`."""

from typing import Annotated

from pydantic import Field

from cope_abm.scenario.table import Share, Table


class Training(Table):
    steps: Annotated[int, Field(ge=1, le=1_000_000)] = 280
    attempts: Annotated[int, Field(ge=1, le=100)] = 2
    tolerance: Share = 1e-3
    shared: bool = True
