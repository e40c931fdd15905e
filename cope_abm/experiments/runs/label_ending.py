"""Where agents ended on labels: honest, relabelled, all on one label, or none of these."""

from dataclasses import dataclass

from torch import Tensor

from cope_abm.audit.words.label_maps import MapKind, chances_from, kind_of_map, map_in_words

SENTENCES: dict[MapKind, str] = {
    "honest": "The labels end honest: an agent {}.",
    "relabelled": "The labels end relabelled, so they tell as much under other names: an agent {}.",
    "one-label": "All end on one label: an agent {}.",
    "merged": "Some labels end merged: an agent {}.",
    "mixed": "The agents end on no single map: on average an agent {}.",
}


@dataclass(frozen=True)
class LabelEnding:
    """The field `labels` of a run's summary."""

    ending: MapKind
    map: list[list[float]]
    """The share of each report, in the columns, for each label seen, in the rows."""
    description: str

    @staticmethod
    def of(counts: Tensor) -> "LabelEnding | None":
        """From how often each label was seen and reported [L, L]. None if nobody took part."""
        if not counts.any():
            return None
        chances = chances_from(counts.numpy())
        kind = kind_of_map(chances)
        return LabelEnding(kind, chances.tolist(), SENTENCES[kind].format(map_in_words(chances)))
