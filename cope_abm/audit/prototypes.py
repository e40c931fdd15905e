"""A few contracts that stand for all that an agent can be offered."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from cope_abm.market import Bidder, Game
from cope_abm.market.others import Others
from cope_abm.market.rivals import draw_rivals
from cope_abm.mechanisms import Contracts

PROTOTYPES = 256
ROUNDING = 1e-12  # of a contract's money: a smaller payment is 0, and its digits mean nothing
POOL = 8192  # offers from which the prototypes are chosen


def features(game: Game, contracts: Contracts) -> Tensor:
    """What describes contracts [n, 1], as rows [n, features].

    That is their four terms and, where no lot or rival blurs it, what they pay for a perfect report
    and for one that misses by a prior standard deviation.
    """
    columns, signal = list(contracts), game.economy.signal
    if not (game.payments_draw_lots or game.pays_by_others):
        truth = torch.full_like(contracts.fee, signal.mean)
        perfect, off = (game.payment(contracts, truth + miss, truth) for miss in (0, signal.sd))
        rounding = ROUNDING * (perfect.abs() + off.abs() + contracts.fee.abs())
        columns += [paid.where(paid.abs() > rounding, 0.0) for paid in (perfect, off)]
    return torch.cat(columns, 1)


@dataclass(frozen=True)
class Prototypes:
    """Contracts [P, 1] from sampled markets, each with the rest of its market if that matters."""

    game: Game
    contracts: Contracts
    others: Others | None
    rivals: int
    features: Tensor  # [P, features]
    scale: Tensor  # [features]: distances are in logarithms above this size, and plain below it

    def __len__(self) -> int:
        return len(self.features)

    def at(self, rows: Tensor | slice) -> tuple[Contracts, Others | None]:
        return self.contracts[rows], None if self.others is None else self.others[rows]

    def nearest(self, described: Tensor, count: int = 1) -> Tensor:
        """The prototypes [n, count] that lie nearest to rows of `features`, the nearest first."""
        found = self._tree.query((described / self.scale).asinh().numpy(), count)[1]
        return torch.from_numpy(found).view(len(described), count)

    @cached_property
    def points(self) -> Tensor:
        return (self.features / self.scale).asinh()

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.points.numpy())


def choose_prototypes(agent: Bidder, bids: Tensor, rng: np.random.Generator) -> Prototypes | None:
    """Prototypes for the offers that `bids` [B] get. None if none of them is ever hired.

    Half are as far apart as can be, which catches rare contracts. A quarter are drawn from the
    offers, and a quarter from the distinct ones among them.
    """
    game, among_others = agent.game, agent.payoff.needs_others
    # The others stand for their law given the contract, so their markets must be equally likely.
    markets = max(POOL // len(bids), PROTOTYPES if among_others else 1)
    rivals = draw_rivals(agent, markets, rng, tails=not among_others)
    offers = rivals.offers(bids[:, None])
    market, bid = offers.hired[..., 0].nonzero().T
    if not len(market):
        return None
    pool = features(game, offers[market, bid])
    sizes = pool.abs().where(pool != 0, torch.nan).nanmedian(0).values
    scale = sizes.nan_to_num(1.0) / 4
    _, kind, copies = np.unique(pool.numpy(), axis=0, return_inverse=True, return_counts=True)
    rarity = 1 / copies[kind.ravel()]
    apart = far_apart((pool / scale).asinh(), PROTOTYPES // 2)
    distinct = rng.choice(len(pool), PROTOTYPES // 4, p=rarity / rarity.sum())
    rest = np.resize(rng.permutation(len(pool)), PROTOTYPES - len(apart) - len(distinct))
    chosen = torch.from_numpy(np.concatenate([rest, distinct, apart]))
    market, bid = market[chosen], bid[chosen]
    others = rivals.others(market, bids[bid, None]) if among_others else None
    return Prototypes(
        game, offers[market, bid], others, rivals.placed.shape[1], pool[chosen], scale
    )


def far_apart(points: Tensor, most: int, least: float = 0.0) -> list[int]:
    """Up to `most` rows over `least` apart: the first, then always the farthest from the rest."""
    chosen, distance = [0], (points - points[0]).norm(dim=1)
    while len(chosen) < most and distance.max() > least:
        chosen.append(int(distance.argmax()))
        distance = distance.minimum((points - points[chosen[-1]]).norm(dim=1))
    return chosen
