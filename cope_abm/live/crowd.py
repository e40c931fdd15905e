"""The game for as many people as a real job has, and what speaks against playing it."""

from torch import Tensor

from cope_abm.errors import InputError, require
from cope_abm.experiments.audit import audit_truthful
from cope_abm.market.evaluators import pays_by_others
from cope_abm.market.uniform import shuffled_columns
from cope_abm.mechanisms import Contracts
from cope_abm.runtime.generators import SEEDS, stream
from cope_abm.scenario.assembly import Setup, assemble
from cope_abm.scenario.spec import Population, Spec

MOST_BIDS = 2_000_000
AUDITED_AGENTS = 100  # warnings come from a market of at most this size
AUDITED_ANSWERS = 2000  # and a large batch makes it smaller, down to AUDITED_PEERS
# An audit takes far longer where payments depend on the others. There it gets at most this many
# agents, and this share of the scenario's audit.effort.
AUDITED_PEERS, PEER_EFFORT = 5, 0.25


def for_crowd(spec: Spec, agents: int) -> Setup:
    """The scenario for as many agents as there are, all of one truthful kind."""
    require(agents <= MOST_BIDS, f"{agents:,} agents are more than the limit of {MOST_BIDS:,}")
    return assemble(spec.model_copy(update={"agents": agents, "population": [Population()]}))


def seating(setup: Setup, like: Tensor) -> Tensor:
    """The order [markets, agents] in which the mechanism sees the agents, which breaks its ties."""
    return shuffled_columns(stream(setup.spec.seed, "live"), *like.shape)


def contracts_for(setup: Setup, bids: Tensor) -> Contracts:
    return setup.game.contracts(bids[None], seating(setup, bids[None]), seed=setup.spec.seed)[0]


def payment_seed(setup: Setup) -> int:
    """The seed of the payments' draws, which must tell nothing about those of the contracts."""
    return int(stream(setup.spec.seed, "live payments").integers(SEEDS))


def mechanism_warnings(setup: Setup, *, audit: bool) -> list[str]:
    """What speaks against running this mechanism on real people."""
    large = setup.spec.agents > AUDITED_AGENTS
    found = list((for_crowd(setup.spec, AUDITED_AGENTS) if large else setup).warnings())
    if setup.game.has_random_contracts or setup.game.has_random_payments:
        found.append(
            f"This mechanism draws at random, from the scenario's seed ({setup.spec.seed}). The "
            "same seed gives the same draws, so give each round a new and secret one, with "
            "--set seed=N in both `contracts` and `settle`."
        )
    return found + (_manipulability(setup) if audit else [])


def _manipulability(setup: Setup) -> list[str]:
    spec = setup.spec
    agents = min(spec.agents, AUDITED_AGENTS, max(AUDITED_ANSWERS // spec.questions, AUDITED_PEERS))
    if pays_by_others(setup.game):
        lighter = spec.audit.model_copy(update={"effort": PEER_EFFORT * spec.audit.effort})
        spec, agents = spec.model_copy(update={"audit": lighter}), min(agents, AUDITED_PEERS)
    try:
        result = audit_truthful(for_crowd(spec, agents))
    except InputError as error:  # a rule written for the real crowd may refuse a smaller one
        return [f"This mechanism could not be audited with {agents} agents: {error}"]
    if result.verdict == "no-gain-found":
        doubtful = result.stability is not None and not result.stability.stable
        return [f"{result.stability} That was audited with {agents} agents."] * doubtful
    state = "is" if result.verdict == "manipulable" else "may be"
    return [
        f"This mechanism {state} manipulable (audited with {agents} agents). {result.explanation}"
    ]
