"""What `cope-abm list` names."""

import ast
import json
from pathlib import Path

from cope_abm.scenario.loading import bundled_scenarios, read_toml
from cope_abm.scenario.names import bundled_scripts

# `make reference` writes it from the parts' docstrings. Loading the parts would take PyTorch.
PARTS = Path(__file__).with_name("parts.json")


def listing() -> dict[str, dict[str, str]]:
    """Each name under its heading, with one line about it."""
    return {
        "scenarios": {
            name: read_toml(file).get("description", "")
            for name, file in bundled_scenarios().items()
        },
        "scripts": {file.name: _summary(file) for file in bundled_scripts().values()},
        **json.loads(PARTS.read_bytes()),
    }


def _summary(script: Path) -> str:
    return (ast.get_docstring(ast.parse(script.read_bytes())) or "").partition("\n")[0]
