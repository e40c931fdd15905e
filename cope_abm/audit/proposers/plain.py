"""A fixed set of plain deviations, and all their combinations."""

from dataclasses import dataclass
from itertools import product

import numpy as np
import torch
from torch import Tensor

from cope_abm.audit.words.conduct import Conduct
from cope_abm.economy.numerics import leading, tensor
from cope_abm.economy.report_spaces import ReportSpace
from cope_abm.market import Game
from cope_abm.market.payoff import Payoff
from cope_abm.market.play import draw_rounds, play
from cope_abm.market.strategy import Changed, Strategy, Truthful

BID_MOVES = (0.0, -1.0, -0.5, 0.5, 1.0)  # the share of the way to the lowest or the highest bid
EFFORT_FACTORS = (1.0, 0.0, 0.5, 2.0)
REPORT_SCALES = (0.0, 0.6, 1.5)  # of a report's distance from the prior mean
REPORT_SHIFTS = (-0.5, 0.01, 0.5)  # posterior standard deviations; the least just avoids a match
FIXED_REPORTS = 3  # of the likely ones, each of which is sent whatever was seen
LIKELY_SAMPLE, FEWEST_MARKETS = 16384, 1024  # reports among which likely ones are looked for
LIKELY, MOST_LIKELY = 0.0005, 16  # the least share that such a one has, and how many are kept


@dataclass(frozen=True)
class PlainDeviation:
    """A change of the present play. The defaults change nothing."""

    bid_move: float = 0.0
    effort_factor: float = 1.0
    scale: float = 1.0
    shift: float = 0.0
    rank: int = -1  # of the likely report that it always sends, if any
    snaps: bool = False  # whether it sends the likely report that is nearest to its own
    declines: bool = False
    label: int = -1  # the one that it always reports, if any
    rotation: int = 0  # by how many places it moves each label on, from the last to the first

    def words(self, space: ReportSpace) -> str:
        acts = []
        if self.bid_move:
            end = "highest" if self.bid_move > 0 else "lowest"
            how_far = "" if abs(self.bid_move) == 1 else f"{abs(self.bid_move):.0%} of the way to "
            acts.append(f"bids {how_far}the {end} type")
        if self.snaps or self.rank >= 0:
            acts.append("sends a report that rivals are likely to send")
        if self.label >= 0:
            acts.append(f"always reports label {self.label}")
        if self.rotation:
            acts.append(f"moves each label that it reports on by {self.rotation}")
        conduct = Conduct(
            acts,
            declined=float(self.declines),
            effort=self.effort_factor,
            report_slope=self.scale,
            report_offset=self.shift,
            report_distance=abs(self.shift) + abs(self.scale - 1),
            unit=space.width_name,
        )
        return conduct.words() or "plays as it does now"


def battery(game: Game, likely: Tensor) -> list[PlainDeviation]:
    """Every combination that the game allows. The first is the present play."""
    bids = BID_MOVES if game.is_free("bid") else BID_MOVES[:1]
    reports = [{}, *_misreports(game, likely)] if game.is_free("report") else [{}]
    efforts = EFFORT_FACTORS if game.is_free("effort") else EFFORT_FACTORS[:1]
    plays = [PlainDeviation(bid, q, **report) for q, report, bid in product(efforts, reports, bids)]
    return [*plays, PlainDeviation(declines=True)] if game.is_free("participation") else plays


def _misreports(game: Game, likely: Tensor) -> list[dict]:
    if game.on_labels:
        return [
            *({"label": one} for one in range(game.economy.signal.label_count)),
            {"rotation": 1},
        ]
    reports: list[dict] = [{"scale": scale} for scale in REPORT_SCALES]
    reports += [{"shift": shift} for shift in REPORT_SHIFTS]
    reports += [{"rank": rank} for rank in range(min(len(likely), FIXED_REPORTS))]
    return [*reports, {"snaps": True}] if len(likely) else reports


def in_copies(present: Strategy, plays: list[PlainDeviation], likely: Tensor) -> Strategy:
    """One deviation in each copy of the markets, which `Draws.repeated` makes."""
    game, space = present.game, present.game.report_space
    table = tensor([list(vars(play).values()) for play in plays])

    def column(name: str, rows: Tensor) -> Tensor:
        values = table[:, list(vars(PlainDeviation())).index(name)]
        return leading(values.repeat_interleave(len(rows) // len(table)), rows[0])

    def bid(bids: Tensor) -> Tensor:
        move = column("bid_move", bids)
        return bids.lerp(game.bid_range.at((move > 0).double()), move.abs())

    def label(_: Tensor, reports: Tensor) -> Tensor:
        rotated = (reports + column("rotation", reports)) % game.economy.signal.label_count
        return column("label", reports).where(column("label", reports) >= 0, rotated)

    def number(efforts: Tensor, reports: Tensor) -> Tensor:
        stretch = (column("scale", reports) - 1) * space.gap(reports, space.centre)
        reports = space.moved(reports, stretch + column("shift", reports) * space.width(efforts))
        if not len(likely):
            return reports
        nearest = (reports[..., None] - likely).abs().argmin(-1)
        rank = torch.where(column("snaps", reports) > 0, nearest, column("rank", reports).long())
        return torch.where(rank >= 0, likely[rank], reports)

    return Changed(
        present,
        bid=bid,
        accept=lambda accept: accept & (column("declines", accept) == 0),
        effort=lambda efforts: efforts * column("effort_factor", efforts),
        report=label if game.on_labels else number,
    )


def likely_reports(payoff: Payoff, rng: np.random.Generator) -> Tensor:
    """The numbers that rivals send again and again, and their means, the commonest first.

    That happens where they count events or round their answers. A payment for agreement can reward
    exactly those, and no grid of reports would hit one.
    """
    game = payoff.game
    if game.on_labels or not payoff.evaluator.needs_others:
        return tensor([])
    crowd = payoff.rivals.behind(Truthful(game, payoff.role))
    markets = max(FEWEST_MARKETS, LIKELY_SAMPLE // crowd.people // payoff.questions)
    played = play(game, crowd, next(draw_rounds(game, markets, payoff.questions, rng)))
    reports, accepted = played.batch.reports[..., 1:], played.accepted[:, 1:]
    means = ((reports * accepted).sum(-1) / accepted.sum(-1))[:, accepted.any(-1)]
    sent = torch.cat([reports[:, accepted], means], 1).flatten()
    values, counts = sent.unique(return_counts=True)
    order = counts.argsort(descending=True, stable=True)[:MOST_LIKELY]
    return values[order][counts[order] > max(LIKELY * len(sent), 2)]
