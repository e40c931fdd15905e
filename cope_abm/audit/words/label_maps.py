"""A map from seen to reported labels, in words."""

from typing import Literal

import numpy as np

from cope_abm.audit.words.phrases import BY_BATCH, listed

MapKind = Literal["honest", "relabelled", "one-label", "merged", "mixed"]
SURE = 0.95  # a label that is reported this often for one that was seen counts as always reported
MENTIONED = 0.05  # a rarer report goes unmentioned
MOST_NAMED = 6  # labels, after which a sentence only counts the rest


def chances_from(counts: np.ndarray) -> np.ndarray:
    """A map from how often each label was seen and reported. One never seen has a row of 0."""
    return counts / counts.sum(1, keepdims=True).clip(min=np.finfo(float).tiny)


def kind_of_map(chances: np.ndarray) -> MapKind:
    """For `chances` [seen, reported]. A map is `merged` if it gives some labels one report."""
    seen = np.flatnonzero(chances.any(1))
    reports = chances[seen].argmax(1)
    if (chances[seen, reports] < SURE).any():
        return "mixed"
    if (reports == seen).all():
        return "honest"
    distinct = len(set(reports))
    return "one-label" if distinct == 1 else "relabelled" if distinct == len(reports) else "merged"


def map_in_words(chances: np.ndarray, by_batch: bool = False, changed_share: float = 0.0) -> str:
    """Words that complete "an agent that …". `by_batch`, no one map describes its reports."""
    if by_batch:
        return f"changes {100 * changed_share:.2g}% of the labels that it sees, {BY_BATCH}"
    kind = kind_of_map(chances)
    if kind == "honest":
        return "reports the label that it sees"
    if kind == "one-label":
        return f"reports label {chances.sum(0).argmax()} whatever it sees"
    changed = [seen for seen, row in enumerate(chances) if row.any() and row[seen] < SURE]
    rows = [f"{_reported(chances[seen])} when it sees {seen}" for seen in changed[:MOST_NAMED]]
    if changed[MOST_NAMED:]:
        rows.append(f"otherwise for {len(changed) - MOST_NAMED} more labels")
    return f"reports {listed(rows)}"


def _reported(row: np.ndarray) -> str:
    if row.max() >= SURE:
        return str(row.argmax())
    likely = [label for label in np.argsort(-row, kind="stable") if row[label] >= MENTIONED]
    if not likely or len(likely) > MOST_NAMED:
        return "many labels at random"
    return " or ".join(f"{label} ({row[label]:.0%})" for label in likely)
