"""The market as a Mesa model. These tests hold under Mesa 3.3 and 3.5."""

import copy
import gc
import pickle
import re
import subprocess
import sys
import weakref
from pathlib import Path

import mesa
import pandas as pd
import pytest
import torch
from support import manual

from cope_abm import Bidder, Market, Scenario
from cope_abm.runtime.generators import reproducible, stream

OWN_PARTS = """
from cope_abm import Bidder, Cope

class Mine(Cope):
    pass

class Halver(Bidder):
    def effort(self, types, contracts):
        return contracts.effort / 2
"""


def truthful():
    return Scenario(population=[{"agent": "truthful"}]).market()


def own_market():
    Path("own.py").write_text(OWN_PARTS)
    crowd = [{"agent": "own.py:Halver", "count": 1}, {"agent": "learner"}]
    market = Scenario(mechanism="own.py:Mine", population=crowd).market()
    market.markets = 8
    learn_and_step(market)
    return market


def learn_and_step(market):
    with reproducible(0):
        market.leaders[-1].learn(0.0, stream(0, "test"))
    market.step()
    return market.round.payments


def test_the_manuals_examples_run():
    names = {"__name__": "__main__", "Scenario": Scenario}
    page = manual("python", "## The Mesa model")
    for block in re.findall(r"```python\n(.*?)```", page, re.DOTALL):
        exec(block, names)
    assert len(names["payoffs"]) == 3 * 6
    # The principal's row must show the step that the model's columns show.
    rows = pd.DataFrame(names["rows"]).query("label == 'principal'")
    assert len(rows) == 4
    assert rows["payoff"].tolist() == rows["principal_payoff"].tolist()


def test_batch_run_takes_the_class_itself():
    parameters = {"scenario": [Scenario(population=[{"agent": "truthful"}])], "markets": [8, 16]}
    rows = mesa.batch_run(Market, parameters, max_steps=2, display_progress=False)
    assert [row["participation"] for row in rows] == [1, 1]


def test_an_interrupted_step_does_not_stop_the_model():
    class Interrupted(Bidder):
        once = True

        def bid(self, types):
            if self.once:
                self.once = False
                raise KeyboardInterrupt
            return types

    market = Scenario(population=[{"agent": Interrupted}]).market()
    with pytest.raises(KeyboardInterrupt):
        market.step()
    market.step()
    market.step()
    assert len(market.datacollector.get_model_vars_dataframe()) == 2


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda one: pickle.loads(pickle.dumps(one))])
def test_a_copy_goes_on_alike_and_apart(duplicate):
    market = own_market()
    twin = duplicate(market)
    payments = learn_and_step(twin)
    assert (market.steps, twin.steps) == (1, 2)
    assert all(agent.model is twin for agent in twin.agents)
    assert torch.equal(learn_and_step(market), payments)
    mesa.Agent(twin)
    assert sorted(twin.agents.get("unique_id")) == list(range(1, 8))


@pytest.mark.slow
def test_a_pickle_plays_in_another_process_without_the_users_file():
    market = own_market()
    Path("market.pickle").write_bytes(pickle.dumps(market))
    Path("own.py").unlink()
    code = "import pickle; m = pickle.load(open('market.pickle', 'rb')); m.step()\n"
    code += "print(m.round.payments.tolist())"
    printed = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    market.step()
    assert printed.stdout.strip() == str(market.round.payments.tolist()), printed.stderr


def test_a_later_agent_gets_an_id_of_its_own_and_a_model_is_freed():
    market = truthful()
    assert [mesa.Agent(market).unique_id for _ in range(2)] == [7, 8]
    alive = weakref.ref(truthful())
    gc.collect()
    assert alive() is None
