"""A page holds no worker's id, no worker's text and no local path."""

import html
import json
import runpy
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import BRIEF

from cope_abm import Scenario, calibrate, compare, load_run
from cope_abm.output.privacy import shareable_text

SECRETS = ("worker4", "worker3", "jo@example.org", "Acme", "client")
RULE = """
from pathlib import Path
from cope_abm import Cope

class Rule(Cope):
    def __init__(self, economy, table: Path):
        super().__init__(economy)
        if economy.agents == 3:
            table.with_name("missing.csv").read_text()
"""


@pytest.fixture
def home():
    folder = Path("Acme Inc. client").resolve()
    folder.mkdir()
    times = np.random.default_rng(0).uniform(1, 2, 40)
    workers = [f"worker{number % 5}" for number in range(40)]
    pd.DataFrame({"worker": workers, "time": times}).to_csv(folder / "times.csv", index=False)
    (folder / "rule.py").write_text(RULE)
    return folder


def law(home):
    file, where = str(home / "times.csv"), "worker!=worker4"
    return {"name": "empirical", "file": file, "column": "time", "where": where}


def page_of(folder):
    """Its text, which must hold no secret. A picture's code could spell one by chance."""
    lines = html.unescape(Path(folder, "report.html").read_text("utf-8")).splitlines()
    text = "\n".join(line for line in lines if "base64" not in line)
    assert [secret for secret in (*SECRETS, str(Path.cwd())) if secret in text] == []
    return text


def test_a_calibration(home):
    rng = np.random.default_rng(0)
    truths = rng.normal(40, 9, 60).round()
    rows = [
        (f"client/{q}.jpg", f"worker{n}", f"{rng.normal(x, 3):.0f}", x + 900 * (q == 9))
        for q, x in enumerate(truths)
        for n in range(5)
    ]
    table = pd.DataFrame([*rows, rows[3]], columns=["question", "agent", "report", "truth"])
    table.loc[[7, 12, 17], "report"] = ["write to jo@example.org", "ask Acme", "9292"]
    table.to_csv(home / "history.csv", index=False)
    options = {"skip_text": True, "missing": ["ask Acme", -999], "repeats": "first"}
    result = calibrate(Path(home.name, "history.csv"), where="agent!=worker4", **options)
    page = page_of(result.folder)
    assert "calibrate history.csv" in page
    assert "--missing=-999" in page
    assert "Wild answers: 1." in page
    assert "jo@example.org" in " ".join(result.warnings)
    assert "worker4" in json.loads((result.folder / "calibration.json").read_text())["command"]


def test_runs_and_their_comparison_on_measured_costs_and_own_code(home):
    rule = {"name": f"{home}/rule.py:Rule", "table": home / "times.csv"}
    keys = {"agents": 2, "mechanism": rule, "population": [{"agent": "truthful"}], **BRIEF}
    grid = {"types.where": ["worker!=worker4", "worker!=worker3"]}
    swept = Scenario(types=law(home), **keys).sweep(grid, out=home / "sweep", workers=1)
    runs = [load_run(swept.folder / cell) for cell in swept.table["folder"]]
    page = page_of(runs[0].folder)
    assert "the filter left out 8 of 40 rows" in page
    comparison = compare(runs, out="both")
    assert comparison.table["types"].nunique() == 2
    page_of("both")

    (home / "again.toml").write_text(page.split("<pre>")[-1].split("</pre>")[0])
    again = Scenario(home / "again.toml").settings
    assert again["types"]["fit"]["density"] == runs[0].settings["types"]["fit"]["density"]
    assert again["mechanism"]["table"] == home / "times.csv"


def test_a_sweep_over_filters_files_and_a_cell_that_fails(home):
    rule = {"name": f"{home.name}/rule.py:Rule", "table": f"{home.name}/times.csv"}
    grid = {"types.where": ["worker!=worker4", "worker!=worker3"], "agents": [2, 3]}
    scenario = Scenario(types=law(home), evaluation={"trials": 64})
    result = scenario.sweep(grid | {"mechanism": [rule]}, task="evaluate", workers=1)
    assert "missing.csv" in page_of(result.folder)
    (ax, *_) = result.figures["sweep"].axes
    labels = [text.get_text() for text in (*ax.get_xticklabels(), *ax.get_legend().get_texts())]
    assert len(set(labels)) == 4
    assert not [secret for secret in SECRETS if secret in " ".join(labels)]
    assert list(result.table["types.where"].unique()) == grid["types.where"]


def test_a_study(home, monkeypatch):
    script = home / "study.py"
    script.write_text(
        "from cope_abm import Scenario, Study\n"
        f"Study('mine', 'out').conclude('Done.', scenario=Scenario(types={law(home)!r}))"
    )
    monkeypatch.setattr(sys, "argv", [str(script), f"--data={home.name}/times.csv", "--share=1/3"])
    runpy.run_path(str(script), run_name="__main__")
    assert "python study.py --data=times.csv --share=1/3" in page_of("out")


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("In /home/jo/a.csv, 3/4 of /srv/b.csv", "In a.csv, 3/4 of b.csv"),
        ('name = "C:\\\\Users\\\\jo\\\\rule.py:Rule"', 'name = "rule.py:Rule"'),
        (r"(file=\\server\share\a.csv)", "(file=a.csv)"),
        ("--truths ~/jobs/truths.csv", "--truths truths.csv"),
        *[(text, text) for text in ("1 / 2", "and/or", "https://example.org/a/b", "q /2", "</p>")],
    ],
)
def test_only_folders_leave_a_text(text, shown):
    assert shareable_text(text) == shown
