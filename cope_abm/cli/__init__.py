"""The command line."""

from importlib import import_module

# Each of these modules adds its commands to the app, in the order of --help.
COMMANDS = ("experiments", "studies", "live", "bundled")


def main() -> None:
    from cope_abm.cli.app import app
    from cope_abm.cli.script import script

    for module in COMMANDS:
        import_module(f"{__name__}.{module}")
    script(app)
