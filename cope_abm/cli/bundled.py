"""The commands for what ships with cope-abm."""

import runpy
import sys
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from cope_abm.cli import terminal
from cope_abm.cli.app import Json, app
from cope_abm.errors import require, suggest
from cope_abm.scenario.names import bundled_scripts


@app.command("list")
def list_parts(as_json: Json = False) -> None:
    """Name the bundled scenarios, the scripts and the parts to build a scenario from."""
    from cope_abm.cli.listing import listing

    found = listing()
    if as_json:
        terminal.as_json(found)
        return
    width = max(len(name) for entries in found.values() for name in entries)
    for heading, entries in found.items():
        print(heading)
        print(terminal.columns([], ([f"  {name:{width}}", text] for name, text in entries.items())))
    print("\n`cope-abm script NAME` runs a script. `cope-abm copy NAME` copies a file out.")


# Whatever follows the script's name is the script's, --help included.
@app.command(
    "script", context_settings={"allow_extra_args": True, "allow_interspersed_args": False}
)
def run_script(
    context: typer.Context,
    name: Annotated[str, Argument(metavar="NAME", help="A script that `list` names.")],
) -> None:
    """Run a bundled script, such as demo. Options after its name go to the script."""
    scripts = bundled_scripts()
    stem = name.removesuffix(".py").replace("-", "_")
    require(stem in scripts, f"no bundled script is called '{name}'. {suggest(stem, scripts)}")
    given, sys.argv = sys.argv, [str(scripts[stem]), *context.args]
    try:
        runpy.run_path(str(scripts[stem]), run_name="__main__")
    finally:
        sys.argv = given


@app.command()
def copy(
    name: Annotated[str, Argument(metavar="NAME", help="A name that `list` shows.")],
    kind: Annotated[
        str | None,
        Option(help="scenario, script, agent, policy or mechanism, if a name is shared."),
    ] = None,
    out: Annotated[
        Path | None, Option(metavar="PATH", help="The new file, or its folder. Default: here.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Copy a bundled scenario, script, agent, policy or example mechanism out as a start."""
    from cope_abm.cli.examples import matching

    example, *others = matching(name, kind)
    file = example.copy(out)
    command, kinds = example.command(file), [other.kind for other in others]
    if as_json:
        terminal.as_json(
            {"kind": example.kind, "file": str(file), "command": command, "other_kinds": kinds}
        )
        return
    print(f"Copied the {example.kind} to {file}. Try it:\n  {command}")
    for other in kinds:
        print(f"The {other} of the same name is copied with --kind {other}.")
