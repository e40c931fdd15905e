"""The commands for what ships with cope-abm."""

from cope_abm.cli import display
from cope_abm.cli.app import Json, Sets, app, opened, show


@app.command("list")
def list_parts(sets: Sets = None, as_json: Json = False) -> None:
    """Name the bundled scenarios and the parts to build one from."""
    from cope_abm.cli.listing import listing

    with opened(None, sets):  # every command takes --set, and refuses a bad one
        found = listing()
    show(found, as_json, display.listing)
