"""An agent whose four decisions are policies."""

import torch
from torch import Tensor

from cope_abm.economy.labels import labels_of
from cope_abm.learning.grain import Grain, grain_for
from cope_abm.learning.mirror import reports_in_mirror
from cope_abm.learning.scales import Scales, typical_work
from cope_abm.learning.settings import Settings
from cope_abm.learning.softmax_table import SoftmaxTable
from cope_abm.learning.trainable_policy import TrainablePolicy, section
from cope_abm.market import Bidder
from cope_abm.market.uniform import sobol, uniform
from cope_abm.mechanisms import Contracts
from cope_abm.runtime.generators import stream

EXAMPLES = 512  # typical inputs, from which a policy takes its knots and scales
EXAMPLE_SPREAD = 1.5  # their standard deviation, where inputs are scaled contracts
STEEPEST = 4  # slope of the bid in the type, where a policy extrapolates
ATTENTIONS = (0.1, 0.9)  # between which a learner on labels starts: at 0 it could learn no map
NEAR_TRUTHFUL = 0.02  # the most by which such a start leans toward the random one
IMITATION_STEPS = 40  # fit a start to truthful play, to well within that


class PolicyBidder(Bidder):
    """Holds a policy for each decision. A subclass says how they learn."""

    learns = True
    settings = Settings()
    """A subclass may bring its own. The `training` keys that a scenario sets override them."""
    own_rules: frozenset[str] = frozenset()
    """The decisions that a subclass takes by a rule of its own, in place of a policy."""

    def prepare(self) -> None:
        self.settings = self.settings.for_scenario(self.group.training)
        mirrored = self.settings.mirror and reports_in_mirror(self)
        self.scales = Scales(self, typical_work(self.game), mirrored)
        self.memory: dict[str, Tensor] = {}
        points = sobol(stream(0, "examples"), EXAMPLES, self.people)
        bid_inputs = self.scales.bid_inputs(self.scales.training_types(points))
        family = "bid" if self.names == 1 else "effort"  # a team's bid has several inputs too
        self.stages = {
            "bid": TrainablePolicy(self.group.policies[family](bid_inputs.flatten(0, 1)))
        }
        self.add_stage("effort", "effort", self.contract_width)
        if self.game.on_labels:
            self._start_on_labels(self.scales.training_types(points))
            return
        self.add_stage("report", "report", 4)
        if self.settings.start == "near-truthful":
            self._start_near_truthful(self.scales.training_types(points))

    @property
    def contract_width(self) -> int:
        """The number of `Scales.effort_inputs`."""
        return 8 if self.pools else 4

    @property
    def grain(self) -> Grain:
        return grain_for(self.payoff, self.settings)

    def add_stage(self, name: str, family: str, width: int, agreeing: bool = False) -> None:
        """A policy of the scenario's `family`. Near truthful play, an `agreeing` one says yes."""
        examples = torch.special.ndtri(sobol(stream(0, "examples"), EXAMPLES, width))
        policy = self.stages[name] = TrainablePolicy(
            self.group.policies[family](EXAMPLE_SPREAD * examples)
        )
        if agreeing and self.settings.start == "near-truthful":
            self._imitate(policy, EXAMPLE_SPREAD * examples, examples.new_ones(EXAMPLES))

    def act(self, decision: str, inputs: Tensor) -> Tensor:
        return self.stages[decision](inputs)

    def bid(self, types: Tensor) -> Tensor:
        scales = self.scales
        bids = scales.bid(self.act("bid", scales.bid_inputs(types)))
        # Types too cheap and rare to train on can do much of the work. There the policy
        # extrapolates, but its bid may not run away from that of the cheapest trained type.
        if (beyond := types < scales.cheapest).any():
            rows = beyond.any(-1)
            trained = types[rows].clamp(min=scales.cheapest)
            edge = scales.bid(self.stages["bid"](scales.bid_inputs(trained)))
            reach = STEEPEST * (trained - types[rows]).amax(-1, keepdim=True)
            bids[rows] = bids[rows].clamp(edge - reach, edge + reach)
        return bids

    def effort(self, types: Tensor, contracts: Contracts) -> Tensor:
        action = self.act("effort", self.scales.effort_inputs(types, contracts))
        return self.scales.effort(action) * self.workers(contracts)

    def report(
        self, types: Tensor, contracts: Contracts, effort: Tensor, observation: Tensor
    ) -> Tensor:
        if self.game.on_labels:
            return super().report(types, contracts, effort, observation)  # by `report_chances`
        inputs = self.scales.report_inputs(contracts, effort, observation)
        return self.scales.report(self.act("report", inputs), observation)

    def report_chances(
        self, types: Tensor, contracts: Contracts, effort: Tensor, observation: Tensor
    ) -> Tensor | None:
        if not self.game.on_labels:
            return None
        return self.label_policy.chances(labels_of(self.signal).attention(effort), observation)

    def workers(self, contracts: Contracts) -> Tensor:
        """Which names work: every hired one, but no more of them than there are people."""
        hired = contracts.hired
        return hired if self.people == self.names else hired & (hired.cumsum(-1) <= self.people)

    def state(self) -> dict[str, Tensor]:
        parts = {name: policy.state() for name, policy in self._learned.items()}
        parts["scales"] = {
            "units": self.scales.units,
            "mirrored": torch.tensor(self.scales.mirrored),
        }
        parts["memory"] = self.memory
        return {f"{name}.{key}": v for name, part in parts.items() for key, v in part.items()}

    def restore(self, state: dict[str, Tensor]) -> None:
        for name, policy in self._learned.items():
            policy.restore(section(state, name))
        self.memory = section(state, "memory")
        self.scales = Scales(self, state["scales.units"], bool(state["scales.mirrored"]))

    @property
    def _learned(self) -> dict[str, TrainablePolicy | SoftmaxTable]:
        """Every policy, by its name in a checkpoint."""
        return {**self.stages, **({"labels": self.label_policy} if self.game.on_labels else {})}

    def _start_on_labels(self, types: Tensor) -> None:
        """Random logits and a random attention, unless `training.start` asks for truthful play."""
        classes, contracts = self.signal.label_count, self.game.common_contract
        logits, attention = torch.randn(classes, classes), torch.empty(()).uniform_(*ATTENTIONS)
        effort = (attention / (1 - attention)).double()
        if self.settings.start == "near-truthful":
            logits = torch.eye(classes).lerp(logits.softmax(1), NEAR_TRUTHFUL).log()
            effort = contracts.effort
        self.label_policy = SoftmaxTable(logits)
        inputs = self.scales.effort_inputs(types, contracts.map(lambda t: t.expand_as(types)))
        self._imitate(
            self.stages["effort"], inputs, self.scales.effort_action(effort).expand_as(types)
        )

    def _start_near_truthful(self, types: Tensor) -> None:
        """Only `training.start` asks for this: no other start is shown truthful play."""
        scales, signal, stages = self.scales, self.signal, self.stages
        rng, bids = stream(0, "near-truthful"), self.game.truthful_bids(types)
        self._imitate(stages["bid"], scales.bid_inputs(types), scales.bid_action(bids))

        economy = self.game.economy
        crowd = economy.types.ppf(uniform(rng, len(types), economy.agents - self.people))
        contracts = self.game.contracts(
            torch.cat([bids, self.game.truthful_bids(crowd)], 1), seed=0
        )
        contracts = contracts[:, : self.names]
        effort, hired = contracts.effort, contracts.hired
        inputs = scales.effort_inputs(types, contracts)
        self._imitate(stages["effort"], inputs[hired], scales.effort_action(effort)[hired])

        effort = effort * (0.5 + uniform(rng, *effort.shape))  # honest after other efforts too
        x = signal.prior(uniform(rng, len(types), 1))
        seen = self.game.observe(x, effort, uniform(rng, *effort.shape))
        honest = signal.report_space.score(signal.estimate(effort, seen))
        honest = honest.abs() if scales.mirrored else honest
        inputs = scales.report_inputs(contracts, effort, seen)
        self._imitate(stages["report"], inputs[hired], honest[hired])

    def _imitate(self, policy: TrainablePolicy, inputs: Tensor, actions: Tensor) -> None:
        inputs, actions = inputs.flatten(0, -2), actions.flatten()
        target = actions + NEAR_TRUTHFUL * (policy(inputs) - actions).tanh()
        for _ in range(IMITATION_STEPS):
            policy.update(inputs, target - policy(inputs))
