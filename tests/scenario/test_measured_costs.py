from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import BRIEF, tensor

from cope_abm import InputError, Scenario, load_run

TIMES = stats.gamma(5, scale=10).rvs(3000, random_state=0)


def scenario(values, **settings):
    Path("study").mkdir(exist_ok=True)
    Path("study/times.csv").write_text("worker,Seconds\n" + "".join(f"w,{v}\n" for v in values))
    law = '{ name = "empirical", file = "times.csv", column = "seconds", scale = 0.01 }'
    Path("study/crowd.toml").write_text(f'cost = "linear"\ntypes = {law}')
    return Scenario("study/crowd.toml", **settings)


def distance_from_the_source(scenario):
    grid = np.linspace(0.1, 1.2, 50)
    fitted = scenario.market().game.economy.types.cdf(tensor(grid)).numpy()
    return np.abs(fitted - stats.gamma(5, scale=0.1).cdf(grid)).max()


@pytest.mark.parametrize("values", [TIMES, TIMES.round(-1)], ids=["exact", "tied"])
def test_the_fit_recovers_the_law(values):
    assert distance_from_the_source(scenario(values)) < 0.04


def test_an_outlier_is_left_out_and_said_to_be():
    fitted = scenario([*TIMES, 1e7])
    assert distance_from_the_source(fitted) < 0.04
    assert "leaves out 1 of the measured costs" in fitted.warnings()[-1]


@pytest.mark.parametrize(
    ("values", "message"),
    [([1, 2, 3], "too few"), ([5] * 50, "1 distinct"), ([*TIMES[:20], -1], "row 22")],
)
def test_unusable_data_is_refused(values, message):
    with pytest.raises(InputError, match=message):
        scenario(values)


def test_ironing_repairs_a_measured_crowd():
    assert scenario(TIMES).audit().verdict == "manipulable"
    assert scenario(TIMES, mechanism="cope-ironed").audit().verdict == "no-gain-found"


@pytest.mark.slow
def test_a_run_stands_without_the_file():
    original = scenario(TIMES, **BRIEF)
    folder = original.run().folder
    Path("study/times.csv").unlink()
    assert (folder / "type_law.png").exists()
    assert load_run(folder).market().game.economy.types.high == pytest.approx(TIMES.max() / 100)
    assert Scenario(folder / "scenario.toml").settings["types"] == original.settings["types"]


def law_of(file, **keys):
    part = {"name": "empirical", "file": file, "column": "Time taken", **keys}
    return Scenario(types=part, mechanism="cope-ironed")


def test_an_export_is_fitted_to_the_rows_that_its_filter_keeps():
    seconds = [200 + 31 * i for i in range(12)]
    rows = "".join(f"APPROVED,00:0{s // 60}:{s % 60:02}\n" for s in seconds)
    Path("times.csv").write_text(f"Status,Time taken\n{rows}RETURNED,\n")
    with pytest.raises(InputError, match=r'row 14: .*where = "Status=APPROVED"'):
        law_of("times.csv")
    with pytest.raises(InputError, match=r"Status, Time taken.*`column`"):
        law_of("times.csv", column="seconds")
    fitted = law_of("times.csv", where={"Status": "APPROVED"})
    fit = fitted.settings["types"]["fit"]
    assert (fit["low"], fit["high"], sum(fit["counts"])) == (200, 541, 12)
    assert any("left out 1 of 13 rows" in warning for warning in fitted.warnings())


def test_a_dataframe_gives_the_fit_of_its_file_and_is_not_kept():
    frame = pd.DataFrame({"Time taken": TIMES[:50]})
    frame.to_csv("times.csv", index=False)
    fitted = law_of(frame)
    assert fitted.settings["types"]["fit"] == law_of("times.csv").settings["types"]["fit"]
    assert fitted.replace(agents=3).settings["types"]["file"] == "<DataFrame>"
    with pytest.raises(InputError, match="pass the DataFrame as `file` again"):
        fitted.replace(**{"types.scale": 2})
