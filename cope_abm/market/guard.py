"""Calls into code that users wrote, with errors that name the method and the input."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cope_abm.economy.numerics import tensor
from cope_abm.economy.report_spaces import ReportSpace
from cope_abm.errors import InputError
from cope_abm.mechanisms.base import TERMS, Contracts
from cope_abm.runtime.own_code import is_library, users_errors

SUM_ERROR = 1e-5  # of chances, which may have been computed in float32

Describe = Callable[[tuple[int, ...]], str]
"""Words for the input behind one element of an output."""


def call(owner: object, method: str, *arguments: Any) -> Any:
    """Call a method that may be a user's. An exception then names it, and its input."""
    return call_function(getattr(owner, method), f"{type(owner).__name__}.{method}", *arguments)


def call_function(function: Callable[..., Any], name: str, *arguments: Any) -> Any:
    """The same for any function, which an error calls by `name`."""
    try:
        return function(*arguments)
    except Exception:
        shapes = [list(a.shape) for a in arguments if isinstance(a, Tensor)]
        given = f" on input of shape {', '.join(map(str, shapes))}" if shapes else ""
        with users_errors(name + given, all_of_them=not is_library(function)):
            raise


def checked(
    value: Any,
    what: str,
    shape: torch.Size | tuple[int, ...],
    describe: Describe,
    low: float | None = None,
    high: float | None = None,
) -> Tensor:
    """`value` as a finite float64 tensor of `shape` within bounds; `what` says who returned it."""
    if not isinstance(value, Tensor | np.ndarray) or value.shape != shape:
        got = f"shape {list(value.shape)}" if hasattr(value, "shape") else type(value).__name__
        raise InputError(
            f"{what} must be a tensor of shape {list(shape)}, not {got}; "
            f"the input began with {describe((0,) * len(shape))}"
        )
    value = tensor(value).detach()
    if value.numel() == 0:
        return value
    largest = torch.finfo(torch.float64).max
    low, high = -largest if low is None else low, largest if high is None else high
    least, most = value.aminmax()
    if not (least.item() >= low and most.item() <= high):
        index = tuple((~((value >= low) & (value <= high))).nonzero()[0].tolist())
        bad = float(value[index])
        if not np.isfinite(bad):
            fault = "NaN" if np.isnan(bad) else "infinite"
        elif high == largest:
            fault = f"negative ({bad:.4g})"
        else:
            fault = f"{bad:.4g}, outside [{low:g}, {high:g}],"
        raise InputError(f"{what} is {fault} for {describe(index)}")
    return value


def checked_reports(reports: Tensor, space: ReportSpace, what: str, describe: Describe) -> Tensor:
    """Finite `reports`, if the signal allows them all."""
    if (wrong := space.forbids(reports)) is not None and wrong.any():
        index = tuple(wrong.nonzero()[0].tolist())
        raise InputError(
            f"{what} is {float(reports[index]):.4g} for {describe(index)}, but it must be {space}"
        )
    return reports


def checked_chances(value: Any, what: str, seen: Tensor, classes: int) -> Tensor:
    """`value` as the chances [..., classes] of the labels, after each of those `seen` [...]."""
    shape = torch.Size([*seen.shape, classes])
    chances = checked(value, what, shape, elements(shape, observation=seen[..., None]), 0, 1)
    if ((chances.sum(-1) - 1).abs() > SUM_ERROR).any():
        raise InputError(f"{what} must sum to 1 over its last axis")
    return chances


def checked_contracts(
    value: Any, what: str, shape: torch.Size | tuple[int, ...], describe: Describe
) -> Contracts:
    if not isinstance(value, Contracts):
        raise InputError(f"{what} must return Contracts, not {type(value).__name__}")
    return Contracts(
        *(
            checked(term, f"the {name} from {what}", shape, describe, low)
            for name, term, low in zip(TERMS, value, (0, None, 0, None), strict=True)
        )
    )


def elements(shape: torch.Size, **inputs: Tensor) -> Describe:
    """Describes the inputs of an elementwise method."""
    return lambda index: ", ".join(
        f"{name} {float(value.expand(shape)[index]):.4g}" for name, value in inputs.items()
    )


def market_of(name: str, values: Tensor) -> Describe:
    """Describes the row of a [markets, bidders] input."""

    def describe(index: tuple[int, ...]) -> str:
        row = values[index[0]].tolist()
        return f"{name} [{', '.join(f'{v:.4g}' for v in row[:12])}{', ...' if row[12:] else ''}]"

    return describe
