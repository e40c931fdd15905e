"""What `cope-abm list` names."""

import ast

from cope_abm.scenario import catalog
from cope_abm.scenario.loading import bundled_scenarios, read_toml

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
    scripts = sorted(catalog.bundled("scenarios").glob("[!_]*.py"))
    return {
        "scenarios": {
            n: read_toml(f).get("description", "") for n, f in bundled_scenarios().items()
        },
        "scripts": {
            f.name: _first_line(ast.get_docstring(ast.parse(f.read_bytes()))) for f in scripts
        },
        **{
            heading: {name: _about(kind, name) for name in catalog.names(kind)}
            for kind, heading in HEADINGS.items()
        },
    }


def _about(kind: str, name: str) -> str:
    maker = catalog.find(kind, name)
    keys = [
        "the distribution's own"
        if p.kind is p.VAR_KEYWORD
        else p.name
        if p.default in (p.empty, None)
        else f"{p.name}={p.default}"
        for p in catalog.declared_parameters(kind, maker)
        if p.name != "fit"
    ]
    return _first_line(maker.__doc__) + (f" Keys: {', '.join(keys)}." if keys else "")


def _first_line(text: str | None) -> str:
    return (text or "").strip().partition("\n")[0]
