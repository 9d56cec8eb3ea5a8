"""What analyses may ask of a model that holds no rows."""

from typing import NamedTuple, Protocol

from coxjax import _engine
from coxjax._typing import Floats, Ints


class Extent(NamedTuple):
    """How far the follow-up reaches."""

    first: float  # the earliest start, or stop if there are no starts
    last: Floats  # the latest stop of each stratum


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


class ProductLimit(NamedTuple):
    """What Kalbfleisch and Prentice's estimator takes from the rows."""

    log_drop: Floats  # of log survival at each of the baseline's entries, where eta is zero
    typical_predictor: float


class Passes(Protocol):
    """Sums over rows that are elsewhere. Each may cost a pass over files. It survives pickle.

    These records are all that curves need, and their holders never write to them.
    """

    @property
    def unit(self) -> float:
        """The mean weight of an event."""

    @property
    def product_limit(self) -> ProductLimit | None:
        """None unless the risk of every event was once at hand."""

    def baseline(self, ties: str, with_mean: bool) -> _engine.Baseline:
        """The jumps of the hazard at the estimate, under a tie rule."""

    def extent(self) -> Extent:
        """Where the times begin and end."""

    def follow_up(self) -> FollowUp:
        """Who was at risk when."""
