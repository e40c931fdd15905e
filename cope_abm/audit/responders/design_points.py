"""The design points of the surrogate: P offers that stand for all that an agent can get."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from cope_abm.audit.responders.response import Offers
from cope_abm.economy.numerics import tensor
from cope_abm.market import Bidder
from cope_abm.market.bidding_opponents import draw_opponents
from cope_abm.market.contracted_opponents import ContractedOpponents
from cope_abm.market.evaluators import Evaluator
from cope_abm.market.payoff import Payoff
from cope_abm.mechanisms import Contracts

DESIGN_POINTS = 256
ROUNDING = 1e-12  # of a contract's money: a smaller payment is 0, and its digits mean nothing
POOL = 8192  # offers from which the design points are chosen
MARKETS_PER_SITUATION = 64  # among others: a point takes the likest of so many times as many


def features(evaluator: Evaluator, offers: Offers) -> Tensor:
    """What describes offers [n, 1], as rows [n, features].

    That is the contract's four terms. Among others it is also the agent's own bid, which changes
    their contracts too. Where neither chance nor a rival blurs it, it is also what the contract
    pays for a report that hits the truth and for one that misses it.
    """
    game, contracts = evaluator.game, offers.contracts
    columns, signal = list(contracts), game.economy.signal
    if evaluator.needs_others:
        columns.append(offers.bids)
    elif not game.has_random_payments and game.paid_by != "payments":
        truth, *reports = (
            torch.full_like(contracts.fee, x) for x in signal.report_space.hit_and_miss
        )
        perfect, off = (game.payment(contracts, report, truth) for report in reports)
        rounding = ROUNDING * (perfect.abs() + off.abs() + contracts.fee.abs())
        columns += [paid.where(paid.abs() > rounding, 0.0) for paid in (perfect, off)]
    return torch.cat(columns, 1)


@dataclass(frozen=True)
class DesignPoints:
    """P offers, each with `size` situations, which follow each other in `contracts` and `others`.

    Among others, the situations of a point are markets in which one bid gets nearly the same
    contract. They stand for all that the agent does not know once it has seen that contract.
    """

    evaluator: Evaluator
    contracts: Contracts  # [P·size, 1]
    others: ContractedOpponents | None
    opponents: int
    size: int
    features: Tensor  # [P, features]: the mean over its situations
    scale: Tensor  # [features]: distances are in logarithms above this size, and plain below it

    def __len__(self) -> int:
        return len(self.features)

    @property
    def situations(self) -> int:
        return len(self) * self.size

    def at(self, rows: Tensor | slice) -> tuple[Contracts, ContractedOpponents | None]:
        """Some of the situations."""
        return self.contracts[rows], None if self.others is None else self.others[rows]

    def described(self, rows: slice) -> tuple[Tensor, Tensor]:
        """For each of these situations, the features and the number of its design point."""
        point = torch.arange(self.situations)[rows] // self.size
        return self.features[point], point

    def by_point(self, values: Tensor) -> Tensor:
        """`values` [draws, situations, ...] as [draws·size, P, ...]."""
        return values.unflatten(1, (len(self), self.size)).transpose(1, 2).flatten(0, 1)

    def pooled(self, payoff: Payoff, money: Tensor) -> Tensor:
        """The certainty equivalent [P, ...] of equally likely `money` [draws, situations, ...]."""
        money = self.by_point(money)
        return payoff.certainty_equivalent(money, tensor(1 / len(money)))

    def nearest(self, described: Tensor, count: int = 1) -> Tensor:
        """The design points [n, count] nearest to rows of `features`, the nearest first."""
        found = self._tree.query((described / self.scale).asinh().numpy(), count)[1]
        return torch.from_numpy(found).view(len(described), count)

    @cached_property
    def points(self) -> Tensor:
        return (self.features / self.scale).asinh()

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.points.numpy())


def choose_design_points(
    agent: Bidder, bids: Tensor, size: int, rng: np.random.Generator
) -> DesignPoints | None:
    """Design points for the offers that `bids` [B] get. None if none of them is ever hired.

    Half are as far apart as can be, which catches rare contracts. A quarter are drawn from the
    offers, and a quarter from the distinct ones among them.
    """
    evaluator = agent.payoff.evaluator
    # The others stand for their law given the contract, so their markets must be equally likely.
    least = max(DESIGN_POINTS, MARKETS_PER_SITUATION * size) if evaluator.needs_others else 1
    markets = max(POOL // len(bids), least)
    opponents = draw_opponents(agent, markets, rng, tails=not evaluator.needs_others)
    offered = opponents.offers(bids[:, None])
    hired = offered.hired[..., 0].nonzero()
    if not len(hired):
        return None

    def described(market: Tensor, bid: Tensor) -> Tensor:
        return features(evaluator, Offers(bids[bid, None], offered[market, bid]))

    market, bid = hired[torch.from_numpy(rng.permutation(len(hired))[:POOL])].T
    pool = described(market, bid)
    sizes = pool.abs().where(pool != 0, torch.nan).nanmedian(0).values
    scale = sizes.nan_to_num(1.0) / 4
    _, kind, copies = np.unique(pool.numpy(), axis=0, return_inverse=True, return_counts=True)
    rarity = 1 / copies[kind.ravel()]
    apart = far_apart((pool / scale).asinh(), DESIGN_POINTS // 2)
    distinct = rng.choice(len(pool), DESIGN_POINTS // 4, p=rarity / rarity.sum())
    rest = np.resize(np.arange(len(pool)), DESIGN_POINTS - len(apart) - len(distinct))
    chosen = torch.from_numpy(np.concatenate([rest, distinct, apart]))
    market, bid = market[chosen], bid[chosen]
    if size > 1:
        market = _like_markets(offered[:, bid, 0], market, size, rng).flatten()
        bid = bid.repeat_interleave(size)
    means = described(market, bid).view(DESIGN_POINTS, size, -1).mean(1)
    others, width = opponents.after_contracts(market, bids[bid, None]), opponents.placed.shape[1]
    return DesignPoints(evaluator, offered[market, bid], others, width, size, means, scale)


def _like_markets(offered: Contracts, own: Tensor, size: int, rng: np.random.Generator) -> Tensor:
    """For each column of `offered` [markets, P], the markets [P, size] most like its `own` one.

    Among equal contracts, the points take successive runs of the markets. Those are Sobol
    points, so each run is an even sample of the rivals, and together they cover all markets.
    """
    terms = torch.stack(list(offered), -1).transpose(0, 1)  # [P, markets, 4]
    count, markets, _ = terms.shape
    offsets = terms - terms[torch.arange(count), own][:, None]
    offsets = offsets.where(offsets.abs() > ROUNDING * terms.abs(), 0.0)
    distance = (offsets / offsets.abs().mean(1, keepdim=True)).nan_to_num(0.0).norm(dim=-1)
    distance = distance.where(offered.hired.T, torch.inf)
    turn = (torch.arange(markets) + size * torch.arange(count)[:, None]) % markets
    ranked = turn.gather(1, distance.gather(1, turn).argsort(stable=True))
    # In random order, so that no kind of rival always meets the same nodes.
    places = torch.from_numpy(rng.permuted(np.indices((count, size))[1], axis=1))
    return ranked.gather(1, places % offered.hired.sum(0)[:, None])


def far_apart(points: Tensor, most: int, least: float = 0.0) -> list[int]:
    """Up to `most` rows over `least` apart: the first, then always the farthest from the rest."""
    chosen, distance = [0], (points - points[0]).norm(dim=1)
    while len(chosen) < most and distance.max() > least:
        chosen.append(int(distance.argmax()))
        distance = distance.minimum((points - points[chosen[-1]]).norm(dim=1))
    return chosen
