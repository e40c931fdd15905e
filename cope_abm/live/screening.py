"""Which answers enter no fit and no prediction: constant ones, copies and wild ones.

They are still paid as they were sent, so that these tests are never a reason to misreport.
"""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import stats

from cope_abm.economy import Gaussian
from cope_abm.files.columns import Table
from cope_abm.files.doubts import listed, named
from cope_abm.live.pooling import FEWEST_ANSWERS, RARE, Answers

_CODE = re.compile(r"0|-1|-9+|9{2,}|-?(9+[78]|8{2,}|7{2,})")
COPIED = 0.9  # the share of their common questions on which a copy and its source agree
WILD = 4.0  # standard deviations of the gap between two answers; honest ones pass it once in 16,000
SURPRISING = 6  # standard deviations from the prior mean


def screened(answers: Answers, table: Table, names: Sequence[str]) -> tuple[np.ndarray, int]:
    """A mask of the sound answers, and how many are wild. Notes on `table` name the others.

    Good workers agree too. So constant or copied answers must be `off` the truth, or without one
    the median, and be alike more often than chance explains.
    """
    sound, median = ~np.isnan(answers.seen), answers.each("median", answers.sent)
    right = np.where(np.isnan(answers.truths), median, answers.scale.in_units(answers.truths))
    rows = pd.DataFrame({"question": answers.question, "seat": answers.seat, "sent": answers.sent})
    rows = rows.assign(off=~np.isclose(answers.sent, right[answers.question], atol=0))[sound]
    if len(constant := _constant(rows)):
        who = named(names[seat] for seat in constant)
        table.note(f"these agents gave one constant answer, and get no weight: {who}.")
    if copies := _copies(rows[~rows["seat"].isin(constant)]):
        who = listed(f"'{names[copy]}' (like '{names[source]}')" for copy, source in copies.items())
        table.note(f"these agents' answers are copies, and get no weight: {who}.")
    sound &= ~np.isin(answers.seat, [*constant, *copies])
    # Codes go first, since they may be the majority on a question.
    far = answers.surprise(answers.effort, answers.seen) > SURPRISING
    odd = sound & far & like_codes(answers.sent)
    odd[sound & ~odd] = _wild(answers[sound & ~odd])
    if len(wild := np.flatnonzero(odd)):
        senders = named(dict.fromkeys(names[seat] for seat in answers.seat[wild]))
        table.note(
            "these answers are wild, and enter no prediction: "
            f"{table.quote('report', np.sort(answers.index[wild]))}."
            + f" They are from {senders}."
            * ("agent" in table.cells)
        )
    return sound & ~odd, len(wild)


def like_codes(sent: np.ndarray) -> np.ndarray:
    """A mask of the numbers that surveys write for "no answer", such as -999."""
    whole = np.unique(sent[sent % 1 == 0])
    return np.isin(sent, [value for value in whole if _CODE.fullmatch(f"{value:.0f}")])


def _constant(rows: pd.DataFrame) -> pd.Index:
    by_seat = rows.groupby("seat")
    size, value = by_seat.size(), by_seat["sent"].min()
    usual = (value.map(rows["sent"].value_counts()) - size) / (len(rows) - size)  # among the others
    alike = (value == by_seat["sent"].max()) & (by_seat["off"].sum() >= FEWEST_ANSWERS)
    return size.index[alike & (usual**size * len(size) < RARE)]


def _copies(rows: pd.DataFrame) -> dict[int, int]:
    """The source of each copy. A seat is compared only with the one that it most often repeats."""
    ties = rows.groupby(["question", "sent"])["seat"]
    first = rows.assign(source=ties.transform("min")).query("off and source != seat")
    suspects = first.value_counts(["seat", "source"]).reset_index().drop_duplicates("seat")
    theirs = rows[["question", "seat", "sent"]].set_axis(["question", "source", "theirs"], axis=1)
    both = rows.merge(suspects, on="seat").merge(theirs, on=["question", "source"])
    both["same"] = both["sent"] == both["theirs"]
    pairs = both.assign(off=both["off"] & both["same"]).groupby(["seat", "source"])
    size, same, off = pairs.size(), pairs["same"].sum(), pairs["off"].sum()
    tied, every = ((n * (n - 1)).sum() for n in (ties.size(), rows["question"].value_counts()))
    chance = stats.binom.sf(same - 1, size, tied / max(every, 1)) * rows["seat"].nunique()
    return dict(size.index[(same >= COPIED * size) & (off >= FEWEST_ANSWERS) & (chance < RARE)])


def _wild(answers: Answers) -> np.ndarray:
    """An answer is compared with the median one of its question, the witness, and is wild if:

    - its gap exceeds WILD, in units of the noise or of all answers' own scatter if that is wider;
    - its gap exceeds WILD units of the noise, and of the two only the witness is plausible;
    - or it is the only one on its question, and is implausible although most answers are not.
    """
    question, seen, counts = answers.question, answers.seen, answers.sums()
    surprise, noise = answers.surprise(answers.effort, seen), answers.unit_noise / answers.effort
    if not isinstance(answers.signal, Gaussian):  # the noise of a count grows with the count
        noise = np.maximum(noise, (seen / WILD) ** 2)
    order, first = np.lexsort((seen, question)), (counts.cumsum() - counts)[question]
    lower, upper = (order[first + (counts[question] - odd) // 2] for odd in (1, 0))
    witness = np.where(surprise[lower] <= surprise[upper], lower, upper)
    gaps = np.abs(seen - seen[witness]) / np.sqrt(noise + noise[witness])
    compared = gaps[witness != np.arange(len(seen))]
    usual = np.quantile(compared, 0.5, method="lower") if len(compared) else 0.0
    implausible = surprise > SURPRISING
    return (
        (gaps > WILD * max(usual / stats.norm.ppf(0.75), 1))
        | ((gaps > WILD) & implausible & ~implausible[witness])
        | ((counts[question] == 1) & implausible & (2 * implausible.sum() < len(seen)))
    )
