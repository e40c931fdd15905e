"""How far play lies from truthful play."""

from collections import defaultdict
from dataclasses import dataclass, field

import torch
from torch import Tensor

from cope_abm.economy.report_spaces import ReportSpace
from cope_abm.market.round import Round
from cope_abm.mechanisms import Contracts

# Play counts as truthful within these errors.
LIMITS = {"bid_error": 0.005, "effort_error": 0.02, "report_error": 0.01, "declined": 0.02}
_FAULTS = {
    "bid_error": "bids are off the true types by {:.3g} of the range",
    "effort_error": "efforts are off the requested ones by {:.0%}",
    "report_error": "reports are off the honest ones by {:.3g}",
    "declined": "{:.0%} of the requested work is declined",
}


@dataclass(frozen=True)
class PlayErrors:
    """The distance from truthful play. A field is None where there is nothing to measure."""

    bid_error: float | None
    """The root mean square of (bid − type)/(high − low), over the hired."""
    effort_error: float | None
    """Σ|q − Q|/ΣQ over accepted contracts, for the exerted effort q and the requested Q."""
    report_error: float | None
    """The root mean square of report − honest report, in prior standard deviations.

    On labels it is the share of reports that differ from the label seen.
    """
    declined: float | None
    """The share of the requested effort that is declined."""
    participation: float | None
    agent_payoff: float | None

    def faults(self, times: float = 1, space: ReportSpace | None = None) -> list[str]:
        """Each error that passes its limit, or so many `times` that, in the words of `space`."""
        words = _FAULTS | ({"report_error": space.error_words} if space else {})
        return [
            words[name].format(value)
            for name, limit in LIMITS.items()
            if (value := getattr(self, name)) is not None and not value <= times * limit
        ]

    def measured(self) -> dict[str, float]:
        """The fields that have a value, for a learning curve."""
        return {name: value for name, value in vars(self).items() if value is not None}


@dataclass
class Tally:
    """Running sums over rounds for the columns `seats`, from which the errors follow."""

    seats: Tensor
    sums: dict[str, float] = field(default_factory=lambda: defaultdict(float))
    power: int = 2  # of the mean of the reports' errors
    labels: Tensor = field(default_factory=lambda: torch.zeros((), dtype=torch.long))
    """On labels, how often each was seen and reported [L, L]."""

    def add(self, played: Round, hired_if_truthful: Tensor) -> None:
        game, law, seats = played.game, played.game.bid_range, self.seats
        asked, accepted = played.contracts.effort[:, seats], played.accepted[:, seats]
        terms = {
            "bidders": accepted | True,
            "accepted": accepted,
            "asked": asked,
            "declined": asked * ~accepted,
            "utility": played.utilities[:, seats],
        }
        if game.is_free("bid"):
            hired = (_hired(played, played.contracts) | hired_if_truthful)[:, seats]
            lie = (played.bids - game.truthful_bids(played.types))[:, seats] / (law.high - law.low)
            terms |= {"hired": hired, "bid": lie**2 * hired}
        if game.is_free("effort"):
            miss = (played.batch.efforts[..., seats] - asked).abs().mean(0)
            terms |= {"agreed": asked * accepted, "effort": miss * accepted}
        if game.is_free("report"):
            miss = game.report_space.error(played.batch.reports, played.estimates)[..., seats]
            self.power = game.report_space.error_power
            terms |= {"reports": accepted, "report": (miss**self.power).mean(0) * accepted}
        if game.on_labels:
            self.labels = self.labels + played.label_counts(seats)
        for name, values in terms.items():
            self.sums[name] += float(values.sum())

    def results(self) -> PlayErrors:
        def ratio(top: str, bottom: str, power: float = 1) -> float | None:
            return (self.sums[top] / self.sums[bottom]) ** power if self.sums[bottom] else None

        return PlayErrors(
            bid_error=ratio("bid", "hired", 0.5),
            effort_error=ratio("effort", "agreed"),
            report_error=ratio("report", "reports", 1 / self.power),
            declined=ratio("declined", "asked"),
            participation=ratio("accepted", "bidders"),
            agent_payoff=ratio("utility", "bidders"),
        )


def hired_if_truthful(played: Round) -> Tensor:
    """Who would have been hired, under the same random numbers, had everyone bid truthfully."""
    bids = played.game.truthful_bids(played.types)
    return _hired(played, played.game.contracts(bids, played.order, played.draws.lots))


def _hired(played: Round, contracts: Contracts) -> Tensor:
    """Who has a contract, other than one for no work that the highest bid would get too.

    All bids that lead to such a contract are alike, so none of them is a lie.
    """
    idle = contracts.hired & (contracts.effort == 0)
    if idle.any():
        highest = torch.full_like(played.bids[:1], played.game.bid_range.high)
        least = played.game.contracts(highest, seed=played.draws.lots[:1])
        for term, same in zip(contracts, least, strict=True):
            idle = idle & torch.isclose(term, same, rtol=1e-12, atol=0)
    return contracts.hired & ~idle
