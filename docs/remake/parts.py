"""`make reference`: writes the table of parts that `cope-abm list` prints without loading them."""

import json
from inspect import Parameter

from cope_abm.cli.listing import PARTS
from cope_abm.scenario import catalog

HEADINGS = {
    "mechanism": "mechanisms",
    "cost": "costs",
    "types": "types",
    "signal": "signals",
    "agent": "agents",
    "policy": "policies",
}


def parts() -> dict[str, dict[str, str]]:
    return {
        heading: {name: _about(kind, name) for name in catalog.names(kind)}
        for kind, heading in HEADINGS.items()
    }


def _about(kind: str, name: str) -> str:
    maker = catalog.find(kind, name)
    keys = [_key(one) for one in catalog.declared_parameters(kind, maker) if one.name != "fit"]
    summary = (maker.__doc__ or "").strip().partition("\n")[0]
    return summary + (f" Keys: {', '.join(keys)}." if keys else "")


def _key(parameter: Parameter) -> str:
    if parameter.kind is parameter.VAR_KEYWORD:
        return "the distribution's own"
    if parameter.default in (parameter.empty, None):
        return parameter.name
    return f"{parameter.name}={parameter.default}"


if __name__ == "__main__":
    PARTS.write_text(json.dumps(parts(), indent=2, ensure_ascii=False) + "\n", "utf-8")
