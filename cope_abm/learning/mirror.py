"""Whether a game looks the same when every number is reflected about the prior mean.

Where agents are scored against each other, a common offset of the reports can feed on itself, or
drift freely. Learners that treat both sides of the prior mean alike never start one. That is a
choice among equilibria. It hides that weakness, so it is made only if `training.mirror` is true.
"""

import torch

from cope_abm.market import Bidder, Game
from cope_abm.market.uniform import uniform
from cope_abm.runtime.generators import stream

ROUNDING = 1e-7  # of the largest value: differences below this do not break the symmetry


def is_mirrored(game: Game) -> bool:
    """Tried on a few markets: the prior, the observations and the payments all reflect."""
    signal, (markets, bidders) = game.economy.signal, game.trial_bids.shape
    contracts = game.contracts(game.trial_bids, seed=0)
    trial = game.trial_markets(game.trial_bids)
    effort, verified = torch.full_like(trial.reports, signal.prior_effort), trial.verified
    draws = uniform(stream(0, "mirror"), markets, 1 + bidders, verified.shape[1])
    outcomes = []
    for side, u in ((1, draws), (-1, 1 - draws)):
        truth = signal.prior(u[:, 0])
        reports = signal.estimate(effort, signal.observe(truth[:, None], effort, u[:, 1:]))
        paid = game.batch_payments(contracts, contracts.hired, reports, truth, verified, seed=0)
        outcomes.append((side * (reports - signal.mean), paid))
    return all(
        (one - other).abs().max() <= ROUNDING * one.abs().max()
        for one, other in zip(*outcomes, strict=True)
    )


def reports_in_mirror(agent: Bidder) -> bool:
    """Whether learners meet in a symmetric game, in which nobody else reports by its own rule."""
    others = [other for other, _ in agent.rivals.members if isinstance(other, Bidder)]
    return (
        agent.payoff.evaluator.needs_others
        and not agent.game.on_labels
        and any(other.learns for other in others)
        and all(other.learns or other.reports_honestly for other in others)
        and is_mirrored(agent.game)
    )
