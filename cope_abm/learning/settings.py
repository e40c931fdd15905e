"""Every number that shapes learning, with its reason. None depends on the mechanism."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple, Self

# ruff: noqa: RUF009 (a Schedule is a tuple, and safe as a default)

TINY = 1e-300  # added to a divisor that may be 0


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

    The *turnover* of a contract is the cost of the work plus the pay for it. Users set these fields
    by name, so some keep an older word: `anchors` are the collocation points at which the bid is
    trained, a `leap` is a global search step, `calm` is the plateau test, and `least_stake` bounds
    a turnover.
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

    # What a step draws.
    anchors: int = 64
    """Collocation points: two for each knot of the default policy. A team has twice as many."""
    markets: int = 16
    """Markets of rivals, where contracts change smoothly with the bid."""
    jump_markets: float = 50.0
    """Over the bid's width: markets where contracts jump, so that about ten straddle the jump."""
    jump_share: float = 0.2
    """Contracts count as jumping if they do for this share of the hired types."""
    valued_markets: int = 6
    """Of those, how many are valued for each type: this many with a jump, and as many without."""
    situations: int = 256
    """Contracts on which effort and report train: over two for each parameter of a network."""
    rare_types: int = 8
    """Types below all collocation points. They can do much of the work, so they join in."""
    far_share: float = 0.5
    """The share of points that also bid at random, so that an agent never hired learns to work."""
    observation_nodes: int = 4
    """Quadrature nodes for the agent's own observation, where the pay may have steps."""
    truth_nodes: int = 64
    """The same for the truth, where the mean payment has no formula."""
    least_markets: int = 0
    """The fewest markets in the large sample, whether contracts jump or not."""
    among_others: tuple[tuple[str, int], ...] = (
        ("least_markets", 128),  # with fewer, the policies would fit the noise of each market
        ("truth_nodes", 16),  # with fewer, a contest's reports come out 3% too bold
        ("situations", 192),
        ("critic_situations", 64),
        ("valued_markets", 2),
        ("leap_bids", 3),
        ("leap_every", 24),
    )
    """What changes where the pay depends on the others, so that each node is a whole market."""

    # The bid.
    bid_rate: Schedule = Schedule(0.25, 0.002)
    """The size of a step. The last is a tenth of the error that counts as truthful."""
    bid_width: Schedule = Schedule(0.4, 0.06)
    """Half the gap of the central difference. Its bias is of the order of its square."""
    slope_memory: float = 0.8
    """The share of a slope's running size that is kept from step to step."""
    largest_slope: float = 3.0
    """In units of that size, so that one rare market cannot throw a bid far."""
    chance_streak: int = 8
    """For how many steps noise, or a wave among the bidders, may keep the sign of a slope."""
    speed_up: float = 1.25
    """After that the step grows by this factor a step: the type still has far to go."""
    largest_gain: Schedule = Schedule(8.0, 3.0)
    """How many times the common step it may then take."""
    lookahead: float = 1.0
    """How far effort and report may be improved when a contract is valued for the bid."""
    stop_at_lowest: bool = True
    """Whether a difference stops at the lowest bid of all, where the payoff has a kink."""
    smoothing_share: Schedule = Schedule(0.5, 0.15)
    """The share of the high-frequency residual that a step removes."""
    pooling_span: float = 2.5
    """The standard deviation, in points, of the kernel over which neighbours pool their steps."""
    smoothing_span: float = 2.5
    """The same for the kernel that tells that residual from the shape."""

    # Global search steps.
    leap_every: int = 8
    """Steps between searches of the whole range, each of which costs about one step."""
    leap_bids: int = 10
    """Far bids tried in a search."""
    leap_margin: Schedule = Schedule(0.01, 0.3)
    """The share of the turnover that a far bid must gain. Late on, only stranded types do so."""
    leap_errors: float = 2.0
    """And the standard errors by which it must do so."""
    least_stake: float = 0.1
    """No type's turnover counts as less than this share of the median: no moves for trifles."""

    # Effort and report.
    response_rate: Schedule = Schedule(0.7, 0.15)
    """The share of a Newton step that is taken. The rest averages out the sample's noise."""
    noisy_response_rate: Schedule = Schedule(0.7, 0.03)
    """The same where the pay may have steps or chance, whose noise takes longer to average out."""
    exact_effort_width: float = 0.01
    """Half the gap of the effort's central difference, where payoffs have a formula."""
    sampled_effort_width: Schedule = Schedule(0.12, 0.08)
    """The same where they are sampled, and a narrow gap would show only noise."""
    exact_report_width: float = 0.03
    """The same for the report, in posterior standard deviations. A wider one misses a quantile."""
    report_width: float = 0.3
    """The same where payoffs are sampled."""
    wide_report_width: float = 2.0
    """Where that starts among others. From a narrow one, a crowd can settle on mere noise."""
    wide_report_steps: int = 50
    """The steps over which it narrows: by then the reports follow the observations."""
    trust_radius: float = 1.0
    """The longest Newton step: a factor e in effort, or one prior deviation in the report."""
    usual_curvature: float = 4.0
    """Relative to the marginal cost, for power costs up to cubic. Far more than that is noise."""
    weight_range: tuple[float, float] = (0.05, 20.0)
    """Bounds on a contract's weight in a fit, so that none is ignored and none drowns the rest.

    The upper one does not hold where the pay may have steps or chance.
    """
    report_exploration: tuple[float, float] = (0.1, 1.0)
    """Noise in the efforts that the report trains after: near ones, and ones only considered."""
    observation_spread: float = 1.3
    """How much wider than real ones the observations in training are, to cover long tails."""

    # Labels.
    label_reports: int = 200_000
    """Reports in the markets of a step, over all agents and questions."""
    label_rate: Schedule = Schedule(0.4, 0.2)
    """The step of a logit. It stays long, since a best label is approached without end."""

    # Acceptance.
    accept_every: int = 6
    """Steps between its updates, after `warm_up`. It is the simplest decision."""
    accept_situations: int = 32
    """How many of the contracts train it. Its policy has only one input."""
    accept_rate: float = 0.5
    """The share of the way to the best log-odds of accepting that an update goes."""
    surest: float = 4.0
    """The largest such log-odds: the decision is taken by their sign alone."""
    critic_situations: int = 128
    """How many of the contracts train the critic, of which only the sign matters."""
    critic_rate: Schedule = Schedule(0.3, 0.05)
    """The share of a Newton step that it takes: little, since it must average over noise."""
    critic_radius: float = 4.0
    """Its longest Newton step. It is wide, since cutting a skewed error would bias the mean."""

    # The learning-rate schedule.
    hot_share: float = 0.2
    """The share of `training.steps` before the rates decay, while strategies still drift."""
    hurry: float = 3.5
    """How many times faster than the steps require the rates decay on a plateau."""
    warm_up: int = 10
    """Steps before the drift has been averaged long enough to be believed."""
    calm_bids: float = 0.5
    """Bids drift if their mean move is above this share of a step. Noise gives up to 0.4."""
    calm_responses: Schedule = Schedule(0.1, 0.003)
    """Effort and report drift if their mean Newton step is above this."""
    near_truthful: float = 0.02
    """The most by which a near-truthful start leans from truthful play toward the random one."""

    # The bandit.
    bandit_markets: int = 1024
    """Markets played in each of its rounds."""
    bandit_rate: Schedule = Schedule(0.4, 0.02)
    """Its step, in units of a typical payoff."""
    bid_noise: float = 0.5
    """The standard deviations with which it explores each decision."""
    accept_noise: float = 1.0
    effort_noise: float = 0.35
    report_noise: float = 0.3
    practice_bids: tuple[float, float] = (-1.0, 1.5)
    """The shift and noise of its bid while it practises the work, so that it is sometimes hired."""
    practice_first: float = 0.15
    """The share of training in which it only practises."""
    practice_share: float = 0.35
    """The share of markets in which it practises after that."""
    baseline_rate: float = 0.1
    """How fast its estimate of a contract's payoff follows what it earns."""

    def for_scenario(self, training: Mapping[str, Any], *, among_others: bool) -> Self:
        """These settings under the `training` keys that a scenario sets.

        The usual entries of `among_others` replace only values that are the usual ones too.
        """
        usual = Settings()
        changes: dict[str, Any] = {}
        for name, value in self.among_others if among_others else ():
            own_entry = (name, value) not in usual.among_others
            if own_entry or getattr(self, name) == getattr(usual, name):
                changes[name] = value
        changes |= {key.name: training[key.name] for key in fields(self) if key.name in training}
        return replace(self, **changes)

    def sample_size(self, count: float) -> int:
        return max(2, round(count * self.samples))
