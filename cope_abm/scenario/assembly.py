"""From a resolved scenario to a game and its players."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import torch

from cope_abm.economy import Economy, Labels, Power, Signal
from cope_abm.economy.costs import check_cost
from cope_abm.economy.empirical import Empirical
from cope_abm.economy.signals import check_signal
from cope_abm.errors import require
from cope_abm.market import Bidder, Game, Group, Lineup, Market
from cope_abm.market.bidder import DECIDING
from cope_abm.market.checks.conformance import check_mechanism, check_one_contract
from cope_abm.market.evaluators import evaluators_for
from cope_abm.market.guard import call
from cope_abm.market.uniform import sobol
from cope_abm.runtime.generators import reproducible, stream
from cope_abm.runtime.own_code import users_errors
from cope_abm.scenario import catalog
from cope_abm.scenario.spec import Part, Population, Spec


@dataclass(frozen=True)
class Setup:
    spec: Spec
    game: Game
    groups: list[Group]

    def market(self, groups: Sequence[Group] | None = None) -> Market:
        return Market(Lineup(self.game, self.groups if groups is None else groups, self.spec.seed))

    def recast(self, kind: type[Bidder]) -> list[Group]:
        """The groups with learners and truthful agents turned into `kind`; fixed rules stay."""
        return [one if is_fixed(one.kind) else as_kind(one, kind) for one in self.groups]

    @property
    def all_fixed(self) -> bool:
        """Whether every agent follows a fixed rule."""
        return all(is_fixed(group.kind) for group in self.groups)

    def warnings(self) -> tuple[str, ...]:
        """What the user should know before trusting a result."""
        with reproducible(self.spec.seed):
            found = list(call(self.game.mechanism, "warnings"))
        if self.spec.decline_fee and not self.game.mechanism.takes_bids:
            found.append(
                "decline_fee is not charged: it is a fee for declining a contract that one bid "
                "for, and this mechanism takes no bids."
            )
        laws = [self.game.bid_range, *(group.types for group in self.groups)]
        for law in dict.fromkeys(laws):
            if isinstance(law, Empirical):
                found += law.warnings()
        return tuple(found)


def assemble(spec: Spec, *, checks: bool = True) -> Setup:
    """Build every part and try it once, so that bad input shows before any work starts.

    Without `checks`, the mechanism is not tested against the rules that it must keep.
    """
    with reproducible(spec.seed):
        types, signal = catalog.build("types", spec.types), _signal(spec.signal)
        cost = catalog.build("cost", spec.cost)
        rules = spec.value, spec.verification, spec.questions
        economy = Economy(spec.agents, cost, types, signal, *rules)
        believed = economy
        if not isinstance(economy.cost, Power):
            check_cost(economy.cost, types.low, types.high, signal.prior_effort)
        if spec.belief.types is not None:
            believed = replace(believed, types=catalog.build("types", spec.belief.types))
        if spec.belief.signal is not None:
            believed = replace(believed, signal=_signal(spec.belief.signal))
            require(
                type(believed.signal) is type(signal)
                and believed.signal.label_count == signal.label_count,
                "belief.signal must be the same kind of signal as `signal`, with the same loss "
                "and any labels",
            )
        mechanism = catalog.build("mechanism", spec.mechanism, believed)
        require(
            hasattr(mechanism, "economy"),
            f"{type(mechanism).__name__}.__init__ must call super().__init__(economy)",
        )
        require(
            spec.limited_liability or not spec.deposit, "deposit needs limited_liability = true"
        )
        floor = 0.0 - spec.deposit if spec.limited_liability else None
        decline_fee = spec.decline_fee if mechanism.takes_bids else 0.0
        game = Game(economy, mechanism, floor, decline_fee, enforced=frozenset(spec.enforced))
        bids = believed.types.at(sobol(stream(0, "trial"), 7, min(spec.agents, 1000)))
        game.contracts(torch.cat([bids, believed.types.at(bids.new_zeros(bids.shape))[:1]]))
        if game.on_labels:
            check_one_contract(game, bids)
        is_own = spec.mechanism["name"] not in catalog.names("mechanism")
        if checks and (is_own or spec.verification < 1):
            check_mechanism(game, bids)
        evaluators_for(game)  # which plays a trial round
        return Setup(spec, game, _groups(spec, economy))


def make_group(spec: Spec, entry: Population, economy: Economy, name: str, count: int) -> Group:
    policies = dict(entry.policies or spec.policies)
    return Group(
        name=name,
        kind=catalog.find("agent", entry.agent["name"]),  # type: ignore[arg-type]
        count=count,
        types=economy.types if entry.types is None else catalog.build("types", entry.types),
        parameters=catalog.parameters(entry.agent),
        risk_aversion=spec.risk_aversion if entry.risk_aversion is None else entry.risk_aversion,
        shared=spec.training.shared if entry.shared is None else entry.shared,
        policies={key: partial(catalog.build, "policy", part) for key, part in policies.items()},
        training=spec.training.data(),
        bundled=entry.agent["name"] in catalog.names("agent"),
    )


def as_kind(group: Group, kind: type[Bidder]) -> Group:
    return replace(group, kind=kind, parameters={}, shared=True)


def is_fixed(kind: type[Bidder]) -> bool:
    """Whether it follows a rule of its own: it neither learns nor plays truthfully."""
    members = (*DECIDING, "__init__", "pools", "names")
    truthful = all(getattr(kind, name) is getattr(Bidder, name) for name in members)
    return not (kind.learns or truthful)


def _signal(part: Part) -> Signal:
    signal = catalog.build("signal", part)
    require(signal.sd > 1e-7, f"the signal's prior is too narrow to compute with: sd {signal.sd:g}")
    if part["name"] not in catalog.names("signal"):
        require(
            (signal.report_kind == "label") == isinstance(signal, Labels),
            "a signal whose reports are labels must be a subclass of cope_abm.Labels",
        )
        with users_errors(f"the signal {type(signal).__name__}", all_of_them=True):
            check_signal(signal)
    return signal


def _groups(spec: Spec, economy: Economy) -> list[Group]:
    counts = [entry.count for entry in spec.population]
    fixed = sum(count or 0 for count in counts)
    require(counts.count(None) <= 1, "only one group of the population may leave out its `count`")
    require(
        fixed <= spec.agents if None in counts else fixed == spec.agents,
        f"the population's counts add up to {fixed}, but agents = {spec.agents}",
    )
    groups: dict[str, Group] = {}
    for number, entry in enumerate(spec.population):
        name = entry.name or catalog.short_name(entry.agent)
        require(entry.name not in groups, f"two groups of the population are named '{name}'")
        name = f"{name}.{number}" if name in groups else name
        count = spec.agents - fixed if entry.count is None else entry.count
        groups[name] = make_group(spec, entry, economy, name, count)
    return [group for group in groups.values() if group.count]
