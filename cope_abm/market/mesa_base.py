"""A Mesa model that behaves alike under Mesa 3.3, which Python 3.11 gets, and under Mesa 3.5."""

import copy
import pickle
from typing import Any, Self

import mesa

from cope_abm.runtime.pickling import Pickler


class MesaBase(mesa.Model):
    """Survives an interrupted step, can be copied and pickled, and is freed when it is dropped."""

    datacollector: mesa.DataCollector
    steps: int
    _last_id = 0

    def register_agent(self, agent: mesa.Agent) -> None:
        super().register_agent(agent)
        # Mesa 3.3 numbers agents from a table that would keep every model alive, and that a
        # copy of the model is not in. So the model numbers them itself.
        getattr(mesa.Agent, "_ids", {}).pop(self, None)
        agent.unique_id = self._last_id = self._last_id + 1

    def collect(self) -> None:
        """Record the step that was just played."""
        # Mesa 3.3's batch_run counts the model's rows from 0 and the agents' rows by `steps`,
        # so it would join the model's data of one step to the agents' data of another.
        lag = not hasattr(self.datacollector, "_collection_steps")
        self.steps -= lag
        try:
            self.datacollector.collect(self)
        finally:
            self.steps += lag

    def _advance_time(self, until: float) -> None:
        """Mesa 3.5 schedules a step when the last one ends, so after an exception we must."""
        try:
            super()._advance_time(until)
        except BaseException:
            if self._default_schedule.is_active:
                self._default_schedule.stop()
                self._default_schedule.schedule = mesa.time.Schedule(interval=1.0)
                self._default_schedule.start()
            raise

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        twin = memo[id(self)] = object.__new__(type(self))
        twin.__dict__ = copy.deepcopy(self.__dict__, memo)
        return twin

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle with the code of any part that another process could not import."""
        return pickle.loads, (_ModelPickler.dumps(self),)


class _ModelPickler(Pickler):
    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, MesaBase):
            return object.__new__, (type(value),), vars(value)
        return super().reducer_override(value)
