"""The maps from seen to reported labels that the audit tries."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from cope_abm.economy.numerics import tensor

MOST_ENUMERATED = 5  # classes: six would have 46,656 maps
MIXED_SHARES = (0.1, 0.3, 0.6)  # of the answers to one label, which a mixture gives otherwise
CLIMBS = 6  # rounds of the local search, at most. Pay that adds up over questions takes one


def honest_map(classes: int) -> Tensor:
    """[1, L, L]."""
    return torch.eye(classes, dtype=torch.float64)[None]


def constant_maps(classes: int) -> Tensor:
    return _tables(torch.arange(classes)[:, None].expand(-1, classes))


def all_maps(classes: int) -> Tensor:
    return _tables(torch.cartesian_prod(*[torch.arange(classes)] * classes))


def neighbours(table: Tensor) -> Tensor:
    """[s, r, L, L]: the map `table` [L, L], except that it reports r when it sees s."""
    classes = len(table)
    changed = torch.eye(classes, dtype=torch.bool)[:, None, :, None]
    return torch.where(changed, honest_map(classes)[0, None, :, None], table)


def mixtures(maps: Tensor) -> Tensor:
    """Maps that answer one label otherwise than one of `maps` does, but only some of the time."""
    shares = tensor(MIXED_SHARES)[:, None, None, None]
    mixed = [table.lerp(neighbours(table).flatten(0, 1), shares) for table in maps]
    return torch.cat(mixed).flatten(0, 1)


def climbed_maps(classes: int, earned: Callable[[Tensor], Tensor]) -> Tensor:
    """The maps that a local search reaches from the honest one, with their neighbours.

    `earned` gives the pay [M, E] of maps at a few efforts, always on one sample. At each effort,
    every row of the map takes the report that would be best if it alone changed.
    """
    found, newest = honest_map(classes), honest_map(classes)
    for _ in range(CLIMBS):
        near = torch.cat([neighbours(table).flatten(0, 1) for table in newest])
        pay = earned(near).view(len(newest), classes, classes, -1)
        leaders = pay.amax((1, 2)).argmax(0)  # for each effort, the map with the best neighbour
        rows = pay[leaders, ..., torch.arange(len(leaders))].argmax(-1)
        newest = distinct(found, _tables(rows))[len(found) :]
        found = torch.cat([found, newest])
        if not len(newest):
            break
    return torch.cat([constant_maps(classes), *(neighbours(one).flatten(0, 1) for one in found)])


def distinct(*maps: Tensor) -> Tensor:
    """All `maps` in their order, each at its first place only."""
    joined = torch.cat(maps)
    return torch.stack(list({table.numpy().tobytes(): table for table in joined}.values()))


def numbers_of(wanted: Tensor, maps: Tensor) -> Tensor:
    """The place of each `wanted` map among `maps`."""
    places = {table.numpy().tobytes(): place for place, table in enumerate(maps)}
    return torch.tensor([places[table.numpy().tobytes()] for table in wanted])


def _tables(reports: Tensor) -> Tensor:
    """From the label [M, L] that each map reports for each label seen."""
    return one_hot(reports, reports.shape[-1]).double()
