"""A type's deviation, and a tie, in words."""

import math

import pandas as pd

from cope_abm.audit.verdict.result import Deviation, listed
from cope_abm.audit.verdict.ties import Tie

NOTICED = 0.005  # a share of contracts, or of an effort, below which a change goes unmentioned
MISREPORT = 0.02  # the same for a report, in posterior standard deviations
AT_ZERO = 1e-3  # of the present bid: a lower one is shown as 0
BOUNDLESS = 1000  # a request this many times the effort comes from a bid at a pole


def describe_deviation(row: pd.Series, span: float) -> Deviation:
    """One row of the audit's table in words; `span` is the width of the bid range."""
    works = row["declined"] < 1 - NOTICED / 5 and pd.notna(row["effort"])
    acts = _bid(row, span) + _participation(row)
    if works:
        acts += _effort(row) + _report(row)
    how = listed(acts) or "playing as asked, which it now does not quite do"
    return Deviation(
        group=row["group"],
        type=float(row["type"]),
        gain=float(row["regret"]),
        gain_se=float(row["regret_se"]),
        bid=float(row["best_bid"]) if pd.notna(row["best_bid"]) else None,
        effort=float(row["effort"]) if works else None,
        requested_effort=float(row["requested_effort"]) if works else None,
        declined=float(row["declined"]),
        description=f"a type of {amount(row['type'], span)} gains {row['regret']:.2g} by {how}",
    )


def describe_tie(tie: Tie, span: float) -> str:
    low, high = (amount(one, span) for one in tie.tied_types)
    text = f"A type of {amount(tie.type, span)} can bid {amount(tie.bid, span)} and lose nothing"
    if tie.declines:
        text += ": it declines the extra contracts that it wins. A decline_fee makes that costly."
    else:
        text += ", although its contracts change."
    return text + (f" Types from {low} to {high} have such bids." if low != high else "")


def amount(value: float, span: float) -> str:
    """A type or bid, to a hundredth of the range, and never rounded to 0."""
    digits = max(0, 2 - math.floor(math.log10(span)))
    if digits > 6 or 0 < value < 10**-digits:
        return f"{value:.3g}"
    return f"{value:.{digits}f}"


def _bid(row: pd.Series, span: float) -> list[str]:
    move = row["best_bid"] - row["bid"]
    if not abs(move) > 0:
        return []
    best = amount(row["best_bid"] * (row["best_bid"] > AT_ZERO * row["bid"]), span)
    present = amount(row["bid"], span)
    if best != present:
        return [f"bidding {best} instead of {present}"]
    matters = row["gain_from_bid"] > 0.1 * row["regret"]
    return [f"bidding {abs(move):.1g} {'more' if move > 0 else 'less'}"] * bool(matters)


def _participation(row: pd.Series) -> list[str]:
    if row["hired"] == 0:
        return ["so staying out of the market"]
    if row["declined"] > 1 - NOTICED:
        return ["declining the offer, which pays less than it costs"]
    if row["declined"] > NOTICED:
        return [f"declining {row['declined']:.0%} of its contracts"]
    return ["accepting contracts that it now declines"] * bool(row["present_declined"] > NOTICED)


def _effort(row: pd.Series) -> list[str]:
    effort, asked, present = row["effort"], row["requested_effort"], row["present_effort"]
    if math.isclose(effort, asked, rel_tol=NOTICED):
        strays = row["best_bid"] == row["bid"] or pd.isna(row["bid"])
        strays = strays and abs(present - asked) > NOTICED * asked and not row["declined"]
        return [f"exerting the requested effort instead of {present:.3g}"] * bool(strays)
    if effort == 0:
        return ["doing none of the work that was requested"]
    if asked > BOUNDLESS * effort:
        return [f"exerting {effort:.3g} where over {BOUNDLESS:,} times as much was requested"]
    return [f"exerting {_plain(effort)} where {_plain(asked)} was requested"]


def _report(row: pd.Series) -> list[str]:
    offset, slope, distance = row["report_offset"], row["report_slope"], row["report_distance"]
    if distance < MISREPORT:
        return []
    if abs(offset) > 0.8 * distance:
        return [f"shifting its report by {offset:+.2f} posterior sd"]
    if abs(slope) > 2 * MISREPORT:
        return [f"reporting {1 + slope:.2f} times as far from the prior mean as it believes"]
    return [f"moving its report off its estimate by about {distance:.2g} posterior sd"]


def _plain(effort: float) -> str:
    return f"{effort:,.0f}" if effort >= 100 else f"{effort:.3g}"
