"""Proposes to plan each batch anew, which serves any pay and any kind of report.

Having seen its whole batch, the agent imagines the truths and the rivals' reports that may lie
behind it. From the best of a few first drafts, it then changes one answer after another for as
long as that raises its imagined pay (coordinate ascent). That is slow, and noisy where the pay has
steps, so it is kept only where it is confirmed to beat the other rules.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from cope_abm.audit.proposers.bench import Bench, Rule, Style
from cope_abm.audit.proposers.report_search import round_numbers
from cope_abm.market.evaluators.base import Observed
from cope_abm.market.markets import Situations
from cope_abm.market.nodes import CHUNK, Nodes
from cope_abm.market.strategy import Reporter, View

IMAGINED = 64  # truths for each question
STEPS = (1.0, 0.3, 0.1, 0.03)  # posterior standard deviations by which an answer moves, in turn
RETREATS = [0.2 / 2**n for n in range(8)]  # the same, by which all go back toward their draft
PROBING = 1 << 23  # reports that the planner may pay in one sample that is to confirm it
WORTH = 0.02  # of what the other rules gain: for less, it is not worth its time


@dataclass(frozen=True, eq=False)
class Planner:
    """A `Rule` that improves on the reports of `base`."""

    bench: Bench
    base: Rule | None

    def __call__(self, view: View, points: Tensor) -> Reporter:
        payoff, design = self.bench.payoff, self.bench.design
        base = self.base(view, points) if self.base else payoff.game.economy.signal.estimate
        # It cannot see its rivals, and imagines those of the nearest design point.
        situations = Situations(view, design.situations[points * design.size].rivals)

        def report(efforts: Tensor, seen: Tensor) -> Tensor:
            drafts, rows = base(efforts, seen), torch.arange(len(points)).expand(seen.shape[:-2])
            batches = (x.expand_as(seen).flatten(0, -3) for x in (efforts, seen, drafts))
            together = max(1, CHUNK // self.nodes.layout.size)
            parts = zip(*(x.split(together) for x in (rows.flatten(), *batches)), strict=True)
            return torch.cat([self._plan(situations[x], *rest) for x, *rest in parts]).view_as(seen)

        return report

    @property
    def nodes(self) -> Nodes:
        return Nodes.centred(self.bench.payoff.layout(1, IMAGINED))

    @property
    def slowness(self) -> int:
        """The payments that it tries for one batch."""
        payoff = self.bench.payoff
        labels = payoff.game.economy.signal.label_count
        each = 2 * labels - 1 if labels else 2 * len(STEPS)
        return IMAGINED * each * (payoff.questions + 2)

    def _plan(self, situations: Situations, efforts: Tensor, seen: Tensor, best: Tensor) -> Tensor:
        """The reports for batches [n, 1, questions], from the draft `best`."""
        payoff = self.bench.payoff
        outlook = payoff.outlook(situations, Observed(efforts, seen[None]), self.nodes)

        def value(reports: Tensor) -> Tensor:
            return payoff.utility.sure(outlook.pay(reports[None]), outlook.chances)[0, ..., None]

        def so_far() -> Tensor:
            return best

        earned, trials = value(best), self._labels if payoff.game.on_labels else self._numbers
        for trial in trials(so_far, efforts):
            found = value(trial)
            best, earned = trial.where(found > earned, best), found.maximum(earned)
        return best

    def _numbers(self, best: Callable[[], Tensor], efforts: Tensor) -> Iterator[Tensor]:
        """Drafts in round or equal numbers, then ever smaller moves of one answer or of all."""
        space, draft = self.bench.payoff.game.report_space, best()
        yield from ((draft / unit).round() * unit for unit in round_numbers(space.signal.sd))
        yield draft.mean(-1, keepdim=True).expand_as(draft)
        for step in STEPS:
            lengths = step * space.width(efforts)
            together = space.gap(best().mean(-1, keepdim=True), best()) * step
            for move in [together, lengths, *(lengths * x for x in torch.eye(draft.shape[-1]))]:
                start = best()
                yield from (space.moved(start, sign * move) for sign in (1, -1))
        for step in RETREATS:  # a prize may need no more than the edge of a window
            lengths = step * space.width(efforts)
            yield space.moved(best(), space.gap(draft, best()).clamp(-lengths, lengths))

    def _labels(self, best: Callable[[], Tensor], efforts: Tensor) -> Iterable[Tensor]:
        """Drafts with one label on ever more questions, then every other label for each answer."""
        count, draft = self.bench.payoff.game.economy.signal.label_count, best()
        for first in torch.ones(draft.shape[-1], draft.shape[-1]).tril().bool():
            yield from (draft.masked_fill(first, label) for label in range(count))
        for answer in torch.eye(draft.shape[-1]):
            start = best()
            yield from ((start + shift * answer) % count for shift in range(1, count))


def propose_planning(
    bench: Bench, base: Rule | None, efforts: Tensor, negligible: Tensor
) -> Style | None:
    """A planner, if it beats `base` at one of the `efforts` by more than `negligible` [P]."""
    planner = Planner(bench, base)
    batches = PROBING * bench.precision / (planner.slowness * bench.payoff.layout(1, 1).size)
    small = bench.few(max(1, round(batches / len(efforts) / bench.design.size)))
    least = negligible[: len(small.design)]
    if base:
        added = bench.sure([None, base], efforts[:, None], bench.nodes(0.25)).diff(dim=-1)
        least = least + WORTH * added.mean().clamp(min=0) * least / negligible.mean()
    # With the fewest nodes that it can have, which is one batch in each situation.
    found = replace(small, precision=0.0).confirms(planner, base, efforts, least)
    return Style(planner, slowness=planner.slowness) if found else None
