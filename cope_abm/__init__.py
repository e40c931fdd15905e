"""A wind tunnel for incentive mechanisms.

The names in `__all__` are the public API. They load on first use, so that the command line
starts without PyTorch.
"""

import gc
from importlib import import_module
from typing import TYPE_CHECKING, Any

from cope_abm.errors import InputError

if TYPE_CHECKING:
    from cope_abm.api.live_rounds import calibrate
    from cope_abm.api.scenario import Scenario
    from cope_abm.api.study import Study
    from cope_abm.cli.script import script
    from cope_abm.economy import Cost, Economy, Signal, TypeLaw
    from cope_abm.experiments.evaluation.best_responder import BestResponder
    from cope_abm.experiments.runs.compare import compare
    from cope_abm.experiments.runs.stored import Run, load_run
    from cope_abm.learning.bandit import BanditLearner
    from cope_abm.learning.learner import GradientLearner
    from cope_abm.market import Bidder, Group, Market, Policy
    from cope_abm.mechanisms import Contracts, Cope, Mechanism

__all__ = [
    "BanditLearner",
    "BestResponder",
    "Bidder",
    "Contracts",
    "Cope",
    "Cost",
    "Economy",
    "GradientLearner",
    "Group",
    "InputError",
    "Market",
    "Mechanism",
    "Policy",
    "Run",
    "Scenario",
    "Signal",
    "Study",
    "TypeLaw",
    "calibrate",
    "compare",
    "load_run",
    "script",
]

_HOMES = {
    "experiments.evaluation.best_responder": ["BestResponder"],
    "cli.script": ["script"],
    "economy": ["Cost", "Economy", "Signal", "TypeLaw"],
    "api.live_rounds": ["calibrate"],
    "api.scenario": ["Scenario"],
    "experiments.runs.compare": ["compare"],
    "experiments.runs.stored": ["Run", "load_run"],
    "api.study": ["Study"],
    "learning.bandit": ["BanditLearner"],
    "learning.learner": ["GradientLearner"],
    "market": ["Bidder", "Group", "Market", "Policy"],
    "mechanisms": ["Contracts", "Cope", "Mechanism"],
}


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(_load(f"{__name__}.{home}"), name)
    raise AttributeError(f"module '{__name__}' has no attribute '{name}'")


def _load(module: str) -> Any:
    """Import without the garbage collector, which would scan PyTorch's objects again and again."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        # Mesa's logger searches all loaded modules once for each frame of the stack. Loading it
        # first, while both are few, saves most of a second.
        import_module("mesa")
        return import_module(module)
    except AttributeError as error:  # Python would drop it, and say that our name does not exist
        raise ImportError(f"importing {module} failed with AttributeError: {error}") from error
    finally:
        if collecting:
            gc.enable()


def __dir__() -> list[str]:
    return __all__
