"""Rules that turn bids into contracts, reports into a prediction and the outcome into payments."""

from cope_abm.mechanisms.auctions import FirstPrice, SecondPrice
from cope_abm.mechanisms.base import Contracts, Mechanism
from cope_abm.mechanisms.cope import Cope, CopeIroned, CopePrinted, FaceValue
from cope_abm.mechanisms.homogeneous import Homogeneous

__all__ = [
    "Contracts",
    "Cope",
    "CopeIroned",
    "CopePrinted",
    "FaceValue",
    "FirstPrice",
    "Homogeneous",
    "Mechanism",
    "SecondPrice",
]
