"""The names under which a scenario finds the package's own parts."""

from collections.abc import Callable
from typing import Any

from cope_abm import mechanisms
from cope_abm.economy import costs, events, gaussian, labels, laws, poisson, tabulated
from cope_abm.scenario.measured_costs import empirical

BUILT_IN: dict[str, dict[str, Callable[..., Any]]] = {
    "mechanism": {
        "cope": mechanisms.Cope,
        "cope-ironed": mechanisms.CopeIroned,
        "homogeneous": mechanisms.Homogeneous,
        "cope-printed": mechanisms.CopePrinted,
        "face-value": mechanisms.FaceValue,
        "first-price": mechanisms.FirstPrice,
        "second-price": mechanisms.SecondPrice,
        "accuracy-bonus": mechanisms.AccuracyBonus,
        "contest": mechanisms.Contest,
        "relative-score": mechanisms.RelativeScore,
        "output-agreement": mechanisms.OutputAgreement,
        "cope-spot-check": mechanisms.CopeSpotCheck,
        "cope-peer": mechanisms.CopePeer,
        "peer-truth-serum": mechanisms.PeerTruthSerum,
        "correlated-agreement": mechanisms.CorrelatedAgreement,
        "gold-questions": mechanisms.GoldQuestions,
    },
    "cost": {"linear": costs.Linear, "quadratic": costs.Quadratic, "power": costs.Power},
    "types": {
        "uniform": laws.Uniform,
        "normal": laws.Normal,
        "beta": laws.Beta,
        "exponential": laws.Exponential,
        "mixture": laws.Mixture,
        "scipy": laws.Scipy,
        "histogram": tabulated.Histogram,
        "tabulated": tabulated.Tabulated,
        "empirical": empirical,
    },
    "signal": {
        "gaussian": gaussian.gaussian,
        "poisson": poisson.Poisson,
        "event": events.event,
        "labels": labels.Labels,
    },
}
