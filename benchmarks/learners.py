"""Compares the three learners under COPE, and prints the table of docs/learning.md."""

from itertools import product
from statistics import median
from typing import Annotated

from typer import Option

from cope_abm import Scenario, script
from cope_abm.experiments.training import train
from cope_abm.learning.schedule import attempt_length
from cope_abm.market.tally import PlayErrors, Tally, hired_if_truthful
from cope_abm.output.checkpoint import History
from cope_abm.runtime.generators import stream
from cope_abm.runtime.workers import cores, parallel_map

AGENTS, COSTS = ("learner", "adam", "bandit"), ("quadratic", "linear")
FORMS = {"bid_error": ".4f", "effort_error": ".1%", "report_error": ".4f"}
MARKETS = 4096  # on which the errors are measured, as in a run


def one_attempt(agent: str, cost: str, seed: int) -> tuple[float, PlayErrors]:
    """The seconds of training from a random start, and the errors after it."""
    scenario, history = Scenario(cost=cost, seed=seed, population=[{"agent": agent}]), History()
    market = scenario.market()
    length = attempt_length(market, scenario.settings["training"]["steps"])
    train(market, seed, length, history, lambda: None, "Training")
    tally = Tally(market.seats(market.leaders))
    for played in market.play(MARKETS, stream(seed, "markets")):
        tally.add(played, hired_if_truthful(played))
    return history.seconds, tally.results()


def main(seeds: Annotated[int, Option(min=1)] = 5) -> None:
    """An error is given as the median over the seeds, and in brackets the worst."""
    print(
        "| Cost | Agent | Training | Bid error | Effort error | Report error | Within the limits |"
    )
    print(f"|{' --- |' * 7}")
    for cost, agent in product(COSTS, AGENTS):
        jobs = [(agent, cost, seed) for seed in range(seeds)]
        seconds, errors = zip(*parallel_map(one_attempt, jobs, cores(), agent), strict=True)
        cells = [cost.capitalize(), f"`{agent}`", f"{median(seconds):.0f} s"]
        for name, form in FORMS.items():
            found = [getattr(one, name) for one in errors]
            spread = (
                "nobody works" if None in found else f"{median(found):{form}} ({max(found):{form}})"
            )
            cells.append(spread)
        cells.append(f"{sum(not one.faults() for one in errors)} of {seeds}")
        print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    script(main)
