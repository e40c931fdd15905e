"""A truthful rule that never fines anyone."""

import math

import torch
from torch import Tensor

from cope_abm import Contracts, Economy, InputError, Mechanism

BID_FLOOR = 1e-12  # in units of the highest type; keeps the effort finite at a bid of 0
FAR_LEVELS = (50.0, 60.0)  # of log(1 + q/τ): efforts far beyond any that is asked for
TABLE_SIZE = 1 << 14  # bids at which the effort is solved for; between them it is interpolated


class AccuracyBonus(Mechanism):
    """Pays base + S·exp(−K·mean squared error): a pseudo-spherical score over m questions.

    The bid stands for the claimed precision. With `price` A, `sharpness` k and
    g = m·k/(2m + 2k), a bid b is asked for the effort Q that maximises A·h(q)^(−g) − C(q, b), under
    K = k/(2·h(Q)) and S = A·(1 + k/m)^(m/2)·h(Q)^(−g). Truthful play then earns base + A·h(Q)^(−g)
    per question on average. The others' bids play no part. The default price is the principal's
    best if every agent had the median type.
    """

    def __init__(
        self,
        economy: Economy,
        price: float | None = None,
        sharpness: float = 3.0,
        base: float = 0.0,
    ) -> None:
        super().__init__(economy)
        if sharpness <= 0 or base < 0 or (price is not None and price <= 0):
            raise InputError("price and sharpness must be above 0, and base at least 0")
        self._check_signal()
        count = economy.questions
        self.sharpness, self.power = sharpness, count * sharpness / (2 * count + 2 * sharpness)
        self._check_effort_is_bounded()
        self.price = self._suitable_price() if price is None else price
        self.base = self.lowest_payment = base
        self._floor = max(economy.types.low, BID_FLOOR * economy.types.high)
        self._log_step = math.log(economy.types.high / self._floor) / (TABLE_SIZE - 1)
        steps = torch.arange(TABLE_SIZE + 1, dtype=torch.float64)
        self._levels = self._solve(self._floor * (steps * self._log_step).exp())

    def contracts(self, bids: Tensor) -> Contracts:
        place = ((bids / self._floor).log() / self._log_step).clamp(0, TABLE_SIZE - 1)
        level = self._levels[place.long()].lerp(self._levels[place.long() + 1], place.frac())
        effort = self.economy.signal.prior_effort * level.expm1()
        risk = self.economy.signal.risk(effort)
        count = self.economy.questions
        bonus = self.price * (1 + self.sharpness / count) ** (count / 2) * risk**-self.power
        return Contracts(effort, torch.full_like(bids, self.base), self.sharpness / 2 / risk, bonus)

    def offers(self, bids: Tensor, rivals: Tensor, seats: Tensor) -> Contracts:
        return self.contracts(bids[None]).map(lambda term: term.expand(len(rivals), -1))

    def payment(self, contracts: Contracts, reports: Tensor, truth: Tensor) -> Tensor:
        return contracts.fee + contracts.bonus * (-contracts.penalty * (truth - reports) ** 2).exp()

    def batch_payments(
        self,
        contracts: Contracts,
        accepted: Tensor,
        reports: Tensor,
        truth: Tensor,
        verified: Tensor,
    ) -> Tensor:
        error = ((truth[:, None] - reports) ** 2).mean(-1)
        return contracts.fee + contracts.bonus * (-contracts.penalty * error).exp()

    def expected_payment(
        self, contracts: Contracts, effort: Tensor, observation: Tensor, report: Tensor
    ) -> Tensor:
        """base + S·exp(−K·(r − e)²/w)/w^(m/2), for the Bayes estimate e and w = 1 + 2K·h(q)/m."""
        signal, count = self.economy.signal, self.economy.questions
        width = 1 + 2 * contracts.penalty * signal.risk(effort) / count
        miss = contracts.penalty * (report - signal.estimate(effort, observation)) ** 2
        return contracts.fee + contracts.bonus * (-miss / width).exp() / width ** (count / 2)

    def unbounded(self, bids: Tensor) -> Tensor:
        free = self.economy.cost.marginal(bids.new_ones(()), bids.new_zeros(())) <= 0
        return (bids < self._floor) & free

    def price_for(self, effort: Tensor, types: Tensor) -> Tensor:
        """The A at which `types` like `effort` best, from A·g·h^(−g−1)·(−h′) = ∂C/∂q."""
        signal, marginal = self.economy.signal, self.economy.cost.marginal(effort, types)
        slope = self.power * signal.risk(effort) ** (-self.power - 1) * signal.risk_drop(effort)
        return marginal / slope

    def _solve(self, bids: Tensor) -> Tensor:
        """log(1 + Q/τ) for each bid, by bisection down to the last binary digit.

        If g exceeds 1, the price that buys an effort may fall before it rises. The best effort then
        lies where it rises, or else it is 0.
        """
        tau, levels = self.economy.signal.prior_effort, torch.arange(0, 32, 1 / 64).double()
        median = torch.full_like(levels, self.economy.median_type)
        prices = self.price_for(tau * levels.expm1(), median).nan_to_num(math.inf)  # may overflow
        level = levels[prices.argmin()].expand_as(bids)
        for digit in range(6, -50, -1):
            higher = level + 2.0**digit
            level = higher.where(self.price_for(tau * higher.expm1(), bids) < self.price, level)
        return level * self._beats_idling(self.price, tau * level.expm1(), bids)

    def _beats_idling(self, price: Tensor | float, effort: Tensor, types: Tensor) -> Tensor:
        risk = self.economy.signal.risk
        earned = price * (risk(effort) ** -self.power - risk(0 * effort) ** -self.power)
        return earned >= self.economy.cost(effort, types)

    def _suitable_price(self) -> float:
        economy, risk = self.economy, self.economy.signal.risk
        effort = economy.typical_effort * torch.logspace(-3, 2, 1001, dtype=torch.float64)
        median = torch.full_like(effort, economy.median_type)
        prices = self.price_for(effort, median)
        paid = economy.agents * prices * risk(effort) ** -self.power
        outlay = economy.value * risk(economy.agents * effort) + paid
        buyable = self._beats_idling(prices, effort, median)
        return float(prices[outlay.where(buyable, math.inf).argmin()])

    def _check_effort_is_bounded(self) -> None:
        """The pay grows like qᵍ, unless a shared variance limits it. The cost must grow faster."""
        economy = self.economy
        effort = economy.signal.prior_effort * torch.tensor(FAR_LEVELS).double().expm1()
        lower, higher = self.price_for(effort, torch.full_like(effort, economy.median_type))
        growth = float((higher / lower).log()) / (FAR_LEVELS[1] - FAR_LEVELS[0])
        if growth < 1e-6:
            exponent, count = self.power + growth, economy.questions
            raise InputError(
                f"with {count} questions and a sharpness of {self.sharpness:g}, the pay grows at "
                "least as fast in the effort as its cost does, so no effort is best. Set "
                f"mechanism.sharpness below {2 * exponent * count / (count - 2 * exponent):.3g}"
            )

    def _check_signal(self) -> None:
        """The score is proper only if the truth given y is a bell curve with the variance h(q)."""
        signal = self.economy.signal
        scores = torch.tensor([-2.0, -0.5, 1.0, 2.0], dtype=torch.float64)
        effort, seen = signal.prior_effort * scores.abs(), signal.mean + signal.sd * scores.abs()
        stated = signal.forecast(effort, seen, torch.special.ndtr(scores))
        found = (stated - signal.estimate(effort, seen)) / signal.risk(effort).sqrt()
        if signal.report_kind != "number" or not torch.allclose(found, scores, atol=1e-3):
            raise InputError(
                "this rule is truthful only for a Gaussian signal under squared loss; "
                "'cope' takes other signals and losses"
            )
