"""Parameters that TOML has no type for."""

from pathlib import Path

import pytest
from support import changed_keys, interrupted_run

from cope_abm import Cope, InputError, Scenario

RULE = """
import enum, pathlib, cope_abm

class Pace(enum.Enum):
    SLOW = "slow"
    FAST = "fast"

class Rule(cope_abm.Cope):
    def __init__(
        self, economy, steps: tuple[float, ...], file: pathlib.Path, pace: Pace | None, ends=(0, 1)
    ):
        super().__init__(economy)
        self.given = steps, file, pace is Pace.FAST, ends
"""
TOML = """
[mechanism]
name = "rule.py:Rule"
steps = [1, 2.5]
file = "rates.txt"
pace = "fast"
ends = [2, 3]
"""


@pytest.fixture(autouse=True)
def project(scratch):
    Path("project").mkdir()
    for name, text in {"rule.py": RULE, "s.toml": TOML, "rates.txt": "1"}.items():
        Path("project", name).write_text(text)


def given(scenario):
    return scenario.market().game.mechanism.given


def test_they_come_from_toml_and_from_python_and_survive_a_folder():
    file = Path("project/rates.txt")
    wanted = ((1.0, 2.5), file.resolve(), True, (2, 3))
    from_toml = Scenario("project/s.toml")
    rule = type(from_toml.market().game.mechanism)
    pace = from_toml.settings["mechanism"]["pace"]
    table = {"name": rule, "steps": (1, 2.5), "file": file, "pace": pace, "ends": (2, 3)}
    for number, scenario in enumerate([from_toml, Scenario(mechanism=table)]):
        interrupted_run(scenario, f"{number}")
        assert given(scenario) == given(scenario.replace(agents=2)) == wanted
        assert given(Scenario(f"{number}/scenario.toml")) == wanted
    file.write_text("2")
    assert list(changed_keys(from_toml, "0")) == ["mechanism.file"]


def test_an_override_names_a_member_and_a_path_from_the_working_directory():
    changes = {"mechanism.pace": "SLOW", "mechanism.file": "other.txt", "mechanism.steps.1": 7}
    assert given(Scenario("project/s.toml", **changes))[:3] == (
        (1, 7),
        Path("other.txt").resolve(),
        False,
    )


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [("pace", "quick", "'slow' or 'fast'"), ("steps", ["1"], "number"), ("file", 3, "file must")],
)
def test_a_wrong_value_is_refused(key, value, message):
    with pytest.raises(InputError, match=message):
        Scenario("project/s.toml", **{f"mechanism.{key}": value})


class Fitted(Cope):
    """Its keys have the names of the empirical law's."""

    def __init__(self, economy, fit: float = 1.0, file: str = "a", other: int = 0):
        super().__init__(economy)
        self.fit = fit


@pytest.mark.parametrize("override", [{"mechanism.other": 1}, {"agents": 3}, {"types.high": 2}])
def test_an_override_leaves_a_users_key_named_fit(override):
    scenario = Scenario(mechanism={"name": Fitted, "fit": 2.5}).replace(**override)
    assert scenario.market().game.mechanism.fit == 2.5


def test_a_stray_key_named_fit_is_refused_whatever_follows_it():
    with pytest.raises(InputError, match=r"unknown key 'training\.fit'"):
        Scenario(**{"training.fit": 1, "training.steps": 9})


def test_a_folder_notices_changes_to_a_users_keys_named_fit_and_file():
    interrupted_run(Scenario(mechanism=Fitted), "out")
    changed = Scenario(mechanism={"name": Fitted, "fit": 2.5, "file": "b"})
    assert changed_keys(changed, "out") == {
        "mechanism.fit": ("1.0", "2.5"),
        "mechanism.file": ("a", "b"),
    }


def test_a_sweeps_table_shows_a_users_key_named_fit():
    grid = {"mechanism": [{"name": Fitted, "fit": 2.5}]}
    result = Scenario(evaluation={"trials": 64}).sweep(grid, task="evaluate")
    assert list(result.table["mechanism"]) == ["Fitted (fit=2.5)"]
