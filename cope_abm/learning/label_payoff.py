"""The payoff of an effort and of chances for the labels, with gradients in both."""

import torch
from torch import Tensor

from cope_abm.economy.labels import label_at
from cope_abm.market import Bidder
from cope_abm.market.label_markets import LabelMarkets, labels_of


def label_payoff(
    agent: Bidder, markets: LabelMarkets, noise: Tensor, effort: Tensor, maps: Tensor, cost: Tensor
) -> Tensor:
    """E[u(payment − cost)] [n] in each of the `markets`, for the `effort` [n] and `maps` [n, L, L].

    A map holds the chance σ(r | s) of each report for each label seen. On a question whose truth is
    x, the agent so reports r with the chance

        p(r) = Σₛ P(s | x, effort)·σ(r | s).

    One question of each market is tried with every report r, which earns V(r), while the uniform
    `noise` [n, m] draws the others' from p. The payoff is Σ p(r)·V(r). All m questions move with p,
    so its gradient is m·Σ V(r)·∇p(r). No payment is differentiated, and none need be linear.
    """
    signal, (count, questions) = labels_of(agent), markets.truth.shape
    rows, place = torch.arange(count), torch.arange(count) % questions
    chances = (signal.seen_chances(effort) @ maps)[rows[:, None], markets.truth.long()]
    trials = label_at(chances.detach(), noise).repeat(signal.label_count, 1, 1)
    trials[:, rows, place] = torch.arange(signal.label_count, dtype=torch.float64)[:, None]
    values, tried = agent.payoff.utility(markets.pay(trials) - cost), chances[rows, place].T
    others = (questions - 1) * (tried - tried.detach()) * values.detach()  # 0, with a gradient
    return (tried * values + others).sum(0)
