"""Learned play and the principal's payoff as its prior grows more wrong."""

from pathlib import Path

from cope_abm import Scenario, Study, script


def main(scenario: str = "cope", level: list[float] | None = None, out: Path | None = None) -> None:
    """Each --level shifts the mean of the principal's Gaussian prior, in standard deviations."""
    base, cases = Scenario(scenario), {}
    for x in level or [0, 0.1, 0.2, 0.3, 0.45, 0.6]:
        true = base.market().game.economy.signal
        believed = base.settings["signal"] | {"mean": true.mean + x * true.sd}
        cases[x] = base.replace(belief={"signal": believed})
    Study("wrong-prior", out).trend("error in the principal's prior mean (sd)", cases)


if __name__ == "__main__":
    script(main)
