"""Formulas for the mean payment, given what the agent has seen."""

from abc import abstractmethod
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from cope_abm.economy.numerics import TINY, tensor
from cope_abm.market.checked_mechanism import PAYMENT_METHODS
from cope_abm.market.evaluators.base import (
    ROUNDING,
    Evaluator,
    Observed,
    Outlook,
    pays_by_score,
    same_payments,
)
from cope_abm.market.markets import Situations
from cope_abm.market.nodes import Nodes
from cope_abm.market.overriding import inherits, stands_for
from cope_abm.market.round import Round
from cope_abm.market.uniform import sobol
from cope_abm.mechanisms import Contracts, Mechanism
from cope_abm.runtime.generators import stream

TRIED_EFFORTS = (0.0, 0.3, 3.0)  # times τ: from no effort to more than the prior is worth
TRIED_OBSERVATIONS = 4096  # against which Gauss's rule is checked
GAUSS_ERROR = 0.02  # of the spread over observations; a mean of so many draws is that exact
TRIED_MISSES = (0.3, 1.2)  # in standard deviations of an honest report's error


class ClosedForm(Evaluator):
    """The mean payment is made of one term for each question. By default it is their mean."""

    exact = True

    @abstractmethod
    def terms(self, contracts: Contracts, efforts: Tensor, seen: Tensor, reports: Tensor) -> Tensor:
        """Elementwise."""

    def total(self, contracts: Contracts, terms: Tensor, weights: Tensor | None = None) -> Tensor:
        """The pay [...] from the `terms` [..., questions] of observations with these `weights`."""
        return terms.mean(-1)

    def mean_payment(self, contracts: Contracts, observed: Observed, reports: Tensor) -> Tensor:
        terms = self.terms(contracts[..., None], observed.efforts, observed.seen, reports)
        return self.total(contracts, terms, observed.weights)

    def outlook(self, situations: Situations, observed: Observed, nodes: Nodes) -> Outlook:
        contracts = situations.view.contracts
        return Outlook(lambda reports: self.mean_payment(contracts, observed, reports)[None])

    def honest_mean(self, contracts: Contracts, efforts: Tensor) -> Tensor:
        """The mean payment for honest reports after `efforts` [..., questions]."""
        return self.total(contracts, self.honest_terms(contracts[..., None], efforts))

    def honest_terms(self, contracts: Contracts, efforts: Tensor) -> Tensor:
        signal = self.game.economy.signal
        seen, weights = signal.observation_nodes(self.game.at_least_some(efforts), self.gauss_nodes)
        return (weights * self._honest(contracts, efforts, seen)).sum(0)

    def _honest(self, contracts: Contracts, efforts: Tensor, seen: Tensor) -> Tensor:
        signal = self.game.economy.signal
        seen = signal.seen_after(efforts, seen)
        return self.terms(contracts, efforts, seen, signal.estimate(efforts, seen))


class PlainScore(ClosedForm):
    """E[payment] = π + S − K·(h(q) + the excess loss of the report over the Bayes estimate).

    Given the observation, that holds up to a term of mean zero which the report does not affect.
    """

    name = "the closed form of the plain score"
    gauss_nodes = 2

    def applies(self) -> bool:
        return pays_by_score(self.game) and self.game.payment_floor is None

    def agrees(self, played: Round) -> bool:
        _, fee, penalty, bonus = played.contracts
        loss = self.game.economy.signal.loss(played.batch.truth[..., None], played.batch.reports)
        return same_payments(played, played.payments, fee + bonus - penalty * loss.mean(0))

    def terms(self, contracts: Contracts, efforts: Tensor, seen: Tensor, reports: Tensor) -> Tensor:
        excess = self.game.economy.signal.excess_loss(efforts, seen, reports)
        return self.honest_terms(contracts, efforts) - contracts.penalty * excess

    def honest_terms(self, contracts: Contracts, efforts: Tensor) -> Tensor:
        risk = self.game.economy.signal.risk(efforts)
        return contracts.fee + contracts.bonus - contracts.penalty * risk

    @cached_property
    def honest_is_best(self) -> bool:
        """A user's loss may be least at another report than its estimate, so reports are tried."""
        signal = self.game.economy.signal
        effort = signal.prior_effort * tensor(TRIED_EFFORTS)[:, None, None]
        quantiles = tensor([0.02, 0.3, 0.5, 0.7, 0.98])[:, None]
        seen = self.game.observe(signal.prior(quantiles), effort, quantiles)
        space = signal.report_space
        sizes = space.unit * torch.logspace(-3, 1, 25, dtype=torch.float64)
        report = space.moved(signal.estimate(effort, seen), torch.cat([-sizes, sizes]))
        excess = signal.excess_loss(effort.expand_as(report), seen.expand_as(report), report)
        return not (excess < -ROUNDING * signal.risk(effort).abs()).any()


class StatedMean(ClosedForm):
    """The mechanism's own `expected_payment`, which `checks.statements` compares with its pay."""

    name = "the mechanism's expected_payment"
    gauss_nodes = 3

    def applies(self) -> bool:
        one_by_one = self.game.paid_by != "batch_payments" or self.game.questions == 1
        return one_by_one and self._may_use_statement()

    def terms(self, contracts: Contracts, efforts: Tensor, seen: Tensor, reports: Tensor) -> Tensor:
        return self.game.expected_payment(contracts, efforts, seen, reports)

    def agrees(self, played: Round) -> bool:
        """No payment is below the stated lowest, and Gauss's few nodes do for the observation."""
        game, hired = self.game, played.accepted
        if (played.payments[hired] < game.mechanism.lowest_payment).any():
            return False
        some = torch.linspace(0, int(hired.sum()) - 1, min(8, int(hired.sum()))).long()
        contracts, effort = played.contracts[hired][some], played.efforts[hired][some]
        u, v = sobol(stream(0, "gauss"), TRIED_OBSERVATIONS, 2).T[..., None]
        seen = game.economy.signal.marginal_observation(game.at_least_some(effort), u, v)
        paid = self._honest(contracts, effort, seen)
        miss = (paid.mean(0) - self.honest_terms(contracts, effort)).abs()
        spread = (paid - paid.mean(0)).square().mean(0).sqrt()
        return bool((miss <= GAUSS_ERROR * spread + ROUNDING * paid.abs().mean(0)).all())

    def _may_use_statement(self) -> bool:
        """It must rest on the right prior, and lie above any floor."""
        game, mechanism = self.game, self.game.mechanism
        return (
            states_its_mean(mechanism)
            and mechanism.economy.signal is game.economy.signal
            and (game.payment_floor is None or game.payment_floor <= mechanism.lowest_payment)
        )


class StatedProduct(StatedMean):
    """For pay of the form fee + f₁·f₂·…·fₘ, with a factor for each question.

    The mechanism's `expected_payment` is fee + gᵐ, the mean pay if all m questions had the given
    observation and report. So g is the mean factor of one such question. The questions are
    independent, and a batch earns fee + g₁·g₂·…·gₘ.
    """

    def applies(self) -> bool:
        game = self.game
        batch = game.paid_by == "batch_payments" and game.questions > 1
        return batch and game.economy.signal.report_kind == "number" and self._may_use_statement()

    def terms(self, contracts: Contracts, efforts: Tensor, seen: Tensor, reports: Tensor) -> Tensor:
        """g. The fee is left out, since a small product would drown in its rounding."""
        stated = self.game.expected_payment(_without_fee(contracts), efforts, seen, reports)
        return stated.clamp(min=TINY) ** (1 / self.game.questions)

    def total(self, contracts: Contracts, terms: Tensor, weights: Tensor | None = None) -> Tensor:
        """Where one question stands for all, each of the others has the mean factor."""
        if terms.shape[-1] > 1:
            return contracts.fee + terms.prod(-1)
        first = terms[..., 0]
        usual = first if weights is None or not weights.ndim else (weights * first).sum(0)
        return contracts.fee + first * usual ** (self.game.questions - 1)

    def agrees(self, played: Round) -> bool:
        """Also, a batch with two sizes of error earns the geometric mean of two pure batches."""
        game, contracts, hired = self.game, played.contracts, played.accepted
        truth, count = played.draws.truth, game.questions
        error = game.economy.signal.risk(contracts.effort).sqrt()[..., None]

        def pay(terms: Contracts, misses: Tensor) -> Tensor:
            reports = truth[:, None] + error * misses.expand(count)
            verified = torch.ones_like(truth, dtype=torch.bool)
            return game.batch_payments(terms, hired, reports, truth, verified, seed=0)[hired]

        few = count // 2
        near, far = (pay(_without_fee(contracts), tensor(miss)) for miss in TRIED_MISSES)
        mixed = pay(contracts, tensor(TRIED_MISSES)[(torch.arange(count) >= few).long()])
        product = contracts.fee[hired] + near ** (few / count) * far ** (1 - few / count)
        multiplies = ((mixed - product).abs() <= ROUNDING * mixed.abs()).all()
        return bool(multiplies) and super().agrees(played)


def states_its_mean(mechanism: Mechanism) -> bool:
    """Whether it has an `expected_payment` that was written for its present payment."""
    stated = not inherits(mechanism, "expected_payment", Mechanism)
    return stated and stands_for(mechanism, "expected_payment", *PAYMENT_METHODS)


def _without_fee(contracts: Contracts) -> Contracts:
    return replace(contracts, fee=torch.zeros_like(contracts.fee))
