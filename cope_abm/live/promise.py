"""What a file of contracts promises besides its four terms, and whether a call keeps that.

`contracts` writes it into the column `promise`, as JSON with a `format`.
"""

import json
import math
from dataclasses import asdict, dataclass, replace
from typing import Annotated, Any

import torch
from pydantic import Field, TypeAdapter

from cope_abm.errors import InputError, require
from cope_abm.files.columns import Table
from cope_abm.live.crowd import payment_seed
from cope_abm.live.scale import Scale, asks_raw
from cope_abm.mechanisms import Contracts
from cope_abm.scenario import catalog
from cope_abm.scenario.assembly import Setup

FORMAT = 1
MOST_ANSWERS = 100_000  # under one contract
RECORDED_ROWS = 10_000  # beyond these the column stays empty, or it would treble a huge file
PROBED_MARKETS, PROBED_BIDDERS = 16, 30
ROUNDING = 1e-9  # relative
# Release 0.2.0 had no such column, but its terms tell whether the answers are raw.
FORMER_TERMS = {"Send it as it is": True, "Move your estimate": False}


@dataclass(frozen=True)
class Promise:
    raw: bool | None
    """Whether answers are the workers' own estimates. None if nothing was said."""
    answers: Annotated[int, Field(ge=1, le=MOST_ANSWERS)]
    """How many questions each worker answers and is paid for."""
    currency: str
    mechanism: str
    keys: dict[str, Any]
    """The scenario's keys on which the pay depends."""
    probe: tuple[Annotated[int, Field(ge=1, le=PROBED_BIDDERS)], float, float, float] | None
    """What the rule pays for made-up answers: the last arguments of `_probe`, and its result."""
    highest_total: float | None = None
    """As `contracts` stated it. Release 0.3.0 did not record it."""
    format: int = FORMAT

    @staticmethod
    def made(
        setup: Setup, raw: bool | None, answers: int, currency: str, highest: float | None
    ) -> "Promise":
        signal = setup.game.mechanism.economy.signal
        inputs = min(setup.spec.agents, PROBED_BIDDERS), signal.mean, signal.sd
        paid = _probe(setup, *inputs)
        name = catalog.short_name(setup.spec.mechanism)
        keys = _keys(setup, prior=bool(raw) or answers > 1)
        probe = None if paid is None else (*inputs, paid)
        return Promise(raw, answers, currency, name, keys, probe, highest)

    def column(self, rows: int) -> list[str]:
        text = json.dumps(asdict(self), separators=(",", ":"), ensure_ascii=False)
        return [text if row < RECORDED_ROWS else "" for row in range(rows)]


def kept_promise(table: Table, setup: Setup, raw: bool | None) -> Promise:
    """The promise of these contracts, with `raw` decided. A call that contradicts it is refused."""
    promise, source = _read(table, setup), table.source
    if promise.raw is not None and raw is not None:
        told = (
            "to send their own estimates as they are" if promise.raw else "to send Bayes estimates"
        )
        require(
            raw == promise.raw,
            f"the contracts in {source} told the workers {told}, so they cannot be settled with "
            f"{'--raw' if raw else '--bayes'}. Leave that option out.",
        )
    now = _keys(setup, prior=True)
    for key, promised in promise.keys.items():
        require(
            _same(promised, now.get(key)),
            f"the contracts in {source} were made with {key} = {json.dumps(promised)}, and this "
            f"scenario has {json.dumps(now.get(key))}. That would change the pay: settle with the "
            "scenario, and any --set, that made them.",
        )
    if promise.probe is not None:
        *inputs, paid = promise.probe
        require(
            _same(paid, _probe(setup, int(inputs[0]), *inputs[1:])),
            f"the contracts in {source} were made under the mechanism '{promise.mechanism}', and "
            "this scenario pays the same answers otherwise. Settle with the mechanism, its code "
            "and parameters, and any seed for its draws, as they were then.",
        )
    return replace(promise, raw=promise.raw if raw is None else raw)


def _read(table: Table, setup: Setup) -> Promise:
    texts = {str(cell) for cell in table.cells.get("promise", ())} - {""}
    require(len(texts) < 2, f"{table.source} mixes contracts of several jobs: settle each alone.")
    if not texts:
        return _unrecorded(table, setup)
    try:
        data = json.loads(texts.pop())
        if not isinstance(data, dict) or data.get("format", FORMAT) == FORMAT:
            return TypeAdapter(Promise).validate_python(data)
    except (ValueError, RecursionError):
        raise InputError(
            f"{table.source}: the column 'promise' is damaged. Use what `contracts` wrote."
        ) from None
    raise InputError(f"{table.source} is of a later format than this release's: upgrade cope-abm")


def _unrecorded(table: Table, setup: Setup) -> Promise:
    """Terms of release 0.2.0 were for one plain answer. A file without any follows the scenario."""
    terms = " ".join(map(str, table.cells.get("terms", ())))
    require(
        "A missing answer counts" not in terms,
        f"{table.source} has the terms of a batch, but has lost its column 'promise'. Use what "
        "`contracts` wrote.",
    )
    for phrase, raw in FORMER_TERMS.items():
        if phrase in terms:
            keys = {f"answers.{name}": value for name, value in Scale().keys().items()}
            return Promise(raw, 1, "", "", {"questions": 1, **keys}, None)
    return Promise(asks_raw(setup.spec) or None, setup.spec.questions, "", "", {}, None)


def _keys(setup: Setup, *, prior: bool) -> dict[str, Any]:
    """The `prior` matters where it moves a raw answer, or stands in for a missing one."""
    spec, signal = setup.spec, setup.game.mechanism.economy.signal
    names = ("questions", "verification", "limited_liability", "deposit", "decline_fee")
    keys = {name: getattr(spec, name) for name in names}
    keys |= {f"answers.{name}": value for name, value in Scale.of(spec).keys().items()}
    if prior:
        keys |= {"signal.mean": signal.mean, "signal.variance": signal.sd**2}
        keys["signal.shared_variance"] = signal.shared_variance
    return keys


def _probe(setup: Setup, bidders: int, mean: float, sd: float) -> float | None:
    """A checksum of the pay for fixed contracts, answers and truths. None if there is none."""
    game = setup.game
    shape = PROBED_MARKETS, 1 + bidders, game.questions
    # Sines of squares scatter like random numbers, and are the same in every release.
    scatter = (torch.arange(math.prod(shape), dtype=torch.float64) ** 2).sin().view(shape)
    values, weights = mean + sd * scatter, 2 + scatter[:, 1:, 0]
    contracts = Contracts(weights / sd**2, weights, weights / sd**2, weights)
    verified = (scatter[:, 0] > 0) | (game.economy.verification == 1)
    batch = values[:, 1:], values[:, 0], verified
    try:
        paid = game.batch_payments(contracts, contracts.hired, *batch, seed=payment_seed(setup))
    except InputError:  # a user's rule need not make sense for contracts that it never gives
        return None
    return float((weights * paid).asinh().sum())


def _same(promised: Any, now: Any) -> bool:
    if isinstance(promised, float) and isinstance(now, int | float):
        return math.isclose(promised, now, rel_tol=ROUNDING)
    return bool(promised == now)
