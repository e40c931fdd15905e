"""The state of training in one safetensors file, which holds numbers and no code."""

import json
from dataclasses import asdict, dataclass, field
from pathlib import Path

from safetensors import SafetensorError, safe_open
from safetensors.torch import save

from cope_abm.errors import InputError
from cope_abm.files.ours import write_ours
from cope_abm.learning.trainable_policy import section
from cope_abm.market import Market
from cope_abm.output.formats import CHECKPOINT, FORMAT, check_format
from cope_abm.output.migrations import upgraded_header, upgraded_state
from cope_abm.output.restoring import require_state
from cope_abm.runtime.generators import reproducible


@dataclass
class History:
    """How far training has come.

    `curves` has a row for each step that was measured, and `ends` the step at which each attempt
    ended.
    """

    step: int = 0
    seconds: float = 0.0
    curves: list[dict[str, float]] = field(default_factory=list)
    ends: list[int] = field(default_factory=list)

    @property
    def attempts(self) -> int:
        """How many have ended."""
        return len(self.ends)

    @property
    def between_attempts(self) -> bool:
        return self.step in self.ends

    @property
    def steps_in_attempt(self) -> int:
        return self.step - max(self.ends, default=0)


def save_checkpoint(folder: Path, market: Market, history: History) -> None:
    tensors = {
        f"{leader.person}.{key}": value.detach().clone().contiguous()
        for leader in market.leaders
        for key, value in leader.state().items()
    }
    header = json.dumps({"format": FORMAT, **asdict(history)})
    write_ours(folder / CHECKPOINT, save(tensors, {"cope-abm": header}))


def load_checkpoint(folder: Path, market: Market) -> History:
    """Put the stored strategies into `market`."""
    require_state(market)
    path = folder / CHECKPOINT
    damaged = f"{path} is damaged or belongs to another scenario"
    with reproducible(0):  # restoring builds tensors, which must not take the caller's device
        try:
            with safe_open(path, "pt") as file:
                header = json.loads(file.metadata()["cope-abm"])
                found_format = header.pop("format")
                tensors = {key: file.get_tensor(key).clone() for key in file.keys()}  # noqa: SIM118
        except (SafetensorError, KeyError, TypeError, ValueError, RuntimeError) as error:
            raise InputError(f"{damaged}: {error}") from error
        check_format(found_format, path)
        try:
            for leader in market.leaders:
                leader.restore(upgraded_state(leader, section(tensors, str(leader.person))))
        except (KeyError, InputError) as error:  # a tensor is missing, or fits no policy
            raise InputError(f"{damaged}: {error}") from error
    return History(**upgraded_header(header, market))
