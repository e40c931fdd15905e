"""A bias of the report, as an offset and a slope, for each contract.

A contract can tell the agent about its rivals, and so about the report that pays best. A table of
reports serves a whole cluster of contracts, and cannot follow that. In a batch, the table has
the best report for one question among honest ones, which may be too much for all of them together.
So each contract also gets

    report = base + (α + β·z)·(posterior sd), or the same in log-odds for a probability,

where the base is the honest report or the table's, and z is the observation in its own standard
deviations. α and β take one Newton step, from first and second differences of the payment that are
regressed on the contract.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from cope_abm.audit.responders.design_points import DesignPoints
from cope_abm.audit.responders.effort_grid import EffortGrid
from cope_abm.audit.responders.local_regression import LocalFit, fit_locally
from cope_abm.audit.sampling.nodes import Nodes
from cope_abm.market import Game
from cope_abm.market.posterior_nodes import Reporter

STEP = 0.3  # of the posterior standard deviation, in the differences
LONGEST = 3.0  # the same, for the Newton step
MOVES = ((0, 0), (STEP, 0), (0, STEP), (-STEP, 0), (0, -STEP))  # of α and β
EVERY = 3  # α and β are found at every third effort of the grid, and interpolated between

Rule = Callable[[Tensor, Tensor], Reporter]
"""Rows of features and their nearest design points -> the reporter for those contracts."""


@dataclass(frozen=True)
class ReportBias:
    """A `Rule`. Both fits give [n, efforts·2], for α and β at each of the `efforts`."""

    game: Game
    efforts: Tensor
    base: Rule
    slopes: LocalFit
    curvatures: LocalFit

    def __call__(self, described: Tensor, point: Tensor) -> Reporter:
        base, (steps, _) = self.base(described, point), self.newton_steps(described, point)

        def report(effort: Tensor, seen: Tensor) -> Tensor:
            above = torch.bucketize(effort.contiguous(), self.efforts[1:-1]) + 1
            low, high = self.efforts[above - 1], self.efforts[above]
            share, rows = ((effort - low) / (high - low)).clamp(0, 1), torch.arange(len(steps))
            ends = steps[rows[:, None], above - 1], steps[rows[:, None], above]
            alpha, beta = torch.lerp(*ends, share[..., None]).unbind(-1)
            return _biased(self.game, base, alpha, beta)(effort, seen)

        return report

    def newton_steps(self, described: Tensor, point: Tensor) -> tuple[Tensor, Tensor]:
        """The steps [n, efforts, 2], and the most [n] that they promise at any effort."""
        slope, curvature = (
            fit(described, point).view(len(described), -1, 2)
            for fit in (self.slopes, self.curvatures)
        )
        steps = (slope / curvature.maximum(slope.abs() / LONGEST)).nan_to_num(0.0)
        return steps, (slope * steps / 2).sum(-1).amax(-1)


def best_report_bias(
    design: DesignPoints, effort_grid: EffortGrid, nodes: Nodes, base: Rule, negligible: Tensor
) -> ReportBias | None:
    """The rule `base` with a bias for each contract, or None if none adds `negligible` [P]."""
    payoff, game = nodes.payoff, nodes.payoff.game
    # Not from the effort 0: nothing is seen there, so β would be mere rounding.
    efforts, parts = effort_grid.efforts[1::EVERY].clone(), []
    for part in nodes.parts():
        (contracts, others), theirs = design.at(part), nodes[part]
        reporter, columns = base(*design.described(part)), []
        for one in efforts:
            effort = one.expand_as(contracts.effort)
            seen, weights = theirs.observe(effort)
            posterior = theirs.posterior(effort, seen, others)
            paid = [
                payoff.payments(
                    payoff.with_rule(posterior, effort, rule), contracts, rule(effort, seen)
                )
                for rule in (_biased(game, reporter, *move) for move in MOVES)
            ]
            given = torch.cat([payoff.certainty_equivalent(*one) for one in paid], -1)
            columns.append(payoff.certainty_equivalent(given, weights))
        parts.append(torch.stack(columns, 1))
    earned = design.pooled(payoff, torch.cat(parts)[None])  # [P, efforts, moves]
    centre, up, down = earned.split([1, 2, 2], -1)
    slopes, curvatures = (up - down) / (2 * STEP), (2 * centre - up - down) / STEP**2
    fits = (fit_locally(design, values.flatten(1)) for values in (slopes, curvatures))
    bias = ReportBias(game, efforts, base, *fits)
    _, promised = bias.newton_steps(design.features, torch.arange(len(design)))
    return bias if (promised > negligible).any() else None


def _biased(game: Game, base: Reporter, alpha: Tensor | float, beta: Tensor | float) -> Reporter:
    def report(effort: Tensor, seen: Tensor) -> Tensor:
        signal = game.economy.signal
        score = (seen - signal.mean) / signal.observation_sd(game.at_least_some(effort))
        space = signal.report_space
        return space.moved(base(effort, seen), (alpha + beta * score) * space.width(effort))

    return report
