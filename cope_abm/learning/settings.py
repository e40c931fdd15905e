"""What a user can change about the default learner. Nothing here depends on the mechanism."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

# ruff: noqa: RUF009 (a Schedule is a tuple, and safe as a default)


class Schedule(NamedTuple):
    """A value that moves geometrically from its first, `hot`, to its last, `cold`."""

    hot: float
    cold: float

    def at(self, decay: float) -> float:
        """hot·(cold/hot)^decay, for a `decay` from 0 to 1."""
        return self.hot * (self.cold / self.hot) ** decay


@dataclass(frozen=True)
class Settings:
    """Steps and widths are in the units of `Scales`: log-odds for bids, logarithms for efforts.

    The *turnover* of a contract is the cost of the work plus the pay for it.
    """

    # A scenario that sets one of these under `training` overrides it.
    tremble: float = 0.03
    """What a declined contract is still felt to lose, as a share of its turnover."""
    smoothing: bool = True
    """Whether the high-frequency residual of the bid function is damped."""
    leaps: bool = True
    """Whether global search steps try bids far from the present ones."""
    mirror: bool = False
    """Whether learners scored against each other report alike on both sides of the prior mean."""
    samples: float = 1.0
    """A factor on the numbers of markets and contracts that a step draws."""
    practice: int = 20
    """On labels, the first steps, in which it accepts whatever it expects to earn."""
    start: str = "random"
    """Or "near-truthful", to see whether learners leave truthful play."""
    stop_early: bool = True
    """Whether the rates decay faster, and training ends, once the strategies stop drifting."""

    # The grain and the pace of learning.
    anchors: int = 64
    """Collocation points for the bid: two for each knot of the default policy."""
    bid_rate: Schedule = Schedule(0.25, 0.002)
    """The size of a step. The last is a tenth of the error that counts as truthful."""
    response_rate: Schedule = Schedule(0.7, 0.15)
    """The share of a Newton step in effort or report that is taken. The rest averages out noise."""
    noisy_response_rate: Schedule = Schedule(0.7, 0.03)
    """The same where the pay may have steps or chance, whose noise takes longer to average out."""

    # Safeguards. benchmarks/ablation.py has a case for each that goes wrong without it.
    jump_markets: float = 50.0
    """Over the bid's width: markets where contracts jump, so that about ten straddle the jump."""
    rare_types: int = 8
    """Types below all collocation points. They can do much of the work, so they join in."""
    far_share: float = 0.5
    """The share of points that also bid at random, so that an agent never hired learns to work."""
    largest_slope: float = 3.0
    """In units of a slope's running size, so that one rare market cannot throw a bid far."""
    speed_up: float = 1.25
    """The factor by which a bid's step grows while its slope keeps its sign."""
    lookahead: float = 1.0
    """How far effort and report may be improved when a contract is valued for the bid."""
    stop_at_lowest: bool = True
    """Whether a difference stops at the lowest bid of all, where the payoff has a kink."""
    smoothing_share: Schedule = Schedule(0.5, 0.15)
    """The share of the high-frequency residual that a step removes."""
    pooling_span: float = 2.5
    """The standard deviation, in points, of the kernel over which neighbours pool their steps."""
    leap_margin: Schedule = Schedule(0.01, 0.3)
    """The share of the turnover that a far bid must gain. Late on, only stranded types do so."""
    leap_errors: float = 2.0
    """And the standard errors by which it must do so."""
    usual_curvature: float = 4.0
    """Relative to the marginal cost, for power costs up to cubic. Far more than that is noise."""
    weight_range: tuple[float, float] = (0.05, 20.0)
    """Bounds on a contract's weight in a fit, so that none is ignored and none drowns the rest."""
    report_exploration: tuple[float, float] = (0.1, 1.0)
    """Noise in the efforts that the report trains after: near ones, and ones only considered."""
    observation_spread: float = 1.3
    """How much wider than real ones the observations in training are, to cover long tails."""

    def for_scenario(self, training: Mapping[str, Any]) -> Self:
        """These settings under the `training` keys that a scenario sets."""
        return replace(self, **{key: training[key] for key in vars(self) if key in training})

    def sample_size(self, count: float) -> int:
        return max(2, round(count * self.samples))
