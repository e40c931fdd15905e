"""A learner's own settings hold, unless the scenario sets the key."""

from dataclasses import fields
from pathlib import Path

import pytest
from support import BRIEF, slow

from cope_abm import InputError, Scenario, Study, load_run
from cope_abm.api import study
from cope_abm.experiments import sweep
from cope_abm.experiments.deviators.stress import StressLab
from cope_abm.learning.settings import Settings
from cope_abm.output.folder import claim
from cope_abm.output.provenance import differences
from cope_abm.scenario.assembly import assemble
from cope_abm.scenario.training_keys import Training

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
    shared = {key.name: key.default for key in fields(Settings) if key.name in dict(Training())}
    assert Training().unset() == shared


@pytest.mark.parametrize(("training", "wanted"), [({}, 0), slow({"tremble": DEFAULT}, DEFAULT)])
def test_only_a_key_that_was_set_wins_wherever_the_scenario_goes(training, wanted):
    scenario = Scenario("cope", population=CROWD, training=training)
    assert scenario.settings["training"]["tremble"] == training.get("tremble", DEFAULT)
    assert tremble(scenario) == wanted
    assert tremble(scenario.replace(agents=3, **{"training.steps": 9})) == wanted

    (cell,) = sweep.plan(scenario._spec, {"training.steps": [9]}, 1, "run", sweep.Workers(1))
    assert tremble(assemble(cell.spec)) == wanted

    lab = StressLab(scenario._setup, [{"name": "steady.py:Steady"}])
    assert lab.deviators["Steady"].settings.tremble == wanted

    with claim(Path("out"), scenario._spec, resume=False):
        assert tremble(Scenario("out/scenario.toml")) == wanted
    assert differences(Path("out"), scenario._spec) == []


@pytest.mark.slow
def test_a_stored_run_and_a_trend_keep_them(monkeypatch):
    monkeypatch.setattr(study, "cores", lambda: 1)
    Study("own", "out").trend("level", {1: Scenario(population=CROWD, **BRIEF)})
    run = load_run("out/level=1", trust_code=True)
    assert (tremble(run), run.settings["training"]["tremble"]) == (0, DEFAULT)


@pytest.mark.parametrize(
    ("crowd", "changes"),
    [([{"agent": "learner"}], []), (CROWD, ["training.tremble was unset and is now 0.03"])],
)
def test_setting_a_default_is_a_change_only_where_a_learner_has_its_own(crowd, changes):
    scenario = Scenario(population=crowd)
    with claim(Path("out"), scenario._spec, resume=False):
        pass
    assert differences(Path("out"), scenario.replace(training={"tremble": 0.03})._spec) == changes


def test_an_unset_key_is_still_suggested():
    with pytest.raises(InputError, match=r"Did you mean 'training\.tremble'"):
        Scenario(tremble=0)
