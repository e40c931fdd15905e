"""Learned play and the principal's payoff as two groups' costs drift apart."""

from pathlib import Path

from cope_abm import Scenario, Study, script


def main(scenario: str = "cope", level: list[float] | None = None, out: Path | None = None) -> None:
    """At --level x experts lose the top share x of the range of types, and novices the bottom."""
    base, cases = Scenario(scenario), {}
    for x in level or [0, 0.15, 0.3, 0.45, 0.6, 0.75]:
        law, agents = base.market().game.economy.types, base.settings["agents"]
        cut = x * (law.high - law.low)
        experts = {"name": "experts", "types": {"low": law.low, "high": law.high - cut}}
        novices = {"name": "novices", "types": {"low": law.low + cut, "high": law.high}}
        cases[x] = base.replace(population=[experts | {"count": agents // 2}, novices])
    Study("unlike-groups", out).trend("gap between the groups", cases)


if __name__ == "__main__":
    script(main)
