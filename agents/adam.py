"""The textbook learner, written with the public API alone. Copy it to train in your own way."""

import numpy as np
import torch
from torch import Tensor, nn

from cope_abm import Bidder, Contracts, Group, InputError, Market, PayoffEvaluator

TREMBLE = 0.03  # the least chance of accepting in training, so that work goes on being learned
WARM_UP = 0.1  # the share of training that is practice, or clumsy work would teach it to stay out
EXPLORING = 0.5  # the share by which the noise in its bids is gone; it finds bids that are hired
BETAS = (0.9, 0.99)  # a short memory of the gradient's size, which falls by orders of magnitude
EDGE = 1e-6  # keeps logarithms finite


class Adam(Bidder):
    """Trains a neural network for each decision with Adam, by backpropagation from its payoff."""

    learns = True
    patience = 8  # times `training.steps`

    def __init__(
        self,
        model: Market,
        group: Group,
        width: int = 32,
        depth: int = 2,
        rate: float = 0.01,
        markets: int = 256,
    ) -> None:
        super().__init__(model, group)
        if min(width, depth, rate, markets) <= 0:
            raise InputError("width, depth, rate and markets must be above 0")
        if group.training.get("start", "random") != "random":
            raise InputError('it always starts at random, so training.start must be "random"')
        self.width, self.depth, self.rate, self.markets = width, depth, rate, markets

    def prepare(self) -> None:
        inputs = {"bid": 1, "accept": 5, "effort": 5, "report": 7}
        self.nets = nn.ModuleDict({name: self.network(size) for name, size in inputs.items()})
        if labels := self.signal.label_count:  # a table of logits, with a row for each label seen
            self.nets["report"] = nn.Embedding(labels, labels)
        self.optimiser = torch.optim.Adam(self.nets.parameters(), self.rate, BETAS, fused=True)
        self.scheduler = torch.optim.lr_scheduler.CosineAnnealingWarmRestarts(self.optimiser, 1)

        # Inputs and actions are measured in the economy's own units.
        self.economy = self.game.mechanism.economy
        self.type_unit, self.effort_unit = self.economy.median_type, self.economy.typical_effort
        self.penalty_unit = abs(self.economy.penalty_for(self.effort_unit))
        self.money_unit = self.economy.highest_cost(self.effort_unit)

    def network(self, inputs: int) -> nn.Sequential:
        layers: list[nn.Module] = []
        for size in [inputs] + [self.width] * (self.depth - 1):
            layers += [nn.Linear(size, self.width), nn.SiLU()]
        return nn.Sequential(*layers, nn.Linear(self.width, 1))

    def learn(self, progress: float, rng: np.random.Generator) -> None:
        payoff = PayoffEvaluator(self, self.markets, rng)
        report = self.report_chances if self.signal.label_count else self.report
        if progress < WARM_UP and self.game.work_is_free:  # practise on any contract
            bids = self.economy.types.at(torch.rand_like(payoff.types))
            earned = payoff(bids, self.effort, report, lambda _, offer: offer.hired)
        else:
            noise = max(1 - progress / EXPLORING, 0) * torch.randn_like(payoff.types)
            bids = self.bid(payoff.types, noise)
            earned = payoff(bids, self.effort, report, self.chance_of_accepting)
        loss = -earned.mean() / self.money_unit
        self.scheduler.step(progress)
        self.optimiser.zero_grad()
        if loss.requires_grad:  # not if every decision is enforced
            loss.backward()
        self.optimiser.step()

    def bid(self, types: Tensor, noise: Tensor | float = 0) -> Tensor:
        place = self.group.types.position(types)
        return self.economy.types.at((self.act("bid", place.logit(EDGE) / 2) + noise).sigmoid())

    def accept(self, types: Tensor, contracts: Contracts) -> Tensor:
        return self.act("accept", *self.offer(types, contracts)) > 0

    def chance_of_accepting(self, types: Tensor, contracts: Contracts) -> Tensor:
        return TREMBLE + (1 - TREMBLE) * self.act("accept", *self.offer(types, contracts)).sigmoid()

    def effort(self, types: Tensor, contracts: Contracts) -> Tensor:
        return self.effort_unit * self.act("effort", *self.offer(types, contracts)).exp()

    def report(
        self, types: Tensor, contracts: Contracts, effort: Tensor, observation: Tensor
    ) -> Tensor:
        signal = self.signal
        if signal.label_count:
            return super().report(types, contracts, effort, observation)  # by `report_chances`
        work = (effort / self.effort_unit + EDGE).log() / 2
        news = (observation - signal.mean) / signal.observation_sd(effort + EDGE * self.effort_unit)
        action = self.act("report", *self.offer(types, contracts), work, news)
        return signal.report_space.at(action)

    def report_chances(
        self, types: Tensor, contracts: Contracts, effort: Tensor, observation: Tensor
    ) -> Tensor:
        return self.nets["report"](observation.long()).double().softmax(-1)

    def offer(self, types: Tensor, contracts: Contracts) -> list[Tensor]:
        """What the agent knows once it has its contract, on scales that suit a network."""
        sizes = [types / self.type_unit, contracts.effort / self.effort_unit]
        sizes.append(contracts.penalty / self.penalty_unit)
        money = [(term / self.money_unit).asinh() for term in (contracts.fee, contracts.bonus)]
        return [(size + EDGE).log() / 2 for size in sizes] + money

    def act(self, decision: str, *inputs: Tensor) -> Tensor:
        return self.nets[decision](torch.stack(inputs, -1).float())[..., 0].double()

    def state(self) -> dict[str, Tensor]:
        state = dict(self.nets.state_dict())
        for name, parameter in self.nets.named_parameters():
            state |= {f"{name}:{key}": x for key, x in self.optimiser.state[parameter].items()}
        return state

    def restore(self, state: dict[str, Tensor]) -> None:
        try:
            self.nets.load_state_dict({name: x for name, x in state.items() if ":" not in name})
        except RuntimeError as error:  # names or shapes differ
            raise InputError(str(error)) from error
        for name, parameter in self.nets.named_parameters():
            keys = [key for key in state if key.startswith(f"{name}:")]
            self.optimiser.state[parameter] = {k.split(":")[1]: state[k].clone() for k in keys}
