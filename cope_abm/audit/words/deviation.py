"""One type's best deviation, and a tie, in words."""

import math
from dataclasses import replace

import pandas as pd

from cope_abm.audit.summary import Deviation
from cope_abm.audit.ties import Tie
from cope_abm.audit.words.conduct import Conduct, false_bid
from cope_abm.audit.words.phrases import amount

NOTICED = 0.005  # a share of contracts, or of an effort, below which a change goes unmentioned
MISREPORT = 0.02  # the same for a report, in posterior standard deviations
FROM_THE_BID = 0.1  # and the share of the gain that a move too small to show must bring
AT_ZERO = 1e-3  # of the type: a lower bid is shown as 0


def describe_deviation(row: pd.Series, span: float, unit: str = Conduct.unit) -> Deviation:
    """One row of the audit's table. `span` is the range of bids, and `unit` that of its lies."""
    works = row["declined"] < 1 - NOTICED and pd.notna(row["effort"])
    acts = replace(_conduct(row, span), unit=unit).words(NOTICED, MISREPORT)
    acts = acts or "plays as asked, which it now does not quite do"
    return Deviation(
        group=row["group"],
        type=float(row["type"]),
        gain=float(row["regret"]),
        gain_se=float(row["regret_se"]),
        bid=float(row["best_bid"]) if pd.notna(row["best_bid"]) else None,
        effort=float(row["effort"]) if works else None,
        requested_effort=float(row["requested_effort"]) if works else None,
        declined=float(row["declined"]),
        description=f"a type of {amount(row['type'], span)} gains {row['regret']:.2g} if it {acts}",
    )


def describe_tie(tie: Tie, span: float) -> str:
    low, high = (amount(one, span) for one in tie.tied_types)
    text = f"A type of {amount(tie.type, span)} can bid {amount(tie.bid, span)} and lose nothing"
    if tie.declines:
        text += ": it declines the extra contracts that it wins. A decline_fee makes that costly."
    else:
        text += ", although its contracts change."
    return text + (f" Types from {low} to {high} have such bids." if low != high else "")


def _conduct(row: pd.Series, span: float) -> Conduct:
    acts = _bid(row, span)
    if row["hired"] == 0:
        return Conduct([*acts, "so stays out of the market"])
    effort, asked = row["effort"], row["requested_effort"]
    if row["present_declined"] > NOTICED >= row["declined"]:
        acts.append("accepts contracts that it now declines")
    if asked == 0 < effort:
        acts.append(f"exerts {effort:.3g} where none is requested")
    elif not acts and _returns_to_the_request(row):
        acts.append(f"exerts the requested effort instead of {row['present_effort']:.3g}")
    conduct = Conduct(
        acts,
        declined=row["declined"],
        effort=effort / asked if asked > 0 else 1.0,
        spread=row["spread"],
    )
    if "best_map" in row:
        return replace(conduct, label_map=row["best_map"] if row["changes_map"] else "")
    return replace(
        conduct,
        report_slope=1 + row["report_slope"],
        report_offset=row["report_offset"],
        report_distance=row["report_distance"],
        by_batch=row["by_batch"],
    )


def _bid(row: pd.Series, span: float) -> list[str]:
    """The best bid, if it differs from the present one. Under learned play that is not the type."""
    best, present, truth = row["best_bid"], row["bid"], row["type"]
    if not abs(best - present) > 0:
        return []
    best = best if best > AT_ZERO * truth else 0.0
    shown, now = amount(best, span), amount(present, span)
    if shown == now and row["gain_from_bid"] <= FROM_THE_BID * row["regret"]:
        return []
    if present == truth:
        return [false_bid(best, truth, span)]
    if shown == now:
        return [f"bids {abs(best - present):.1g} {'more' if best > present else 'less'} than now"]
    return [f"bids {shown} instead of {now}"]


def _returns_to_the_request(row: pd.Series) -> bool:
    asked = row["requested_effort"]
    strays_now = abs(row["present_effort"] - asked) > NOTICED * asked
    return strays_now and math.isclose(row["effort"], asked, rel_tol=NOTICED)
