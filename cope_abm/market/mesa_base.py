"""A Mesa model that behaves alike under Mesa 3.3, which Python 3.11 gets, and under Mesa 3.5."""

import copy
import pickle
from typing import Any, Self

import mesa

from cope_abm.market.crowd import Crowd
from cope_abm.market.game import Game
from cope_abm.runtime.pickling import Pickler

OLD_MESA = mesa.__version__.startswith("3.3.")


class MesaAgent(mesa.Agent):
    """An agent whose model is freed when it is dropped."""

    def __init__(self, model: mesa.Model) -> None:
        if OLD_MESA:  # whose constructor would enter the model in a table, and keep it for good
            self.model, self.unique_id, self.pos = model, None, None
            model.register_agent(self)
        else:
            super().__init__(model)


class MesaBase(mesa.Model):
    """All that a bidder needs of its `Market`. It can be copied and pickled."""

    game: Game
    crowd: Crowd
    datacollector: mesa.DataCollector
    steps: int
    _last_id = 0

    def register_agent(self, agent: mesa.Agent) -> None:
        """The model numbers its agents, so that a copy of it goes on from the same number."""
        super().register_agent(agent)
        agent.unique_id = self._last_id = self._last_id + 1

    def collect(self) -> None:
        """Record the step that was just played."""
        # Mesa 3.3's batch_run counts the model's rows from 0 and the agents' rows by `steps`,
        # so it would join the model's data of one step to the agents' data of another.
        self.steps -= OLD_MESA
        try:
            self.datacollector.collect(self)
        finally:
            self.steps += OLD_MESA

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
