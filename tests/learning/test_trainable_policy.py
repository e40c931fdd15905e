"""Policies, and the step that fits them."""

import numpy as np
import pytest
import torch

from cope_abm import InputError, Policy, Scenario
from cope_abm.learning.trainable_policy import TrainablePolicy
from cope_abm.runtime.generators import reproducible
from cope_abm.scenario import catalog


class Line(Policy):
    def __init__(self, examples):
        super().__init__(examples)
        self.layer = torch.nn.Linear(self.width, 1)

    def forward(self, inputs):
        return self.layer(inputs)[:, 0]


def test_a_subclass_of_a_network_is_fitted_as_the_function_that_it_is():
    class Doubled(catalog.find("policy", "network")):
        def forward(self, inputs):
            return 2 * super().forward(inputs)

    inputs = torch.linspace(-1, 1, 9).double()[:, None]
    stage = TrainablePolicy(Doubled(inputs))
    for _ in range(30):
        stage.update(inputs, inputs[:, 0] - stage(inputs))
    assert stage(inputs).numpy() == pytest.approx(inputs[:, 0].numpy(), abs=0.01)


def test_steps_lead_to_the_weighted_least_squares_fit_and_the_drift_dies_out():
    x, y, weights = np.random.default_rng(0).uniform(0.1, 1, (3, 30))
    inputs, drifts = torch.from_numpy(x[:, None]), []
    with reproducible(0):
        stage = TrainablePolicy(Line(inputs))
    for _ in range(60):
        moves = torch.from_numpy(y) - stage(inputs)
        stage.update(inputs, moves, 0.5, torch.from_numpy(weights))
        drifts.append(stage.drift)
    fit = np.polyval(np.polyfit(x, y, 1, w=weights**0.5), x)
    assert stage(inputs).numpy() == pytest.approx(fit, abs=1e-6)
    assert drifts[-1] < 1e-4 * max(drifts)


def line_after(layer):
    class Layered(Line):
        def __init__(self, examples):
            super().__init__(examples)
            self.first = layer

        def forward(self, inputs):
            return super().forward(self.first(inputs))

    return Layered


@pytest.mark.parametrize("layer", [torch.nn.Dropout(0.5), torch.nn.BatchNorm1d(1)], ids=str)
def test_layers_with_a_training_mode_leave_a_policy_a_function_of_its_row(layer):
    inputs = torch.linspace(1, 3, 32).double()[:, None]
    with reproducible(0):
        stage = TrainablePolicy(line_after(layer)(inputs))
        for _ in range(30):
            stage.update(inputs, 2 * inputs[:, 0] + 1 - stage(inputs))
        assert float(stage(torch.tensor([[5.0]]).double())) == pytest.approx(11, abs=1e-6)


@pytest.mark.parametrize(
    "layer",
    [
        lambda inputs: inputs + 0.01 * torch.randn_like(inputs),
        torch.nn.functional.dropout,
        torch.nn.BatchNorm1d(1, track_running_stats=False),
    ],
    ids=["noise", "functional dropout", "statistics of the batch"],
)
def test_a_policy_that_is_no_function_of_its_row_is_refused(layer):
    with pytest.raises(InputError, match=r"Layered\.forward gave two actions"):
        Scenario(policies={"bid": line_after(layer)}).market().step()
