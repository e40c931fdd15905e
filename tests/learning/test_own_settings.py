"""A learner's own settings hold, unless the scenario sets the key."""

from dataclasses import replace
from pathlib import Path

import pytest
from support import BRIEF, changed_keys, interrupted_run, slow

from cope_abm import GradientLearner, InputError, Scenario, Study, load_run

STEADY = """
import dataclasses, cope_abm

class Steady(cope_abm.GradientLearner):
    settings = dataclasses.replace(cope_abm.GradientLearner.settings, tremble=0)
"""
CROWD = [{"agent": "steady.py:Steady"}]
DEFAULT = 0.03


@pytest.fixture(autouse=True)
def steady(scratch):
    Path("steady.py").write_text(STEADY)


def tremble(source):
    return source.market().leaders[0].settings.tremble


def test_the_keys_that_are_left_to_learners_are_their_settings_with_the_same_defaults():
    keys, settings = Scenario().settings["training"], vars(GradientLearner.settings)
    shared = keys.keys() & settings.keys()
    assert shared >= {"tremble", "start", "mirror"}
    assert {key: keys[key] for key in shared} == {key: settings[key] for key in shared}


@pytest.mark.parametrize(("training", "wanted"), [({}, 0), slow({"tremble": DEFAULT}, DEFAULT)])
def test_only_a_key_that_was_set_wins_wherever_the_scenario_goes(training, wanted):
    scenario = Scenario("cope", population=CROWD, training=training)
    assert scenario.settings["training"]["tremble"] == training.get("tremble", DEFAULT)
    assert tremble(scenario) == wanted
    assert tremble(scenario.replace(agents=3, **{"training.steps": 9})) == wanted

    grid = {"training.steps": [9], "evaluation.trials": [64]}
    (cell,) = scenario.sweep(grid, task="evaluate", out="sweep").table["folder"]
    assert tremble(Scenario(f"sweep/{cell}/scenario.toml")) == wanted

    interrupted_run(scenario, "out")
    assert tremble(Scenario("out/scenario.toml")) == wanted
    interrupted_run(scenario, "out")


@pytest.mark.parametrize(("training", "wanted"), [({}, 0), ({"tremble": DEFAULT}, DEFAULT)])
def test_so_it_is_for_a_deviator(training, wanted):
    class Telling(GradientLearner):
        settings = replace(GradientLearner.settings, tremble=0)

        def learn(self, *_):
            raise InputError(f"its tremble is {float(self.settings.tremble)}!")

    with pytest.raises(InputError, match=f"its tremble is {float(wanted)}!"):
        Scenario("cope", training=training).stress(Telling)


@pytest.mark.slow
def test_a_stored_run_and_a_trend_keep_them():
    Study("own", "out").trend("level", {1: Scenario(population=CROWD, **BRIEF)})
    run = load_run("out/level=1", trust_code=True)
    assert (tremble(run), run.settings["training"]["tremble"]) == (0, DEFAULT)


def test_setting_a_default_is_a_change_only_where_a_learner_has_its_own():
    interrupted_run(Scenario(), "usual")
    interrupted_run(Scenario(training={"tremble": DEFAULT}), "usual")
    interrupted_run(Scenario(population=CROWD), "own")
    changed = Scenario(population=CROWD, training={"tremble": DEFAULT})
    assert changed_keys(changed, "own") == {"training.tremble": ("unset", "0.03")}


def test_an_unset_key_is_still_suggested():
    with pytest.raises(InputError, match=r"Did you mean 'training\.tremble'"):
        Scenario(tremble=0)
