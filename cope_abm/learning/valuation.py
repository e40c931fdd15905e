"""What an agent expects to get from a contract, if it works and reports in a given way."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.special import ndtr

from cope_abm.economy.numerics import score_of, tensor
from cope_abm.learning.settings import TINY, Size
from cope_abm.learning.strategy import PolicyBidder
from cope_abm.market import Bidder
from cope_abm.market.bidding_opponents import BiddingOpponents
from cope_abm.market.contracted_opponents import ContractedOpponents
from cope_abm.market.draws import sobol, uniform
from cope_abm.market.evaluators import ClosedForm
from cope_abm.market.posterior_nodes import PosteriorNodes, Reporter, TruthNodes
from cope_abm.mechanisms import Contracts
from cope_abm.runtime.generators import SEEDS

OBSERVATION_NODES = 4  # for the agent's own observation, where the pay may have steps
TRUTH_NODES = Size(64, 16)  # with fewer, a contest's reports come out 3% too bold
REACH = 4.0  # standard deviations that the nodes for an observation cover on either side
GOLDEN = 0.618033988749895  # its multiples, modulo 1, spread as evenly as any


@dataclass(frozen=True)
class Situations:
    """Types and their contracts [n, names], with the rest of each market if that matters."""

    types: Tensor
    contracts: Contracts
    others: ContractedOpponents | None = None

    def repeated(self, times: int) -> "Situations":
        """All of them, so many `times` over, without the others."""
        contracts = self.contracts.map(lambda term: term.repeat(times, 1))
        return Situations(self.types.repeat(times, 1), contracts)

    def first(self, count: int) -> "Situations":
        others = None if self.others is None else self.others[:count]
        return Situations(self.types[:count], self.contracts[:count], others)


def situations_among(
    opponents: BiddingOpponents, markets: Tensor, types: Tensor, bids: Tensor, contracts: Contracts
) -> Situations:
    """The situations in which `bids` [n, names] won `contracts` in `markets` [n]."""
    return Situations(types, contracts, opponents.after_contracts(markets, bids))


@dataclass(frozen=True)
class CommonRandomNumbers:
    """All actions that are compared in a situation are compared on these same numbers."""

    scores: Tensor  # [observations, n, 1]: normal scores of the agent's own observation
    spare: Tensor  # [observations, n, 1 + names]: uniform, for draws that take more numbers
    nodes: int  # for the truth
    shift: Tensor  # places those nodes
    noise: Tensor | None = None  # [nodes, observations, n, 1 + others]: normal scores
    seed: int = 0

    @staticmethod
    def draw(
        agent: PolicyBidder,
        situations: Situations,
        rng: np.random.Generator,
        *,
        observations: int | None = None,
        groups: Tensor | None = None,
    ) -> "CommonRandomNumbers":
        """Situations with the same number in `groups` [n] get the same numbers.

        Among others the nodes come in antithetic pairs, which cancel all that is linear.
        """
        if agent.payoff.evaluator.exact:
            return FIXED_NUMBERS  # of which a formula reads nothing
        (count, names), nodes = situations.types.shape, agent.size(TRUTH_NODES)
        observations = observations or OBSERVATION_NODES

        def draws(nodes: int, width: int) -> Tensor:
            if groups is None:
                return uniform(rng, nodes, count, width)
            return uniform(rng, nodes, int(groups.max()) + 1, width)[:, groups]

        scores, spare = _even_scores(observations, draws(1, 1)), draws(observations, 1 + names)
        shift, seed = draws(observations, 1), int(rng.integers(SEEDS))
        if situations.others is None:
            return CommonRandomNumbers(scores, spare, nodes, shift, None, seed)
        pairs, width = nodes // 2, 1 + situations.others.types.shape[-1]
        lattice = sobol(rng, observations * pairs, width).reshape(observations, pairs, 1, width)
        noise = (lattice.transpose(0, 1) + draws(1, width)).frac()
        shift = shift.expand(pairs, -1, -1, -1)
        shift, noise = (torch.cat([u, 1 - u.flip(0)]) for u in (shift, noise))
        return CommonRandomNumbers(scores, spare, 2 * pairs, shift, score_of(noise), seed)

    @staticmethod
    def fixed(observations: int, nodes: int) -> "CommonRandomNumbers":
        """A lattice that is the same every time, for a decision, which may not be random."""
        index = torch.arange(observations, dtype=torch.float64)[:, None, None]
        spread = (0.5 + GOLDEN * index).frac()
        return CommonRandomNumbers(_even_scores(observations, tensor(0.5)), spread, nodes, spread)


@dataclass(frozen=True)
class LearnerDraws:
    """The `Draws` of one agent on one set of common random numbers."""

    agent: Bidder
    common: CommonRandomNumbers

    def observe(self, effort: Tensor) -> tuple[Tensor, Tensor]:
        """Nodes and weights [observations, ..., n, names] for what `effort` lets the agent see."""
        agent, common, signal = self.agent, self.common, self.agent.signal
        some, evaluator = agent.game.at_least_some(effort), agent.payoff.evaluator
        if evaluator.gauss_nodes:
            seen, weights = signal.observation_nodes(some, evaluator.gauss_nodes)
        elif self._sees_apart:
            seen = signal.observe(signal.prior(common.spare[..., :1]), some, common.spare[..., 1:])
            weights = tensor(1 / len(seen))
        else:
            seen = signal.marginal_observation(some, ndtr(common.scores), common.spare[..., :1])
            weights = (-(common.scores**2) / 2).softmax(0)
        return signal.seen_after(effort, seen), weights

    def posterior(
        self, effort: Tensor, seen: Tensor, others: ContractedOpponents | None
    ) -> PosteriorNodes:
        """The truths and the others' reports that may follow `seen` [observations, n, names]."""
        common, evaluator, effort = self.common, self.agent.payoff.evaluator, effort.expand_as(seen)
        if self._sees_apart:  # one truth serves all names, so it is drawn given all that they saw
            effort, seen = self.agent.game.pooled(effort, seen)
        # Gauss's nodes for the observation are not among the common numbers, and share one shift.
        shift = common.shift[:1] if evaluator.gauss_nodes else common.shift
        nodes = TruthNodes(common.nodes, shift, common.noise, common.seed)
        return evaluator.posterior(effort, seen, nodes, others)

    @property
    def _sees_apart(self) -> bool:
        """Whether several names are paid in one market, and each reports what it saw itself."""
        agent = self.agent
        return agent.payoff.evaluator.needs_others and agent.names > 1 and not agent.pools


def present_reporter(agent: Bidder, situations: Situations) -> Reporter:
    def report(effort: Tensor, seen: Tensor) -> Tensor:
        if not agent.game.is_free("report"):
            return agent.signal.estimate(effort, seen)
        return agent.report(situations.types, situations.contracts, effort.expand_as(seen), seen)

    return report


def expected_utility(
    agent: Bidder, situations: Situations, efforts: Tensor, common: CommonRandomNumbers
) -> Tensor:
    """V = E u(payment − cost) [trials, n, names] for `efforts` [trials, n, names].

    Reports follow the agent's present policy.
    """
    game, payoff = agent.game, agent.payoff
    types, contracts = situations.types, situations.contracts
    report = present_reporter(agent, situations)

    def value(effort: Tensor) -> Tensor:
        known = effort.sum(-1, keepdim=True).expand_as(effort) if agent.pools else effort
        draws = LearnerDraws(agent, common)
        ahead = payoff.prospect(contracts, known, report, draws, situations.others)
        return ahead.mean(payoff.utility(ahead.payments - game.economy.cost(effort, types)))

    if not game.is_free("report") and isinstance(payoff.evaluator, ClosedForm):
        return payoff.evaluator.honest_mean(contracts, efforts) - game.economy.cost(efforts, types)
    if payoff.evaluator.exact:
        return value(efforts)
    # A mechanism's random numbers depend on the row, so only separate calls meet the same ones.
    return torch.stack([value(effort) for effort in efforts])


def surplus_and_turnover(
    agent: Bidder, situations: Situations, effort: Tensor, value: Tensor
) -> tuple[Tensor, Tensor]:
    """What accepting for `value` gains over declining, and the turnover [n, names].

    The turnover is the cost plus the pay. It is the unit in which a learner feels a contract.

    Names that pool their observations stand or fall together, so they share both.
    """
    contracts = situations.contracts
    cost = agent.game.economy.cost(effort, situations.types)
    turnover = cost + torch.maximum(contracts.fee.abs(), value + cost)
    surplus = value - agent.payoff.declining * contracts.hired
    if agent.pools:
        share = contracts.hired / (contracts.hired.sum(-1, keepdim=True).double() + TINY)
        return surplus.sum(-1, keepdim=True) * share, turnover.sum(-1, keepdim=True) * share
    return surplus, turnover


def _even_scores(count: int, shift: Tensor) -> Tensor:
    index = torch.arange(count, dtype=torch.float64)[:, None, None]
    return REACH * (2 * (index + shift) / count - 1)


# Finer than in training, since nothing averages their error out.
FIXED_NUMBERS = CommonRandomNumbers.fixed(observations=8, nodes=96)
