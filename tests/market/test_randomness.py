"""A mechanism's own random numbers."""

import numpy as np
import pytest
import torch
from scipy import stats
from support import game_of, slow, tensor

from cope_abm import Contracts, Cope, InputError, Mechanism, Scenario
from cope_abm.market.lots import Lots

WAYS = {"draw_uniform": Mechanism.draw_uniform, "torch": lambda _, like: torch.rand_like(like)}


def drawing_game(draw, agents=5):
    """Its fee is one number for each bidder, and its bonus one for each market."""

    class Raffle(Mechanism):
        def contracts(self, bids):
            fee, bonus = draw(self, bids), draw(self, bids[:, 0])[:, None].expand_as(bids)
            return Contracts(0 * bids, fee, 0 * bids, bonus)

    return game_of(mechanism=Raffle, agents=agents)


def numbers(game, markets, seed):
    contracts = game.contracts(torch.ones(markets, game.economy.agents).double(), seed=seed)
    return torch.cat([contracts.fee, contracts.bonus[:, :1]], 1).numpy()


def lots(markets, seed):
    return Lots.draw(markets, np.random.default_rng(seed))


def test_lots_are_spread_over_the_markets():
    columns = numbers(drawing_game(Mechanism.draw_uniform), 4096, lots(4096, 0)).T
    # Plain draws would be off by about 1/64.
    assert all(stats.kstest(column, "uniform").statistic < 0.003 for column in columns)


@pytest.mark.parametrize("fixed", [lots, lambda _, seed: seed], ids=["lots", "seed"])
@pytest.mark.parametrize("draw", WAYS.values(), ids=WAYS)
def test_they_are_uniform_and_independent_within_a_market(draw, fixed):
    game = drawing_game(draw)
    drawn = np.stack([numbers(game, 8, fixed(8, seed))[5] for seed in range(1000)])
    assert np.abs(np.corrcoef(drawn.T) - np.eye(6)).max() < 4 / 1000**0.5
    assert stats.kstest(drawn.min(1), stats.beta(1, 6).cdf).pvalue > 0.001


@pytest.mark.parametrize("agents", [2, 40])
def test_a_seed_fixes_them(agents):
    game = drawing_game(Mechanism.draw_uniform, agents)
    first, again, other = (numbers(game, 16, lots(16, seed)) for seed in (1, 1, 2))
    assert (first == again).all()
    assert (first != other).all()


@pytest.mark.parametrize("agents", [2, 40])
def test_a_market_keeps_its_lots_in_whatever_row_it_is_played(agents):
    game, drawn, rows = drawing_game(Mechanism.draw_uniform, agents), lots(16, 0), [9, 3, 3]
    assert (numbers(game, 3, drawn[rows]) == numbers(game, 16, drawn)[rows]).all()


def test_a_draw_that_is_not_for_each_market_is_refused():
    with pytest.raises(InputError, match="a row for each market"):
        drawing_game(lambda self, like: self.draw_uniform(like[:1]).expand_as(like))


def test_a_mechanism_can_be_called_by_hand():
    mechanism = drawing_game(Mechanism.draw_uniform).mechanism
    fees = mechanism.contracts(tensor([[0.1, 0.2, 0.3]])).fee
    assert len(fees.unique()) == 3


def test_a_random_prediction_repeats_and_has_its_known_error():
    class Dithered(Cope):
        def predict(self, contracts, accepted, reports):
            noise = self.draw_uniform(reports[:, 0]) - 0.5
            return super().predict(contracts, accepted, reports) + noise

    plain, first, again = (Scenario(mechanism=rule).evaluate() for rule in (Cope, *[Dithered] * 2))
    assert first["prediction_error"] == again["prediction_error"]
    assert first["prediction_error"] - plain["prediction_error"] == pytest.approx(1 / 12, abs=0.01)


class Lottery(Cope):
    """One bidder, drawn at random, gets the contract that COPE would give it."""

    tip = 0.0  # paid to the winner for each unit of its bid

    def contracts(self, bids):
        winner = (self.draw_uniform(bids[:, :1]) * bids.shape[1]).long()
        wins = torch.arange(bids.shape[1]) == winner
        effort, fee, penalty, bonus = super().contracts(bids)
        terms = Contracts(effort, fee + self.tip * bids, penalty, bonus)
        return terms.map(lambda term: term * wins)


class TippedLottery(Lottery):
    tip = 0.05


@pytest.mark.parametrize(
    ("mechanism", "verdict"),
    [
        slow(Lottery, "no-gain-found"),
        slow(TippedLottery, "manipulable"),
    ],
)
def test_a_lottery_among_bidders(mechanism, verdict):
    # COPE is truthful against any bids of the others, so it stays so for a winner drawn by chance.
    assert Scenario(mechanism=mechanism).audit().verdict == verdict


class DrawsSeldom(Cope):
    """Only for a bid or a report that no trial market has."""

    def luck(self, values):
        return self.draw_uniform(values) if (values == 0.123).any() else 0 * values

    def contracts(self, bids):
        effort, fee, penalty, bonus = super().contracts(bids)
        return Contracts(effort, fee + self.luck(bids), penalty, bonus)

    def predict(self, contracts, accepted, reports):
        return self.luck(reports)[:, 0]

    def payment(self, contracts, reports, truth):
        return self.luck(reports)


@pytest.mark.parametrize("method", ["contracts", "predict", "payment", "payments"])
def test_a_draw_that_no_trial_reaches_follows_the_seed(method):
    game, rare = game_of(mechanism=DrawsSeldom), torch.full((4, 5), 0.123, dtype=torch.float64)
    contracts, truth = game.contracts(rare + 0.1), rare[:, :1]
    market = contracts, contracts.hired, rare[..., None]
    calls = {
        "contracts": lambda seed: game.contracts(rare, seed=seed).fee,
        "predict": lambda seed: game.predictions(*market, seed=seed),
        "payment": lambda seed: game.payment(contracts, rare, rare, lots(4, seed)),
        "payments": lambda seed: game.batch_payments(*market, truth, truth > 0, seed=seed),
    }
    assert not any(game.sources.values())
    assert calls[method](1).equal(calls[method](1))
    assert not calls[method](1).equal(calls[method](2))
