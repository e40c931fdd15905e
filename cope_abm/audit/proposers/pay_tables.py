"""What each report earns on labels, as a table over the truths. That gives exact best responses.

Given its labels s, an agent knows the chance of each truth x, and so the best reports r. The tables
do not depend on its effort. They are sampled in a few independent replicates, unless the pay leaves
nothing to chance. The mean over the replicates of each one's own best is never below the true best
on average (Jensen's inequality), which gives an upper bound.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial, reduce
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from cope_abm.audit.proposers.batch_form import Form
from cope_abm.audit.proposers.bench import Bench
from cope_abm.economy.labels import label_at, labels_of
from cope_abm.economy.significance import critical_t
from cope_abm.market.evaluators.base import Observed
from cope_abm.market.nodes import Nodes
from cope_abm.market.uniform import sobol, uniform
from cope_abm.runtime.generators import stream

MOST_OUTCOMES = 1100  # of a batch, for enumeration: the table has the square of this many entries
REPLICATES = 8
REPORTS = 1 << 22  # that are paid for one replicate
HELD = 1 << 18  # reports in the markets that are held at once
BATCHES, ENTRIES = 2048, 1 << 18  # that value a pairwise rule in a replicate, and their most labels
RARE = 1 / 8  # of an even share: a rarer class is sampled this often, so that it is seen at all
ROUNDING = 1e-12  # of the table's range: a smaller gain is a tie

Answering = Callable[[Tensor], Tensor]
"""The labels seen [..., questions] -> the reports."""


class Best(NamedTuple):
    """The best reports after some efforts, and what any reports add there to honest ones."""

    answering: Answering
    added: Callable[[Answering], float]
    most: float  # an upper confidence bound
    honest: float  # the W of honest reports, up to a constant
    confirmed: bool = False  # whether the table itself shows that these reports gain


class PayTable(ABC):
    exact = True
    """Whether the pay has the form that the table assumes."""

    def __init__(self, bench: Bench) -> None:
        self.bench, self.payoff, self.questions = bench, bench.payoff, bench.payoff.questions
        self.signal = labels_of(bench.payoff.game.economy.signal)
        self.classes = self.signal.label_count

    @abstractmethod
    def best(self, efforts: Tensor) -> Best:
        """After `efforts` [questions]. A report leaves the honest one only for a clear gain."""

    def _paying(self, x: Tensor) -> tuple[Callable[[Tensor], Tensor], Tensor]:
        """The payments [cases, n] for reports [n, questions] in fresh markets with the truths x."""
        payoff, rng, x = self.payoff, self.bench.rng, x[None, :, None]
        situations = self.bench.design.situations
        situations = situations[torch.from_numpy(rng.integers(len(situations), size=x.shape[1]))]
        nodes = Nodes.draw(payoff.layout(1, 1), len(situations), rng)
        outlook = payoff.outlook(situations, Observed(x, x, x=x), nodes)
        return lambda sent: outlook.pay(sent[None, :, None])[:, 0, :, 0], outlook.chances.view(
            -1, 1
        )


class Enumeration(PayTable):
    """V[x, r]: the expected utility of every batch of reports under every batch of truths."""

    def __init__(self, bench: Bench) -> None:
        super().__init__(bench)
        game, labels = self.payoff.game, torch.arange(self.classes, dtype=torch.float64)
        self.batches = torch.cartesian_prod(*[labels] * self.questions).view(-1, self.questions)
        chance = self.payoff.evaluator.needs_others or game.has_random_payments
        sampled = chance or (self.questions > 1 and 0 < game.economy.verification < 1)
        size = len(self.batches) * self.payoff.layout(1, 1).size
        markets = max(1, round(REPORTS * bench.precision / len(self.batches) / size) * sampled)
        self.base = float(
            bench.sure([None], bench.design.view.contracts.effort[:1], bench.nodes(0.1)).mean()
        )
        self.tables = torch.stack(
            [self._table(markets) for _ in range(REPLICATES if sampled else 1)]
        )

    def best(self, efforts: Tensor) -> Best:
        joint = self.signal.class_chances[:, None] * self.signal.seen_chances(efforts)  # [m, x, s]
        worth = self.tables  # becomes Σₓ P(x, s)·V[x, r], half of the questions at a time
        for half in joint.tensor_split(2):
            if len(half):
                both = reduce(torch.kron, half)
                worth = worth.unflatten(1, (len(both), -1)).movedim(1, -1) @ both
                worth = worth.transpose(2, 3).flatten(1, 2)
        honest = worth.diagonal(dim1=1, dim2=2)
        gains, felt = worth - honest[..., None], honest.mean(0).sum()
        chances = reduce(torch.kron, joint.sum(1))[:, None]
        clear = gains.mean(0) - _margin(gains, 1.0) - ROUNDING * self.tables.abs().max() * chances
        best = self.batches[clear.fill_diagonal_(0).argmax(1)]

        sure = self.payoff.utility.inverse

        def added(answering: Answering) -> float:
            chosen = self._place(answering(self.batches))[:, None]
            return float(sure(felt + gains.mean(0).gather(1, chosen).sum()) - sure(felt))

        most = sure(felt + _upper(gains.amax(2).sum(1))) - sure(felt)
        return Best(lambda seen: best[self._place(seen)], added, float(most), float(sure(felt)))

    def _place(self, batches: Tensor) -> Tensor:
        return (
            batches @ self.classes ** torch.arange(self.questions - 1, -1, -1.0).double()
        ).long()

    def _table(self, markets: int) -> Tensor:
        x = self.batches.repeat_interleave(markets, 0)
        rows = []
        for some in x.split(max(1, HELD // self.payoff.layout(1, 1).size)):
            pay, chances = self._paying(some)
            felt = (self.payoff.utility(pay(r.expand_as(some)) - self.base) for r in self.batches)
            rows.append(torch.stack([(chances * one).sum(0) for one in felt], 1))
        return torch.cat(rows).view(len(self.batches), markets, -1).mean(1)


class PairTable(PayTable):
    """C[j, x, x′, r]: what the report r adds on a question j with the truth x, if others have x′.

    The pay of a batch is linear in the shares of the other questions' truths, where it adds up or
    compares pairs of questions. For any other pay this is an approximation around honest play.
    """

    def __init__(self, bench: Bench, form: Form) -> None:
        super().__init__(bench)
        self.compares = form.alike and not form.adds_up
        self.exact = (
            form.adds_up or (form.pairwise and form.alike)
        ) and not self.payoff.utility.risk_aversion
        places = torch.eye(self.questions, dtype=torch.bool)
        self.groups = places.any(0, keepdim=True) if form.alike else places
        size = self.payoff.layout(1, 1).size * len(self.groups) * self.classes * (self.classes - 1)
        markets = max(round(REPORTS * bench.precision / size), 8 * self.classes)
        tables = torch.stack([self._regression(markets) for _ in range(REPLICATES)])
        self.tables = tables.expand(-1, self.questions, -1, -1, -1)

    def best(self, efforts: Tensor) -> Best:
        signal = self.signal
        places = torch.arange(self.questions)
        labels = torch.arange(self.classes)
        beliefs = signal.posterior_chances(efforts[:, None], labels)  # [j, s, x]
        worth = torch.einsum("jsx,njxyr->njsyr", beliefs, self.tables)
        gains = worth - worth[:, :, labels, :, labels].permute(1, 2, 0, 3)[..., None]
        usual = self._shares(signal.class_chances.expand(self.questions, -1))
        errors = _margin(torch.einsum("njsyr,jy->njsr", gains, usual), 1.0)
        errors = (errors + ROUNDING * self.tables.abs().max()) * (1 - torch.eye(self.classes))

        def gains_after(seen: Tensor, table: Tensor) -> Tensor:
            """[..., j, r]."""
            shares = self._shares(beliefs[places, seen.long()])
            return (table[places, seen.long()] * shares[..., None]).sum(-2)

        mean = gains.mean(0)

        def beyond(t: float, seen: Tensor) -> Tensor:
            return (gains_after(seen, mean) - t * errors[places, seen.long()]).argmax(-1).double()

        count = min(BATCHES, max(ENTRIES // gains[0, :, 0].numel(), 16))
        chances = signal.class_chances @ signal.seen_chances(efforts)
        rng = stream(0, "batches")  # each replicate has its own, so the bound has their error too
        seen = label_at(chances, torch.stack([sobol(rng, count, self.questions) for _ in gains]))

        def added(answering: Answering) -> float:
            chosen = gains_after(seen, mean).gather(-1, answering(seen).long()[..., None])
            return float(chosen.sum() / count / REPLICATES)

        pairs = zip(seen, gains, strict=True)
        most = torch.stack([gains_after(*pair).amax(-1).sum() / count for pair in pairs])
        honest = torch.einsum("js,jsys,jy->", chances, worth.mean(0), usual)
        # Once a gain is confirmed, only its size is open, and a likely one will do.
        confirmed = added(partial(beyond, critical_t(REPLICATES, errors.numel()))) > 0
        answering = partial(beyond, 1.0 if confirmed else critical_t(REPLICATES))
        return Best(answering, added, float(_upper(most)), float(honest), confirmed and self.exact)

    def _shares(self, truths: Tensor) -> Tensor:
        """For each question, the mean [..., j, x′] of the other questions' `truths`."""
        if not self.compares:
            return truths.new_ones(*truths.shape[:-1], 1)
        return (truths.sum(-2, keepdim=True) - truths) / (self.questions - 1)

    def _regression(self, markets: int) -> Tensor:
        """From the pay for r on all of a group's questions whose truth is x, less that for 0."""
        signal = self.signal
        rng = self.bench.rng
        effort = self.bench.design.view.contracts.effort[0]
        chances = signal.class_chances.clamp(min=RARE / self.classes)
        truths = label_at(chances / chances.sum(), uniform(rng, markets, self.questions))
        regressors, added = [], []
        for x in truths.split(max(1, HELD // self.payoff.layout(1, 1).size)):
            pay, weights = self._paying(x)
            seen = signal.observe(x, effort, uniform(rng, *x.shape))
            kinds = one_hot(x.long(), self.classes).double()
            changed = self.groups[:, None, None] & kinds.permute(2, 0, 1).bool()  # [group, x, n, j]
            regressors.append(torch.einsum("gxnj,njy->gxny", changed.double(), self._shares(kinds)))
            trials = (
                seen.masked_fill(one, r)
                for one in changed.flatten(0, 1)
                for r in range(self.classes)
            )
            paid = torch.stack([(weights * pay(trial)).sum(0) for trial in trials])
            paid = paid.view(*changed.shape[:2], self.classes, -1).mT
            added.append(paid - paid[..., :1])
        pairs, changes = torch.cat(regressors, 2), torch.cat(added, 2)
        table = torch.linalg.pinv(pairs) @ changes
        if not (self.compares and self.exact):
            return table
        # Over pairs, C = D(x) + B(x′) − B(x). One label throughout shows D alone. Where that earns
        # nothing for sure, as under correlated agreement, its ties so stay free of noise.
        alike, others = torch.linalg.pinv(pairs.sum(-1).mT) @ changes.sum(1), table.mean(1)
        return (alike - others)[:, :, None] + others[:, None]


def pay_table(bench: Bench, form: Form) -> PayTable:
    """Enumeration, unless the batch is too long for that, or the pay has a form that needs none."""
    questions, classes = bench.payoff.questions, bench.payoff.game.economy.signal.label_count
    simple = form.adds_up or (form.pairwise and form.alike)
    if questions == 1 or (classes**questions <= MOST_OUTCOMES and not simple):
        return Enumeration(bench)
    return PairTable(bench, form)


def _margin(replicates: Tensor, t: float) -> Tensor:
    """So many standard errors of the mean over the first axis. A single replicate is exact."""
    count = len(replicates)
    return t * replicates.std(0) / count**0.5 if count > 1 else torch.zeros_like(replicates[0])


def _upper(replicates: Tensor) -> Tensor:
    return replicates.mean(0) + _margin(replicates, critical_t(REPLICATES))
