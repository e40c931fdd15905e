"""Learned play and the principal's payoff as more of the crowd deviates by a fixed rule."""

from pathlib import Path

from cope_abm import Scenario, Study, script


def main(
    scenario: str = "cope",
    deviator: str = "shirker",
    count: list[int] | None = None,
    out: Path | None = None,
) -> None:
    """Each --count is a number of deviators; the other agents learn."""
    base, cases = Scenario(scenario), {}
    agents = base.settings["agents"]
    for x in count or range(0, agents, -(-agents // 6)):
        crowd = [{"agent": "learner"}, {"agent": deviator, "count": x}]
        cases[x / agents] = base.replace(population=crowd)
    Study("deviator-share", out).trend(f"share of {deviator} agents", cases)


if __name__ == "__main__":
    script(main)
