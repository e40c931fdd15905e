"""Learned play and the principal's payoff as it underrates the crowd's costs."""

from pathlib import Path

from cope_abm import Scenario, Study, script


def main(scenario: str = "cope", level: list[float] | None = None, out: Path | None = None) -> None:
    """At --level x the principal believes in types Beta(1, 1 + x); 0 is uniform."""
    base, cases = Scenario(scenario), {}
    for x in level or [0, 0.5, 1, 2, 4, 8]:
        law = base.market().game.economy.types
        believed = {"name": "beta", "a": 1, "b": 1 + x, "low": law.low, "high": law.high}
        cases[x] = base.replace(belief={"types": believed})
    Study("wrong-type-law", out).trend("the principal's optimism", cases)


if __name__ == "__main__":
    script(main)
