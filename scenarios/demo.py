"""The main experiment: train under COPE and under the homogeneous rule, for both costs."""

import shlex
import shutil
import sysconfig
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from cope_abm import Run, Scenario, Study, compare, script

RULES = ("cope", "homogeneous")
COSTS = ("linear", "quadratic")
COLUMNS = {
    "bid_error": ("bid error", "{:.4f}"),
    "effort_error": ("effort error", "{:.1%}"),
    "report_error": ("report error", "{:.4f}"),
    "declined": ("declined", "{:.0%}"),
}


def main(
    out: Annotated[Path | None, Option(help="Where the folders go. Default: runs/.")] = None,
    seed: int = 0,
    steps: Annotated[int | None, Option(help="The most training steps of an attempt.")] = None,
) -> None:
    """Train four populations, say what emerged, and write the page that compares them."""
    training = {"steps": steps} if steps else {}
    cases = [
        (rule, {"cost": cost, "seed": seed, "training": training})
        for rule in RULES
        for cost in COSTS
    ]
    Scenario(RULES[0], **cases[0][1])  # a bad option is refused before any folder is made
    study = Study("demo", out and out / "demo")
    runs = study.map(train, [(rule, settings, out) for rule, settings in cases])
    comparison = compare(runs, out=study.folder)

    shown = {
        title: comparison.table[key].map(style.format, na_action="ignore").fillna("n/a")
        for key, (title, style) in COLUMNS.items()
    }
    answers = comparison.table[["converged", "truthful"]].map({True: "yes", False: "no"}.get)
    print(answers.fillna("n/a").assign(**shown).rename_axis(None).to_string())
    print(f"\n{comparison.verdict}")
    print("The homogeneous rule offers everyone one contract and takes no bids.")
    tensorboard = Path(sysconfig.get_path("scripts"), "tensorboard")
    program = "tensorboard" if shutil.which("tensorboard") else str(tensorboard)
    print(f"\nThe learning curves: {shlex.join([program, '--logdir', str(out or 'runs')])}")
    print(f"Open this page in a browser: {study.folder / 'report.html'}")


def train(rule: str, settings: dict[str, Any], out: Path | None) -> Run:
    scenario = Scenario(rule, **settings)
    scenario.name = f"demo-{rule}-{settings['cost']}"
    return scenario.run(out and out / scenario.name)


if __name__ == "__main__":
    script(main)
