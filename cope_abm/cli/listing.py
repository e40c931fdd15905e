"""What `cope-abm list` names."""

import ast
from inspect import Parameter

from cope_abm.scenario import catalog
from cope_abm.scenario.loading import bundled_scenarios, read_toml
from cope_abm.scenario.names import bundled_scripts

HEADINGS = {
    "mechanism": "mechanisms",
    "cost": "costs",
    "types": "types",
    "signal": "signals",
    "agent": "agents",
    "policy": "policies",
}


def listing() -> dict[str, dict[str, str]]:
    """Each name under its heading, with one line about it."""
    return {
        "scenarios": {
            name: read_toml(file).get("description", "")
            for name, file in bundled_scenarios().items()
        },
        "scripts": {
            file.name: _first_line(ast.get_docstring(ast.parse(file.read_bytes())))
            for file in bundled_scripts().values()
        },
        **{
            heading: {name: _about(kind, name) for name in catalog.names(kind)}
            for kind, heading in HEADINGS.items()
        },
    }


def _about(kind: str, name: str) -> str:
    maker = catalog.find(kind, name)
    keys = [_key(one) for one in catalog.declared_parameters(kind, maker) if one.name != "fit"]
    return _first_line(maker.__doc__) + (f" Keys: {', '.join(keys)}." if keys else "")


def _key(parameter: Parameter) -> str:
    if parameter.kind is parameter.VAR_KEYWORD:
        return "the distribution's own"
    if parameter.default in (parameter.empty, None):
        return parameter.name
    return f"{parameter.name}={parameter.default}"


def _first_line(text: str | None) -> str:
    return (text or "").strip().partition("\n")[0]
