"""Learned play and the principal's payoff as agents grow averse to risk."""

from pathlib import Path

from cope_abm import Scenario, Study, script


def main(scenario: str = "cope", level: list[float] | None = None, out: Path | None = None) -> None:
    """Each --level is a coefficient of absolute risk aversion."""
    base, cases = Scenario(scenario), {}
    for x in level or [0, 0.05, 0.1, 0.25, 0.5, 1]:
        cases[x] = base.replace(risk_aversion=x)
    Study("risk-aversion", out).trend("risk aversion", cases)


if __name__ == "__main__":
    script(main)
