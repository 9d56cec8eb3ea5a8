"""What analyses may ask of a model that holds no rows."""

from typing import NamedTuple, Protocol

from coxjax import _engine
from coxjax._typing import Floats, Ints


class FollowUp(NamedTuple):
    """The weighted counts at each distinct time of each stratum, by stratum and rising time.

    The times are those at which a row starts or stops.
    """

    stratum: Ints
    time: Floats
    at_risk: Floats  # from just after the stratum's previous time through this one
    events: Floats
    censored: Floats
    rows: Floats  # by stratum, counting frequencies


class Passes(Protocol):
    """Sums over rows that are elsewhere. Each may cost a pass over files. It survives pickle."""

    def moments(self, coef: Floats, basis: Floats) -> tuple[Floats, Floats]:
        """The sum of the independent units' `score @ basis`, and that of its outer products."""

    def baseline(self, coef: Floats, ties: str, with_mean: bool) -> _engine.Baseline:
        """The jumps of the hazard under a tie rule."""

    def follow_up(self) -> FollowUp:
        """Who was at risk when."""
