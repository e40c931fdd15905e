"""The one way to describe a deviation."""

import pytest
from support import game_of

from cope_abm.audit.proposers.plain import PlainDeviation
from cope_abm.audit.words.conduct import Conduct, false_bid


@pytest.mark.parametrize(
    ("conduct", "words"),
    [
        (Conduct(), ""),
        (Conduct(declined=0.004, effort=1.004, report_distance=0.01), ""),
        (Conduct(declined=1, effort=0), "declines every contract"),
        (Conduct(declined=0.25, effort=0), "declines 25% of its contracts and does no work"),
        (Conduct(effort=1e-9), "does next to no work"),
        (Conduct(effort=1234.5), "exerts 1,234 times the requested effort"),
        (
            Conduct(report_offset=-0.5, report_distance=0.5),
            "shifts its report by -0.50 posterior sd",
        ),
        (Conduct(report_slope=0, report_distance=1), "reports nothing of what it saw"),
        (Conduct(report_distance=0.3, unit="prior sd"), "misreports by about 0.3 prior sd"),
    ],
)
def test_conduct_in_words(conduct, words):
    assert conduct.words(least_share=0.005, least_distance=0.02) == words


def test_a_false_bid_is_never_rounded_into_the_truth():
    assert false_bid(0.25, 0.5, span=1) == "underbids (0.25 in place of 0.50)"
    assert false_bid(0.502, 0.5, span=1) == "overbids by 0.002"


def test_a_plain_deviation_names_all_its_acts():
    play = PlainDeviation(bid_move=-1, effort_factor=0.5, scale=1.5)
    assert play.words(game_of().report_space) == (
        "bids the lowest type, exerts 50% of the requested effort and reports 1.50 times as far "
        "from the prior mean as it believes"
    )
