"""Learned play and the principal's payoff as the floor under payments rises to zero."""

from pathlib import Path

from cope_abm import Scenario, Study, script


def main(scenario: str = "cope", level: list[float] | None = None, out: Path | None = None) -> None:
    """Each --level is a floor under payments, at most 0."""
    base, cases = Scenario(scenario), {}
    for x in level or [-4, -2, -1, -0.5, -0.2, 0]:
        cases[x] = base.replace(limited_liability=True, deposit=abs(x))
    Study("limited-liability", out).trend("lowest possible payment", cases)


if __name__ == "__main__":
    script(main)
