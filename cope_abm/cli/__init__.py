"""The command line."""

import os
import sys
from importlib import import_module

from cope_abm.errors import TRACEBACK

# Each of these modules adds its commands to the app, in the order of --help.
COMMANDS = ("experiments", "studies", "live", "bundled")


def main() -> None:
    from cope_abm.cli.app import app
    from cope_abm.cli.script import script

    for module in COMMANDS:
        import_module(f"{__name__}.{module}")
    if "--traceback" in sys.argv:  # taken out here, so that it may stand anywhere in any command
        sys.argv = [word for word in sys.argv if word != "--traceback"]
        os.environ[TRACEBACK] = "1"
    script(app)
