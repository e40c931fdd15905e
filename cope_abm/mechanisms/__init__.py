"""Rules that turn bids into contracts, reports into a prediction and the outcome into payments."""

from cope_abm.mechanisms.accuracy_bonus import AccuracyBonus
from cope_abm.mechanisms.auctions import FirstPrice, SecondPrice
from cope_abm.mechanisms.base import Contracts, Mechanism
from cope_abm.mechanisms.contest import Contest
from cope_abm.mechanisms.cope import Cope, CopeIroned, CopePrinted, FaceValue
from cope_abm.mechanisms.cope_peer import CopePeer
from cope_abm.mechanisms.cope_spot_check import CopeSpotCheck
from cope_abm.mechanisms.correlated_agreement import CorrelatedAgreement
from cope_abm.mechanisms.gold_questions import GoldQuestions
from cope_abm.mechanisms.homogeneous import Homogeneous
from cope_abm.mechanisms.output_agreement import OutputAgreement
from cope_abm.mechanisms.peer_truth_serum import PeerTruthSerum
from cope_abm.mechanisms.relative_score import RelativeScore

__all__ = [
    "AccuracyBonus",
    "Contest",
    "Contracts",
    "Cope",
    "CopeIroned",
    "CopePeer",
    "CopePrinted",
    "CopeSpotCheck",
    "CorrelatedAgreement",
    "FaceValue",
    "FirstPrice",
    "GoldQuestions",
    "Homogeneous",
    "Mechanism",
    "OutputAgreement",
    "PeerTruthSerum",
    "RelativeScore",
    "SecondPrice",
]
