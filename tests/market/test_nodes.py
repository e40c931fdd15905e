"""The nodes of a payoff's integral, against moments of the normal law."""

import numpy as np
import pytest
from scipy import stats

from cope_abm.market.nodes import Layout, Nodes


@pytest.mark.parametrize("observations", [1, 2, 4, 8])
def test_a_few_weighted_observations_have_no_bias(observations):
    # Weights that are only scaled to 1 miss the variance of four nodes by 0.003.
    nodes = Nodes.draw(Layout(observations, 4), 1 << 16, np.random.default_rng(0))
    scores, weights = nodes.own_scores
    z = scores[..., 0]
    assert weights.sum(0).numpy() == pytest.approx(1)
    assert float((weights * z**2).sum(0).mean()) == pytest.approx(1, abs=3e-4)
    assert float((weights * (z > 1)).sum(0).mean()) == pytest.approx(stats.norm.sf(1), abs=1e-4)


def test_a_rivals_noise_does_not_follow_the_agents_own_within_one_situation():
    nodes = Nodes.draw(Layout(1024, 1, others=3), 8, np.random.default_rng(0))
    own, theirs = nodes.own[..., 0].numpy(), stats.norm.cdf(nodes.noise[0, ..., 0])
    for situation in range(8):
        correlations = np.corrcoef(own[:, situation].T, theirs[:, situation].T)[:2, 2:]
        assert np.abs(correlations).max() < 0.05
