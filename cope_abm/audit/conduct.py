"""What each type does under a deviation, in figures. The words and `regret.csv` rest on them."""

import pandas as pd
import torch
from torch import Tensor
from torch.nn.functional import one_hot

from cope_abm.audit.words.conduct import spread_in_words
from cope_abm.audit.words.label_maps import chances_from, map_in_words
from cope_abm.market.nodes import Nodes
from cope_abm.market.payoff import Payoff, Sample
from cope_abm.market.strategy import Reporter, Strategy
from cope_abm.runtime.generators import stream

BATCHES = 512  # for each type, so that a rare change of a report shows
OBSERVATIONS = 4  # under each contract at least, and at most so many times the sample's own
DEPENDS = 0.1  # of the reports' squared distance from honest ones, which shuffling must change


def conduct_of(
    payoff: Payoff, deviation: Strategy, present: Strategy, sample: Sample
) -> pd.DataFrame:
    """A row for each type. Means are over the contracts that it accepts."""
    new, old = (_sums(payoff, strategy, sample) for strategy in (deviation, present))
    accepted = new["accepted"]
    columns = {
        "hired": new["hired"],
        "declined": (1 - accepted / new["hired"]).nan_to_num(0.0),
        "effort": new["efforts"].mean(-1) / accepted,
        "requested_effort": new["requested"] / accepted,
        "present_declined": (1 - old["accepted"] / old["hired"]).nan_to_num(0.0),
        "present_effort": old["efforts"].mean(-1) / old["accepted"],
        "by_batch": new["shuffled"] > DEPENDS * new["error"],
    }
    if "labels" not in new:
        columns["report_offset"] = new["offset"] / accepted
        columns["report_slope"] = (new["product"] / new["news"]).nan_to_num(0.0)
        columns["report_distance"] = (new["square"] / accepted).sqrt()
    table = pd.DataFrame({name: values.numpy() for name, values in columns.items()})
    table["spread"] = [spread_in_words(efforts.numpy()) for efforts in new["efforts"]]
    if "labels" in new:
        maps = [[chances_from(one.numpy()) for one in sums["labels"]] for sums in (new, old)]
        table["best_map"] = list(
            map(map_in_words, maps[0], table["by_batch"], new["error"] / accepted)
        )
        table["changes_map"] = table["best_map"] != list(map(map_in_words, maps[1]))
    return table


def _sums(payoff: Payoff, strategy: Strategy, sample: Sample) -> dict[str, Tensor]:
    """Means [types, ...] over all markets, which are 0 where the agent does not work."""
    rows, situations = payoff.hired(strategy, sample)
    view, markets, signal = situations.view, sample.markets, payoff.game.economy.signal
    if not len(rows):
        view, rows = view.map(lambda x: x.new_zeros(1, 1)), rows.new_zeros(1)
    response = strategy.response_to(view)
    batches = min(BATCHES / len(markets), OBSERVATIONS * sample.layout.observations)
    reporter, batches = response.reporter or signal.estimate, max(batches, OBSERVATIONS)
    works = {
        "accepted": torch.ones(len(rows)).double(),
        "efforts": response.efforts[:, 0],
        "requested": view.contracts.effort[:, 0],
        **_reporting(payoff, response.efforts, reporter, batches),
    }
    weights = markets.weights[rows % len(markets)] * view.contracts.hired[:, 0]
    types = rows // len(markets)

    def mean(values: Tensor, weights: Tensor) -> Tensor:
        weighted = (values.movedim(0, -1) * weights).movedim(-1, 0).nan_to_num(0.0)
        return weighted.new_zeros(len(sample.types), *values.shape[1:]).index_add(
            0, types, weighted
        )

    sums = {name: mean(values, weights * response.accept[:, 0]) for name, values in works.items()}
    return sums | {"hired": mean(works["accepted"], weights)}


def _reporting(
    payoff: Payoff, efforts: Tensor, reporter: Reporter, batches: float
) -> dict[str, Tensor]:
    """Means [n, ...] over so many `batches` after `efforts` [n, 1, questions].

    `offset` and `square` are the first two moments of report − estimate, in the report space's
    widths. `product`/`news` is the slope of that on the estimate, with weights that keep far
    observations from deciding it. `shuffled` is how far a report moves with its question's place
    and company.
    """
    signal, space = payoff.game.economy.signal, payoff.game.report_space
    nodes = Nodes.draw(payoff.layout(batches, 1), len(efforts), stream(0, "conduct"))
    seen = payoff.observe(efforts, nodes).seen
    reports, estimate = reporter(efforts, seen), signal.estimate(efforts, seen)

    def shuffle(values: Tensor) -> Tensor:
        columns = [one.roll(place, 0) for place, one in enumerate(values.unbind(-1))]
        return torch.stack(columns, -1).roll(1, -1)

    again = reporter(efforts.roll(1, -1), shuffle(seen)) if seen.shape[-1] > 1 else reports
    found = {
        "error": space.error(reports, estimate) ** 2,
        "shuffled": space.error(again, shuffle(reports)) ** 2,
    }
    if count := signal.label_count:
        pairs = (
            one_hot((count * seen + reports).long(), count**2).sum((0, 2, 3)).view(-1, count, count)
        )
        return {"labels": pairs.double(), **{k: v.mean((0, 2, 3)) for k, v in found.items()}}
    lie = space.gap(reports, estimate) / space.width(efforts)
    news = space.gap(estimate, space.centre) / space.width(efforts)
    found |= {
        "offset": lie,
        "square": lie**2,
        "product": lie * news / (1 + news**2),
        "news": news**2 / (1 + news**2),
    }
    return {name: values.mean((0, 2, 3)) for name, values in found.items()}
