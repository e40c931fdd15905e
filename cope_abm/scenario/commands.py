"""Values as they would be typed on the command line, for the command that repeats a result."""

import json
from typing import Any

from cope_abm.scenario import catalog
from cope_abm.scenario.parameters import plain


def typed(value: Any, *, quoted: bool = False) -> str:
    """The inverse of `parse_value`. A simple name needs no quotes outside a table."""
    value = catalog.name_of(value) if isinstance(value, type) else plain(value)
    if isinstance(value, dict):
        pairs = (f"{key}={typed(item, quoted=True)}" for key, item in value.items())
        return "{" + ", ".join(pairs) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(typed(item, quoted=True) for item in value) + "]"
    simple = isinstance(value, str) and value[:1].isalpha() and "," not in value
    bare = simple and not quoted and value not in ("true", "false", "inf", "nan")
    return value if bare else json.dumps(value, ensure_ascii=False, default=str)
