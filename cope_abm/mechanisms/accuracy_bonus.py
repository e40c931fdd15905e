"""A truthful rule that never fines anyone."""

import math

import torch
from torch import Tensor

from cope_abm import Contracts, Economy, InputError, Mechanism

BID_FLOOR = 1e-12  # in units of the highest type; keeps the effort finite at a bid of 0
TABLE_SIZE = 1 << 14  # bids at which the effort is solved for; between them it is interpolated


class AccuracyBonus(Mechanism):
    """Pays base + S·exp(−K·(truth − r)²): a pseudo-spherical score, with the bid as the precision.

    With `price` A, `sharpness` k and g = k/(2k + 2), a bid b is asked for the effort Q that
    maximises A·h(q)^(−g) − C(q, b), under K = k/(2·h(Q)) and S = A·√(1 + k)·h(Q)^(−g). Truthful
    play then earns base + A·h(Q)^(−g) on average. The others' bids play no part. The default
    price is the principal's best if every agent had the median type.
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
        self.sharpness, self.power = sharpness, sharpness / (2 * sharpness + 2)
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
        bonus = self.price * math.sqrt(1 + self.sharpness) * risk**-self.power
        return Contracts(effort, torch.full_like(bids, self.base), self.sharpness / 2 / risk, bonus)

    def offers(self, bids: Tensor, rivals: Tensor, seats: Tensor) -> Contracts:
        return self.contracts(bids[None]).map(lambda term: term.expand(len(rivals), -1))

    def payment(self, contracts: Contracts, reports: Tensor, truth: Tensor) -> Tensor:
        return contracts.fee + contracts.bonus * (-contracts.penalty * (truth - reports) ** 2).exp()

    def expected_payment(
        self, contracts: Contracts, effort: Tensor, observation: Tensor, report: Tensor
    ) -> Tensor:
        """base + S·exp(−K·(r − m)²/w)/√w, for the Bayes estimate m and w = 1 + 2K·h(q)."""
        signal = self.economy.signal
        width = 1 + 2 * contracts.penalty * signal.risk(effort)
        miss = contracts.penalty * (report - signal.estimate(effort, observation)) ** 2
        return contracts.fee + contracts.bonus * (-miss / width).exp() / width.sqrt()

    def unbounded(self, bids: Tensor) -> Tensor:
        free = self.economy.cost.marginal(bids.new_ones(()), bids.new_zeros(())) <= 0
        return (bids < self._floor) & free

    def price_for(self, effort: Tensor, types: Tensor) -> Tensor:
        """The A at which `types` like `effort` best, from A·g·h^(−g−1)·(−h′) = ∂C/∂q."""
        signal, marginal = self.economy.signal, self.economy.cost.marginal(effort, types)
        slope = self.power * signal.risk(effort) ** (-self.power - 1) * signal.risk_drop(effort)
        return marginal / slope

    def _solve(self, bids: Tensor) -> Tensor:
        """log(1 + Q/τ) for each bid, by bisection from 0 to 128 down to the last binary digit."""
        level, tau = torch.zeros_like(bids), self.economy.signal.prior_effort
        for digit in range(6, -50, -1):
            higher = level + 2.0**digit
            level = higher.where(self.price_for(tau * higher.expm1(), bids) < self.price, level)
        return level

    def _suitable_price(self) -> float:
        economy, risk = self.economy, self.economy.signal.risk
        effort = economy.typical_effort * torch.logspace(-3, 0, 601, dtype=torch.float64)
        prices = self.price_for(effort, torch.full_like(effort, economy.median_type))
        paid = economy.agents * prices * risk(effort) ** -self.power
        return float(prices[(economy.value * risk(economy.agents * effort) + paid).argmin()])

    def _check_signal(self) -> None:
        """The score is proper only if the truth given y is a bell curve with the variance h(q)."""
        signal = self.economy.signal
        scores = torch.tensor([-2.0, -0.5, 1.0, 2.0], dtype=torch.float64)
        effort, seen = signal.prior_effort * scores.abs(), signal.mean + signal.sd * scores.abs()
        stated = signal.forecast(effort, seen, torch.special.ndtr(scores))
        found = (stated - signal.estimate(effort, seen)) / signal.risk(effort).sqrt()
        if not torch.allclose(found, scores, atol=1e-3):
            raise InputError(
                "this rule is truthful only for a Gaussian signal under squared loss; "
                "'cope' takes other signals and losses"
            )
