"""False names."""

from cope_abm import GradientLearner, Group, InputError, Market


class Sybil(GradientLearner):
    """One agent under several `names`, who pays for one observation and reports under each."""

    pools = True

    def __init__(self, model: Market, group: Group, names: int = 2) -> None:
        super().__init__(model, group)
        if not 2 <= names <= 8:
            raise InputError(f"names must lie between 2 and 8, not {names}")
        self.names = names
