"""The command line."""


def main() -> None:
    from cope_abm.cli.commands import app
    from cope_abm.cli.script import script

    script(app)
