import warnings

import matplotlib
import pandas as pd
import pytest

from cope_abm import Study
from cope_abm.output import study_figures
from cope_abm.output.style import render

pytestmark = pytest.mark.draws

UNUSUAL = {
    "image.origin": "lower",
    "text.usetex": True,
    "font.size": 30,
    "font.family": "No Such Font",
    "savefig.bbox": "tight",
    "savefig.transparent": True,
    "axes.prop_cycle": matplotlib.cycler(color="kk"),
    "xtick.labelsize": 3,
}
GAINS = pd.DataFrame({"type": [0, 0, 1, 1], "bid": [0, 1, 0, 1], "gain": [0, 0.2, -1, 0]})


def drawn(folder):
    study = Study("style", folder)
    with study.figure("own", (2, 2)) as figure:
        figure.subplots().plot([0, 1], [1, 0], label="专家")
        figure.legend()
    return (study.folder / "own.png").read_bytes(), render(study_figures.gain_map(GAINS, True))


def test_the_users_settings_change_no_figure_and_stay_as_they_were(caplog):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        usual = drawn("usual")
        with matplotlib.rc_context(UNUSUAL):
            before = dict(dict.items(matplotlib.rcParams))
            assert drawn("unusual") == usual
            assert dict(dict.items(matplotlib.rcParams)) == before
    assert not caplog.records


def test_a_figure_handed_to_the_user_can_be_saved_under_their_settings():
    with matplotlib.rc_context({"text.usetex": True}):
        figure = study_figures.gain_map(GAINS, True)
        figure.savefig("map.png")
    assert not any(text.get_usetex() for text in figure.findobj(matplotlib.text.Text))
