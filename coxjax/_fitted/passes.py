"""The sums over a fit's rows, whether those are in memory, in files or no longer at hand."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, NoReturn, Protocol

import numpy as np

from coxjax import _engine
from coxjax._design.sample import Sample
from coxjax._engine.fitting import Estimate
from coxjax._fitted.variance import score_statistic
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
    """Sums over the rows. Each may cost a pass over files. It survives pickle.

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

    def follow_up(self) -> FollowUp | None:
        """Who was at risk when. None if the rows are at hand to be counted."""


@dataclass(eq=False)
class InMemory:
    """The `Passes` over rows that a fit holds, and all that a `Rowless` keeps. Each is lazy."""

    sample: Sample
    objective: _engine.Objective
    estimate: Estimate
    product_limit = concordance = None  # neither is kept, as the rows can give them

    @property
    def passes(self) -> Passes:
        return self

    @property
    def unit(self) -> float:
        return self.objective.unit

    def baseline(self, ties: str, with_mean: bool) -> _engine.Baseline:
        sums = self.objective.with_family(_engine.Cox(ties)).running_sums
        return sums.baseline(self.estimate.coef, with_mean)

    def extent(self) -> Extent:
        return self._extent

    def follow_up(self) -> None:
        return None

    @cached_property
    def _extent(self) -> Extent:
        start, stop, strata = self.sample.start, self.sample.stop, self.sample.strata
        if strata is None:
            last = stop.max(keepdims=True)
        else:
            last = np.full(len(strata.labels), -np.inf)
            np.maximum.at(last, strata.codes, stop)
        return Extent(float((stop if start is None else start).min()), last)

    @property
    def rows(self) -> int:
        return len(self.sample.stop)

    @cached_property
    def n(self) -> int:
        counts = self.sample.frequencies
        return self.rows if counts is None else round(counts.sum())

    @cached_property
    def n_events(self) -> int:
        counts, event = self.sample.frequencies, self.sample.event
        return int(np.count_nonzero(event)) if counts is None else round(counts[event].sum())

    @cached_property
    def score_statistic(self) -> float:
        none = self.estimate.redundant.all()
        return 0.0 if none else _engine.score_statistic(self.objective, self.estimate)

    @cached_property
    def robust_score_statistic(self) -> float:
        none = self.estimate.redundant.all()
        return 0.0 if none else score_statistic(self.sample, self.objective, self.estimate)

    @property
    def idle_sets(self) -> int:
        sets = self.sample.strata
        assert sets is not None
        cases = np.bincount(sets.codes, self.sample.event)
        return int(np.count_nonzero((cases == 0) | (cases == np.bincount(sets.codes))))


class Absent:
    """Stands for rows that a model does not hold. Any use of it raises the reason.

    It is not None, so `sample.weights is None` still tells whether there were weights, and an
    analysis that knows nothing of such models refuses where it first reaches for a row.
    """

    def __init__(self, reason: str) -> None:
        self._reason = reason

    def _refuse(self, *args: object, **options: object) -> NoReturn:
        raise ValueError(self._reason)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or name == "_reason":  # copy, pickle and NumPy probe for these
            raise AttributeError(name)
        self._refuse()

    __array__ = __len__ = __iter__ = __getitem__ = __bool__ = __invert__ = __neg__ = _refuse
    __add__ = __sub__ = __mul__ = __truediv__ = __mod__ = __pow__ = __matmul__ = _refuse
    __radd__ = __rsub__ = __rmul__ = __rtruediv__ = __and__ = __or__ = _refuse
    __lt__ = __le__ = __gt__ = __ge__ = __eq__ = __ne__ = _refuse
    __hash__ = object.__hash__


@dataclass(frozen=True)
class Rowless:
    """What a model keeps in place of its rows."""

    passes: Passes
    rows: int
    n: int  # this and the next count frequencies
    n_events: int
    score_statistic: float  # at the starting values. NaN if penalised: there is no such test
    robust_score_statistic: float  # with the variance from the clusters or rows. NaN unless robust
    concordance: tuple[float, float] | None = None  # with its se, if the printout had one
    idle_sets: int = 0  # matched sets without both a case and a control
