import numpy as np
import pytest
import torch
from support import tensor

from cope_abm import Scenario
from cope_abm.audit.sample import Play, Sample, truthful_play


@pytest.mark.parametrize("cost", ["linear", "quadratic"])
def test_plays_measured_apart_meet_the_nodes_that_they_would_meet_together(cost):
    agent = Scenario(mechanism="cope-peer", cost=cost, verification=0.5).market().leaders[0]
    types = tensor([0.05, 0.2, 0.4, 0.9])
    truthful = truthful_play(agent, types)
    plays = [truthful, Play(types / 4, truthful.respond)]

    def measured(plays):
        return Sample.draw(agent, 32, np.random.default_rng(0)).measure(types, plays)

    torch.testing.assert_close([measured([play])[0] for play in plays], measured(plays))
