"""A wind tunnel for incentive mechanisms.

The names in `__all__` are the public API. They load on first use, so that the command line
starts without PyTorch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from cope_abm.errors import InputError

if TYPE_CHECKING:
    from cope_abm.api.live_rounds import calibrate
    from cope_abm.api.scenario import Scenario
    from cope_abm.api.study import Study
    from cope_abm.cli.script import script
    from cope_abm.economy import Cost, Economy, Labels, Signal, TypeLaw
    from cope_abm.experiments.evaluation.best_responder import BestResponder
    from cope_abm.experiments.runs.compare import compare
    from cope_abm.experiments.runs.stored import Run, load_run
    from cope_abm.learning.bandit import BanditLearner
    from cope_abm.learning.learner import GradientLearner
    from cope_abm.learning.payoff_evaluator import PayoffEvaluator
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
    "Labels",
    "Market",
    "Mechanism",
    "PayoffEvaluator",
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
    "api.live_rounds": ["calibrate"],
    "api.scenario": ["Scenario"],
    "api.study": ["Study"],
    "cli.script": ["script"],
    "economy": ["Cost", "Economy", "Labels", "Signal", "TypeLaw"],
    "experiments.evaluation.best_responder": ["BestResponder"],
    "experiments.runs.compare": ["compare"],
    "experiments.runs.stored": ["Run", "load_run"],
    "learning.bandit": ["BanditLearner"],
    "learning.learner": ["GradientLearner"],
    "learning.payoff_evaluator": ["PayoffEvaluator"],
    "market": ["Bidder", "Group", "Market", "Policy"],
    "mechanisms.base": ["Contracts", "Mechanism"],
    "mechanisms.cope": ["Cope"],
}


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            try:
                return getattr(import_module(f"{__name__}.{home}"), name)
            except AttributeError as error:  # Python would say that our name does not exist
                raise ImportError(f"importing {name} failed: {error}") from error
    raise AttributeError(f"module '{__name__}' has no attribute '{name}'")


def __dir__() -> list[str]:
    return __all__
