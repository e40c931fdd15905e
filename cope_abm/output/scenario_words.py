"""A scenario in a few words a key, for pages, comparisons and TensorBoard. No code is run."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from cope_abm.output.description import Description, Numbers
from cope_abm.output.privacy import shareable
from cope_abm.scenario import catalog
from cope_abm.scenario.names import is_empirical
from cope_abm.scenario.spec import Part, Spec, leaves

_MEANINGS = {
    "mechanism": "The rule that turns bids into contracts, and reports into payments.",
    "agents": "How many agents take part in a market.",
    "cost": "How the cost of work grows with effort.",
    "types": "The law from which each agent draws its type: its private cost of effort.",
    "signal": "What is known of the truth beforehand, and how errors are scored.",
    "seed": "The same seed gives the same numbers.",
}
NO_PART_OF_THE_GAME = ("format", "description", "stress")


def label(part: Part) -> str:
    """A part with its parameters, as in `uniform (low=0, high=1)`."""
    shown = {k: v for k, v in catalog.parameters(part).items() if v is not False}
    if is_empirical(part):
        shown.pop("fit", None)
    inside = ", ".join(
        f"{k}={v:.10g}" if isinstance(v, float) else f"{k}={v}" for k, v in shown.items()
    )
    return catalog.short_name(part) + (f" ({inside})" if inside else "")


def labelled(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Every setting under its dotted key, with a part as one label."""

    def condensed(value: Any) -> Any:
        if isinstance(value, list):
            return [condensed(item) for item in value]
        if not isinstance(value, dict):
            return value
        is_part = "name" in value and "agent" not in value  # a group may have a name too
        return label(value) if is_part else {key: condensed(item) for key, item in value.items()}

    kept = {key: value for key, value in settings.items() if key not in NO_PART_OF_THE_GAME}
    return dict(leaves(condensed(shareable(kept))))


def with_market(description: Description, settings: Mapping[str, Any]) -> Description:
    """The description with its market named in the title, and set out at the end of the page."""
    mechanism, cost = (catalog.short_name(settings[key]) for key in ("mechanism", "cost"))
    title = f"{description.title} of {mechanism}, with {cost} cost and N = {settings['agents']}"
    return replace(description, title=title, details=[*description.details, _market(settings)])


def _market(settings: Mapping[str, Any]) -> Numbers:
    """The main keys, and every other rule of the game that is not at its default."""
    found, usual = labelled(settings), labelled(Spec().settings())
    rows = [(key, found[key], meaning) for key, meaning in _MEANINGS.items()]
    rows += [
        (key, value, "")
        for key, value in found.items()
        if key not in _MEANINGS and value != usual.get(key) and "policies." not in key
    ]
    return Numbers("The market", rows)
