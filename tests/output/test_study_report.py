import html
import runpy
import sys
from pathlib import Path

import pandas as pd

from cope_abm import Study
from cope_abm.api.study import _trend_verdict

SCRIPT = """
import pandas as pd
from cope_abm import Scenario, Study

study = Study("mine", "out")
study.save_table("sizes", pd.DataFrame({"agents": [3], "payoff": [-0.123456]}), "a <note>")
with study.figure("sizes", (2, 2), "a caption") as figure:
    figure.subplots()
study.conclude("Three agents suffice.", "And why.", scenario=Scenario(agents=3))
"""


def report(folder):
    return html.unescape(Path(folder, "report.html").read_text("utf-8"))


def test_a_scripts_report_holds_what_it_saved_and_its_command(monkeypatch):
    Path("my study.py").write_text(SCRIPT)
    monkeypatch.setattr(sys, "argv", ["my study.py", "--seed", "4", "--out", "out", "--level=2"])
    runpy.run_path("my study.py", run_name="__main__")
    page = report("out")
    for text in ("Three agents suffice.", "And why.", "-0.1235", "a <note>", "a caption"):
        assert text in page
    assert "agents = 3" in page
    assert "<pre>python 'my study.py' --seed 4 --level=2</pre>" in page
    saved = {file.name for file in Path("out").iterdir()}
    assert saved == {"report.html", "sizes.csv", "sizes.png", "sizes.pdf", ".checksums"}


def test_a_study_that_never_concludes_has_a_report_with_its_latest_table():
    study = Study("open")
    for value in (111, 222):
        study.save_table("table", pd.DataFrame({"x": [value]}))
    assert ">222<" in report(study.folder)
    assert ">111<" not in report(study.folder)


def test_a_trends_verdict_names_the_truthful_levels():
    table = pd.DataFrame(
        {"level": [0, 0.5, 1], "truthful": [True, None, False], "principal_payoff": [-1.0, -2, -3]}
    )
    assert _trend_verdict("fear", table.assign(converged=[True, True, False])) == (
        "Truthful play emerged only with “fear” at 0. In 1 of 3 runs, convergence is not "
        "confirmed. The principal's payoff is -1 at 0 and -3 at 1."
    )
