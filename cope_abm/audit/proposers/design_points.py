"""The design points of the surrogate: P offers that stand for all that an agent can get."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from cope_abm.market.lots import Lots
from cope_abm.market.markets import Situations
from cope_abm.market.payoff import Payoff
from cope_abm.market.strategy import View
from cope_abm.market.uniform import latin, shuffled_columns
from cope_abm.mechanisms import Contracts

DESIGN_POINTS, POINTS_OF_ONE_OFFER = 256, 32  # the second where all offers are the same
ROUNDING = 1e-12  # of a contract's money: a smaller payment is 0, and its digits mean nothing
POOL = 8192  # offers from which the design points are chosen
PARTS = 4  # situations of a point, at least. Their disagreement shows the noise of a fit
MARKETS_PER_SITUATION = 64  # among others: a point takes the likest of so many times as many


def features(payoff: Payoff, view: View) -> Tensor:
    """What describes offers [n, 1], as rows [n, features].

    That is the contract's four terms. Among others it is also the agent's own bid, which changes
    their contracts too. Where neither chance nor a rival blurs it, it is also what the contract
    pays for a report that hits the truth and for one that misses it.
    """
    game, contracts = payoff.game, view.contracts
    columns = list(contracts)
    if payoff.evaluator.needs_others:
        columns.append(view.bids)
    elif not (game.has_random_payments or game.paid_by == "payments" or game.on_labels):
        truth, *reports = (torch.full_like(view.bids, x) for x in game.report_space.hit_and_miss)
        unused = Lots(0, torch.zeros(1))
        perfect, off = (game.payment(contracts, report, truth, unused) for report in reports)
        rounding = ROUNDING * (perfect.abs() + off.abs() + contracts.fee.abs())
        columns += [paid.where(paid.abs() > rounding, 0.0) for paid in (perfect, off)]
    return torch.cat(columns, 1)


@dataclass(frozen=True)
class DesignPoints:
    """P offers, each with `size` `situations`, which follow each other.

    Among others, the situations of a point are markets in which one bid gets nearly the same
    contract. They stand for all that the agent does not know once it has seen that contract. Each
    point has a type that may get it.
    """

    situations: Situations
    features: Tensor  # [P, features]: the mean over its situations
    scale: Tensor  # [features]: distances are in logarithms above this size, and plain below it

    def __len__(self) -> int:
        return len(self.features)

    @property
    def size(self) -> int:
        return len(self.situations) // len(self)

    @cached_property
    def view(self) -> View:
        """[P, 1]: of each point's first situation."""
        return self.situations.view[:: self.size]

    @cached_property
    def all_alike(self) -> bool:
        return bool((self.features == self.features[0]).all())

    def first(self, count: int) -> "DesignPoints":
        """Some points, which were drawn from the offers as they come."""
        return DesignPoints(self.situations[: count * self.size], self.features[:count], self.scale)

    def nearest(self, described: Tensor, count: int = 1) -> Tensor:
        """The design points [n, count] nearest to rows of `features`, the nearest first."""
        if self.all_alike:
            return torch.arange(count).expand(len(described), -1)
        found = self._tree.query((described / self.scale).asinh().numpy(), count)[1]
        return torch.from_numpy(found).view(len(described), count)

    @cached_property
    def points(self) -> Tensor:
        return (self.features / self.scale).asinh()

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.points.numpy())


def choose_design_points(
    payoff: Payoff, bids: Tensor, precision: float, rng: np.random.Generator
) -> DesignPoints | None:
    """Design points for the offers that `bids` [B] get. None if none of them is ever hired.

    Half are as far apart as can be, which catches rare contracts. A quarter are drawn from the
    offers, and a quarter from the distinct ones among them.
    """
    among_others, law = payoff.evaluator.needs_others, payoff.role.law
    size = PARTS * max(1, round(2 * precision) * among_others)
    # The others stand for their law given the contract, so their markets must be equally likely.
    count = max(POOL // len(bids), among_others * MARKETS_PER_SITUATION * size)
    markets = payoff.markets(count, rng, tails=not among_others)
    offered = markets.offers(bids[:, None])
    if not len(hired := offered.hired[..., 0].nonzero()):
        return None

    def described(market: Tensor, bid: Tensor) -> Tensor:
        return features(payoff, View(bids[bid, None], bids[bid, None], offered[market, bid]))

    market, bid = hired[torch.from_numpy(rng.permutation(len(hired))[:POOL])].T
    pool = described(market, bid)
    scale = pool.abs().where(pool != 0, torch.nan).nanmedian(0).values.nan_to_num(1.0) / 4
    chosen = _spread_over(pool, scale, rng)
    market, bid = market[chosen], bid[chosen]
    if among_others:
        market = _like_markets(offered[:, bid, 0], market, size, rng)
    types = bids[bid].clamp(law.low, law.high) if len(bids) > 1 else law.ppf(latin(rng, len(bid)))
    market = market.view(len(bid), -1).expand(-1, size).flatten()
    bid, types = bid.repeat_interleave(size), types.repeat_interleave(size)[:, None]
    situations = payoff.situations(markets, market, types, bids[bid, None], offered[market, bid])
    return DesignPoints(
        situations, described(market, bid).view(len(chosen), size, -1).mean(1), scale
    )


def _spread_over(pool: Tensor, scale: Tensor, rng: np.random.Generator) -> Tensor:
    """The rows of the `pool` that become design points."""
    if (pool == pool[0]).all():
        return torch.arange(POINTS_OF_ONE_OFFER) % len(pool)
    _, kind, copies = np.unique(pool.numpy(), axis=0, return_inverse=True, return_counts=True)
    rarity = 1 / copies[kind.ravel()]
    apart = far_apart((pool / scale).asinh(), DESIGN_POINTS // 2)
    distinct = rng.choice(len(pool), DESIGN_POINTS // 4, p=rarity / rarity.sum())
    rest = np.resize(np.arange(len(pool)), DESIGN_POINTS - len(apart) - len(distinct))
    return torch.from_numpy(np.concatenate([rest, distinct, apart]))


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
    places = shuffled_columns(rng, count, size)
    return ranked.gather(1, places % offered.hired.sum(0)[:, None])


def far_apart(points: Tensor, most: int, least: float = 0.0) -> list[int]:
    """Up to `most` rows over `least` apart: the first, then always the farthest from the rest."""
    chosen, distance = [0], (points - points[0]).norm(dim=1)
    while len(chosen) < most and distance.max() > least:
        chosen.append(int(distance.argmax()))
        distance = distance.minimum((points - points[chosen[-1]]).norm(dim=1))
    return chosen
