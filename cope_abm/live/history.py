"""Past rounds: reading them, and choosing the scale on which one noise suits all questions."""

import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats

from cope_abm.economy import Gaussian
from cope_abm.economy.significance import LEVEL
from cope_abm.errors import require
from cope_abm.files.columns import Table
from cope_abm.files.grid import Source
from cope_abm.files.options import Reading
from cope_abm.files.tables import Reader
from cope_abm.live.answers import Cleaning, read_export
from cope_abm.live.fit import bulk_sd
from cope_abm.live.ids import Ids
from cope_abm.live.pooling import Answers
from cope_abm.live.scale import Scale
from cope_abm.live.screening import like_codes

FEWEST_QUESTIONS = 10
MOSTLY = 0.95  # of the answers must be above 0 for logarithms, which leave the others out
SLOPE_POINTS = 500  # questions at most for a robust slope, which compares every pair
# Neighbouring questions by size form up to ten groups of at least five. By chance, their usual
# spreads differ by less than this factor:
GROUPS, GROUP_SIZE, MIXED = 10, 5, 20


@dataclass(frozen=True)
class History:
    """The `answers` that have a truth, under a rough signal that their bulk suggests.

    The median worker has so many `scored` answers, and has `given` so many in all.
    """

    table: Table
    truths: pd.Series
    names: list[str]
    answers: Answers
    scored: int
    given: int


def read_history(
    source: Source, truths: Source | None, reading: Reading, cleaning: Cleaning, *, raw: bool
) -> History:
    reader = Reader(reading)
    with reader.doubts.gathered():
        needs = [*reading.question_slots, *["truth"] * (truths is None)]
        export = read_export(reader, source, truths, cleaning, needs)
        table, agents = export.table, None
        require(
            truths is not None or "truth" in table.cells,
            f"{table.source} has a column for each answer. Give the truths with --truths, in a "
            "table of question and truth.",
        )
        if "agent" in table.cells:
            agents = Ids(cleaning.same_ids).of(table, table.text("agent"))
        else:
            table.note("no column names the agent, so no worker has a record or a repeat.")
        rows = export.answers(agents)
    rows["truth"] = export.truths.to_numpy()[rows["question"]]
    given = rows.dropna(subset="report").groupby("agent").size()
    for name in ("report", "truth"):
        if count := int(rows[name].isna().sum()):
            table.note(f"rows with no {name} are left out ({count:,}).")
            rows = rows.dropna(subset=name)
    # Numbered and sorted by name, so that the order of the rows changes nothing.
    rows["question"], questions = pd.factorize(export.truths.index[rows["question"]], sort=True)
    rows["seat"], names = pd.factorize(rows["agent"] if agents else rows.index, sort=True)
    rows, known = rows.sort_values(["question", "report", "seat"]), export.truths[questions]
    _check(rows, known, table.source)
    # Agents who sent Bayes estimates have used the prior on the plain scale.
    scale = _scale(rows, table.source, may_log=raw and bool((known > 0).all()))
    answers = _roughly(rows, scale, scale.transformed(known.to_numpy()))
    sizes = [round(n.median()) if agents else 1 for n in (rows["seat"].value_counts(), given)]
    return History(table, known, list(names), answers, *sizes)


def _roughly(rows: pd.DataFrame, scale: Scale, truths: np.ndarray) -> Answers:
    """With the prior and the noise of the answers' bulk, so that no truth says which are wild."""
    question, seat, sent = (rows[name].to_numpy() for name in ("question", "seat", "report"))
    seen = scale.transformed(sent)
    usual = pd.Series(seen, rows.index)[~like_codes(sent) | (sent == 0)]
    spread = bulk_sd(usual - usual.median()) or np.nanstd(seen)
    noise = bulk_sd(_gaps(usual, rows["question"]), believable=spread / 2) or spread
    signal, effort = Gaussian(usual.median(), spread**2), np.full(len(seen), noise**-2)
    return Answers(signal, scale, truths, rows.index.to_numpy(), question, seat, effort, seen, sent)


def _gaps(values: pd.Series, question: pd.Series) -> pd.Series:
    """The distance of each value from its question's median one, without that one itself."""
    by_question = values.groupby(question)
    is_middle = by_question.rank("first") == (by_question.transform("count") + 1) // 2
    middle = values.where(is_middle).groupby(question).transform("first")
    return (values - middle).abs()[~is_middle].dropna()


def _scale(rows: pd.DataFrame, source: str, *, may_log: bool) -> Scale:
    """Logarithms if the answers' spread grows more like their size than not at all.

    That is a slope above 1/2 between their logarithms, and significantly above 0.
    """
    gaps = _gaps(rows["report"], rows["question"])
    found = pd.DataFrame({"size": rows.groupby("question")["report"].quantile(0.5, "lower").abs()})
    found["spread"] = gaps[gaps > 0].groupby(rows["question"]).quantile(0.5, "lower")
    found = found.dropna().sort_values("size", ignore_index=True)
    log = may_log and (rows["report"] > 0).mean() > MOSTLY
    if log:
        points = np.log(found[found["size"] > 0][:: len(found) // SLOPE_POINTS + 1])
        with warnings.catch_warnings(action="ignore"):  # many ties leave the slope NaN
            line = stats.theilslopes(points["spread"], points["size"], alpha=1 - LEVEL)
        log = line.slope > 0.5 and line.low_slope > 0
    if log:
        found["spread"] /= found["size"]
    count = min(GROUPS, max(len(found) // GROUP_SIZE, 1))
    groups = found.groupby(found.index * count // len(found)).median().sort_values("spread")
    (calm, narrow), (loud, wide) = groups.to_numpy()[[0, -1]]
    require(
        wide < MIXED * narrow or 1 / 2 < loud / (calm or np.nan) < 2,
        f"{source} has questions on mixed scales: answers near {loud:.3g} scatter "
        f"{wide / narrow:,.0f} times as widely as those near {calm:.3g}, and one noise cannot suit "
        "both. Calibrate each kind of question by itself, with --where."
        + ("" if may_log else " Logarithms would need raw answers and truths above 0."),
    )
    return Scale(bool(log))


def _check(rows: pd.DataFrame, truths: pd.Series, source: str) -> None:
    require(
        len(truths) >= FEWEST_QUESTIONS,
        f"{source} has too few questions: {len(truths)} with reports and a truth, where fitting "
        f"the prior and checking it take at least {FEWEST_QUESTIONS}. Gather more past rounds, or "
        "write `signal` in a scenario by hand.",
    )
    require(
        truths.nunique() > 1,
        f"{source}: every question has the same truth, so there is no prior to fit.",
    )
    require(
        (rows.groupby("question")["report"].nunique() > 1).sum() > 1,
        f"{source}: the typical effort is measured by how far reports on one question differ, but "
        "fewer than two questions have reports that differ.",
    )
    require(
        set(truths) not in ({0, 1}, {0, 100}) or rows["report"].isin(truths).all(),
        f"{source}: every truth is 0 or {truths.max():g}, so the reports are probabilities of "
        "events. `calibrate` takes estimates of an amount. To study rules for events, write a "
        "scenario with the signal 'event'.",
    )
