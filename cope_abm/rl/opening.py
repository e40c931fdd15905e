"""From a market to its environment, with a clear error where Gymnasium is missing."""

from importlib.util import find_spec
from typing import Any

from cope_abm.errors import require
from cope_abm.market import Market
from cope_abm.rl.episodes import Episodes
from cope_abm.scenario import catalog
from cope_abm.scenario.parameters import plain
from cope_abm.scenario.spec import leaves

NOT_THE_ECONOMY = (
    *("format", "description", "seed", "mechanism", "population", "policies"),
    *("training", "audit", "evaluation", "stress", "answers"),
)


def environment_in(market: Market, markets: int | None, group: str | None) -> Any:
    """A `MarketEnv`, or with so many `markets` a `VectorMarketEnv`."""
    require(
        find_spec("gymnasium"),
        'an environment needs Gymnasium: run pip install ".[rl]" in the checkout',
    )
    from cope_abm.rl.environment import MarketEnv, VectorMarketEnv

    require(
        markets is None or (isinstance(markets, int) and markets >= 1),
        f"markets must be a whole number of at least 1, not {markets!r}",
    )
    episodes = Episodes(market, group)
    return MarketEnv(episodes) if markets is None else VectorMarketEnv(episodes, markets)


def require_same_economy(scenario: dict[str, Any], run: dict[str, Any]) -> None:
    """Learned strategies are read in the units of their own economy, and fit no other."""
    wanted, stored = _economy_of(scenario), _economy_of(run)
    for key in wanted | stored:
        require(
            wanted.get(key) == stored.get(key),
            f"the run's agents learned in another economy: its {key} is "
            f"{stored.get(key, 'unset')}, and this scenario's is {wanted.get(key, 'unset')}",
        )


def _economy_of(settings: dict[str, Any]) -> dict[str, Any]:
    """Each value under its dotted key. A part of the user's is known by its name alone."""
    return {
        key: catalog.short_name({"name": value}) if key.endswith(".name") else plain(value)
        for key, value in leaves(settings)
        if key.partition(".")[0] not in NOT_THE_ECONOMY
    }
