"""A fixed set of plain deviations, and all their combinations."""

from dataclasses import dataclass
from itertools import product

import torch
from torch import Tensor

from cope_abm.audit.verdict.stand_ins import Change
from cope_abm.audit.words.conduct import Conduct
from cope_abm.economy.numerics import tensor
from cope_abm.economy.report_spaces import ReportSpace
from cope_abm.market import Game

BID_MOVES = (0.0, -1.0, -0.5, 0.5, 1.0)  # the share of the way to the lowest or the highest bid
EFFORT_FACTORS = (1.0, 0.0, 0.5, 2.0)
REPORT_SCALES = (0.0, 0.6, 1.5)  # of a report's distance from the prior mean
REPORT_SHIFTS = (-0.5, 0.01, 0.5)  # posterior standard deviations; the least just avoids a match
FIXED_REPORTS = 3  # of the likely ones, each of which is sent whatever was seen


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


class InCopies(Change):
    """Plays one deviation in each of the copies of a round, which `Market.play` makes."""

    def __init__(self, game: Game, plays: list[PlainDeviation], likely: Tensor) -> None:
        self.game, self.likely = game, likely
        self.table = tensor([list(vars(play).values()) for play in plays])

    def bid(self, bids: Tensor) -> Tensor:
        law, move = self.game.bid_range, self._columns(bids)["bid_move"]
        end = tensor([law.low, law.high])[(move > 0).long()]
        return bids.lerp(end, move.abs())

    def accept(self, accepted: Tensor) -> Tensor:
        return accepted & (self._columns(accepted)["declines"] == 0)

    def effort(self, effort: Tensor) -> Tensor:
        return effort * self._columns(effort)["effort_factor"]

    def report(self, report: Tensor, effort: Tensor) -> Tensor:
        play, space = self._columns(report), self.game.report_space
        if self.game.on_labels:
            rotated = (report + play["rotation"]) % self.game.economy.signal.label_count
            return play["label"].where(play["label"] >= 0, rotated)
        report = space.moved(report, (play["scale"] - 1) * space.gap(report, space.centre))
        report = space.moved(report, play["shift"] * space.width(effort))
        if not len(self.likely):
            return report
        nearest = (report - self.likely).abs().argmin(1, keepdim=True)
        rank = torch.where(play["snaps"] > 0, nearest, play["rank"].long())
        return torch.where(rank >= 0, self.likely[rank], report)

    def _columns(self, rows: Tensor) -> dict[str, Tensor]:
        """Each field of the deviations [rows, 1]."""
        table = self.table.repeat_interleave(len(rows) // len(self.table), 0)
        return dict(zip(vars(PlainDeviation()), table.split(1, 1), strict=True))
