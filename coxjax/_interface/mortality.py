"""A cohort's deaths against those expected of it: the ratio, its test, and the plot."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from coxjax import _display
from coxjax._errors import DataError, warn
from coxjax._expected import smr
from coxjax._inference.distributions import Test
from coxjax._interface.curves import Curves
from coxjax._options import as_level
from coxjax._tables.factors import as_factor, level_texts
from coxjax._tables.frames import from_vectors
from coxjax._typing import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_PRINTED = 40
_MANY_ROWS = 10  # so many counts would hardly all be 1 or 2


@dataclass(frozen=True, repr=False, eq=False)
class RelativeDeathRate(Test):
    """`observed` over `expected` events, as `estimate` with exact `lower` and `upper` limits.

    `statistic`, `df` and `p` are the one-sample log-rank test. All are for the whole cohort.
    """

    estimate: float
    lower: float
    upper: float
    observed: float
    expected: float
    level: float
    n: int
    n_dropped: int
    _table: pd.DataFrame
    _notes: tuple[str, ...]

    @property
    def table(self) -> pd.DataFrame:
        """By group: `observed, expected, ratio, lower, upper, statistic, p`."""
        return self._table.copy()

    def _printout(self) -> _display.Printout:
        groups = self._table if len(self._table) > 1 else self._table[:0]
        whole = self.observed, self.expected, self.estimate, self.lower, self.upper, self.statistic
        lines = [*groups.head(_MOST_PRINTED).itertuples(name=None), ("all", *whole, self.p)]
        rows = [
            [label, f"{observed:,.0f}", *map(_display.number, values), _display.p_value(p)]
            for label, observed, *values, _, p in lines
        ]
        percent = f"{100 * self.level:g}%"
        header = ["", "observed", "expected", "O/E", f"lower {percent}", f"upper {percent}", "p"]
        notes = [f"One-sample log-rank test: {super()._printout().title}", *self._notes]
        if (hidden := len(groups) - _MOST_PRINTED) > 0:
            notes.append(f"`table` has {_display.counted(hidden, 'more group')}.")
        if self.n_dropped:
            notes.append(_display.dropped(self.n_dropped))
        title = "Relative death rate, with exact Poisson limits"
        return _display.Printout(title, [_display.Table(header, rows), notes])


def relative_death_rate(
    observed: Any, expected: Any, *, by: Any = None, level: float = 0.95
) -> RelativeDeathRate:
    """The standardised mortality ratio, and the one-sample log-rank test that it is 1.

    For the ratio in each period of follow-up, see `person_years` with `periods` and `reference`.

    Args:
        observed: each row's events, as true/false or a count.
        expected: each row's expected events, as from `expected_events`.
        by: a group for each row. The result's `table` then has a row for each group.
        level: the confidence level.
    """
    level = as_level(level)
    given = {"observed": observed, "expected": expected} | ({} if by is None else {"by": by})
    rows = from_vectors(list(given), list(given.values()))
    counts = smr.amounts("observed", rows.column("observed"), rows.index, whole=True)
    means = smr.amounts("expected", rows.column("expected"), rows.index)
    codes, labels = np.zeros(len(counts), np.int64), pd.Index(["all"])
    if by is not None:
        factor, name = as_factor(rows.column("by"), "by"), getattr(by, "name", None)
        prefix = f"{name}=" if name else ""
        codes, labels = factor.values, pd.Index(prefix + level_texts(factor.levels))
    known = ~np.isnan(counts + means) & (codes >= 0)
    counts, means = counts[known], means[known]
    if not means.sum() > 0:
        raise DataError(
            "`expected` adds up to 0 over the complete rows, so there is no ratio. Give each "
            "row's expected events, as from expected_events()."
        )
    used, group = np.unique(codes[known], return_inverse=True)
    seen, due = (np.bincount(group, values).astype(np.float64) for values in (counts, means))
    columns = smr.comparison(seen, due, level)
    totals = smr.comparison(counts.sum(keepdims=True), means.sum(keepdims=True), level)
    whole = {key: float(value[0]) for key, value in totals.items()}
    return RelativeDeathRate(
        estimate=whole.pop("ratio"),
        df=1,
        level=level,
        n=len(counts),
        n_dropped=len(known) - len(counts),
        _table=pd.DataFrame(columns, labels[used].rename("group")),
        _notes=_coding_notes(counts),
        **whole,
    )


def _coding_notes(counts: Floats) -> tuple[str, ...]:
    """A status with several codes looks just like a count, so say when it was read as one."""
    if counts.max() <= 1:
        return ()
    if len(counts) >= _MANY_ROWS and (counts.min(), counts.max()) == (1, 2):
        warn(
            "`observed` holds only 1 and 2, which are counted as one and two events. If it is a "
            "status, pass `status == 2`.",
            UserWarning,
        )
    return (f"`observed` was read as counts, of up to {counts.max():,.0f} events in a row.",)


def plot_expected(
    observed: Curves,
    expected: pd.DataFrame,
    ax: "Axes | None" = None,
    *,
    bands: bool | None = None,
    marks: bool | None = None,
    at_risk: bool | None = None,
    labels: Sequence[str] | None = None,
    colors: Sequence[Any] | None = None,
    ticks: Any = None,
) -> "Axes":
    """Draw observed survival, with each group's expected survival dashed in the same colour.

    Args:
        observed: curves from `survfit`.
        expected: a result of `expected_survival` in the same unit of time, with the same groups
            or with one curve for all. Straight lines join its times, so ask for many.
        ax: the Axes to draw on, which is returned; by default a new figure's.
        bands, marks, at_risk, labels, colors, ticks: for the observed curves, as in `Curves.plot`.
    """
    from coxjax._plots.expected import draw

    if not isinstance(observed, Curves):
        raise ValueError(f"observed must come from survfit(), not be a {type(observed).__name__}.")
    options = {"bands": bands, "marks": marks, "at_risk": at_risk, "colors": colors, "ticks": ticks}
    return draw(observed._record, expected, ax, labels, options)
