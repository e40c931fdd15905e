"""A script's generators and classes are as cope-abm found them, here and in workers."""

import pickle
import sys
from types import ModuleType

import numpy as np
import pytest

from cope_abm import InputError, Scenario, Study
from cope_abm.api import study

SOURCES = {
    "numpy": ("np.random.default_rng(7)", "rng.random(count)"),
    "old numpy": ("np.random.RandomState(7)", "rng.random(count)"),
    "torch": ("torch.Generator().manual_seed(7)", "torch.rand(count, generator=rng)"),
    "python": ("random.Random(7)", "[rng.random() for _ in range(count)]"),
}
SCRIPT = """
import random, numpy as np, torch
from cope_abm import Contracts, Cope

unrelated, secret, rng, TIP = np.random.default_rng(1), random.SystemRandom(), {}, 0.0

def draw(count):
    return torch.as_tensor({})

class Tipping(Cope):
    def contracts(self, bids):
        effort, fee, penalty, bonus = super().contracts(bids)
        return Contracts(effort, fee + TIP, penalty, bonus)

class Drawing(Cope):
    def contracts(self, bids):
        effort, fee, penalty, bonus = super().contracts(bids)
        return Contracts(effort, fee + draw(bids.numel()).view(bids.shape), penalty, bonus)
"""


@pytest.fixture
def script(monkeypatch):
    """Runs text as the user's main script, and returns its module."""
    monkeypatch.setitem(sys.modules, "__main__", main := ModuleType("__main__"))
    monkeypatch.setattr(study, "cores", lambda: 2)

    def run(more="", source="numpy"):
        exec(SCRIPT.format(*SOURCES[source]) + more, vars(main))
        return main

    return run


@pytest.mark.parametrize("source", SOURCES)
def test_a_mechanism_that_draws_from_its_scripts_generator_is_refused(script, source):
    with pytest.raises(InputError, match=r"Drawing\.contracts.*draw_uniform"):
        Scenario(mechanism=script(source=source).Drawing)


JOBS = {
    "a global": "def job(): return float(draw(1))",
    "a closure": "job = (lambda own: lambda: own.random())(np.random.default_rng(3))",
    "a default": "def job(own=np.random.default_rng(3)): return own.random()",
    "an attribute": "class Box: pass\nbox = Box(); box.own = random.Random(3)\n"
    "def job(): return box.own.random()",
    "in a dictionary": "state = {'own': [random.Random(3)]}\n"
    "def job(): return state['own'][0].random()",
    "a SciPy distribution": "from scipy import stats\nnp.random.seed(3); law = stats.beta(2, 5)\n"
    "def job(): return law.rvs()",
    "a SciPy distribution with a seed": "from scipy import stats\n"
    "law = stats.beta(2, 5); law.random_state = 3\ndef job(): return law.rvs()",
    "numpy's": "np.random.seed(3)\ndef job(): return np.random.random()",
    "torch's": "torch.manual_seed(3)\ndef job(): return float(torch.rand(()))",
    "python's": "random.seed(3)\ndef job(): return random.random()",
}


@pytest.mark.parametrize("job", JOBS.values(), ids=JOBS)
def test_jobs_draw_their_own_numbers_on_any_number_of_cores(script, job, monkeypatch):
    def two_maps(cores):
        monkeypatch.setattr(study, "cores", lambda: cores)
        main = script(job)
        drawn = [number for _ in range(2) for number in Study("s").map(main.job, [()] * 4)]
        assert main.unrelated.random() == np.random.default_rng(1).random()
        return drawn

    drawn = two_maps(2)
    assert len(set(drawn)) == 8
    assert drawn == two_maps(1)


@pytest.mark.slow
@pytest.mark.workers
def test_so_they_do_in_other_processes(script, monkeypatch):
    text = "\n".join(f"{job}\njobs.append(job)" for job in JOBS.values())
    text = f"jobs = []\n{text}\ndef draw_all(): return [job() for job in jobs]"
    in_workers = Study("s").map(script(text).draw_all, [()] * 4)
    assert [len(set(of_jobs)) for of_jobs in zip(*in_workers, strict=True)] == [4] * len(JOBS)
    monkeypatch.setattr(study, "cores", lambda: 1)
    assert Study("s").map(script(text).draw_all, [()] * 4) == in_workers


def test_a_generator_of_one_job_stays_its_own_and_a_shared_one_is_split(script):
    own, shared = [np.random.default_rng(k) for k in range(3)], np.random.default_rng(9)
    drawn = Study("s").map(lambda a, b: (a.random(), b.random()), [(one, shared) for one in own])
    assert [a for a, _ in drawn] == [np.random.default_rng(k).random() for k in range(3)]
    assert len({b for _, b in drawn}) == 3


@pytest.mark.workers
@pytest.mark.slow
def test_the_functions_generator_is_split_even_if_one_job_is_also_given_it(script):
    main = script("def job(_): return rng.random()")
    assert len(set(Study("s").map(main.job, [(main.rng,), (None,), (None,)]))) == 3


@pytest.mark.parametrize("cores", [1, 2])
def test_so_it_is_inside_an_argument_and_if_the_script_has_a_name_for_it(
    script, cores, monkeypatch
):
    monkeypatch.setattr(study, "cores", lambda: cores)
    main = script("def job(box): return box['own'].random(), box['shared'].random()")
    shared = np.random.default_rng(9)
    jobs = [({"own": own, "shared": shared},) for own in (main.unrelated, main.rng)]
    own, split = zip(*Study("s").map(main.job, jobs), strict=True)
    assert own == tuple(np.random.default_rng(seed).random() for seed in (1, 7))
    assert len(set(split)) == 2


@pytest.mark.parametrize(
    "journey",
    [
        lambda build: pickle.loads(pickle.dumps(build().market())),
        pytest.param(
            lambda build: Study("s").map(build, [(), ()]),
            marks=[pytest.mark.slow, pytest.mark.workers],
        ),
    ],
    ids=["a pickled market", "the result of a job"],
)
def test_a_class_that_has_travelled_still_sees_its_scripts_globals(script, journey):
    main = script("from cope_abm import Scenario\ndef build(): return Scenario(mechanism=Tipping)")
    before = main.build().evaluate()["payments"]
    journey(main.build)
    main.TIP = 1.0
    assert main.build().evaluate()["payments"] - before == pytest.approx(5)  # for five agents
