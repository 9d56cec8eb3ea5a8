"""The sums over risk sets from which a saved model gives hazards, curves and their errors."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from coxjax._analyses.curves import cox_baseline
from coxjax._analyses.curves.cox_baseline import follow_up
from coxjax._engine import Baseline
from coxjax._fitted.capabilities import NOT_SAVED, Can
from coxjax._fitted.passes import Absent, Extent, FollowUp, ProductLimit
from coxjax._fitted.record import Fitted
from coxjax._fitted.times import fitted_range
from coxjax._reports.saving.container import Fields
from coxjax._typing import Floats, Ints

ABSENT: Any = Absent(NOT_SAVED)


@dataclass(frozen=True, eq=False)
class SavedPasses:
    """The `Passes` of a loaded model, which were all made when it was saved."""

    unit: float
    breslow: Baseline
    efron: Baseline
    product_limit: ProductLimit | None
    span: Extent
    counts: FollowUp

    def baseline(self, ties: str, with_mean: bool) -> Baseline:
        return self.efron if ties == "efron" else self.breslow

    def extent(self) -> Extent:
        return self.span

    def follow_up(self) -> FollowUp:
        return self.counts


def write_curves(model: Fitted) -> dict[str, Any]:
    """What every estimator needs. A streamed fit reads its files for it."""
    breslow, efron = (
        cox_baseline.hazard(model, ties, with_mean=True, or_subhazard=True)
        for ties in ("breslow", "efron")
    )
    own, other, counts = _jumps(breslow), _jumps(efron), follow_up(model)
    same = all(np.array_equal(own[key], other[key], equal_nan=True) for key in own)
    limit = None
    if model.can(Can.PRODUCT_LIMIT):
        limit = {
            "log_drop": cox_baseline.log_drops(model, breslow, cox_baseline.PRODUCT_LIMIT),
            "typical_predictor": cox_baseline.typical_predictor(model),
        }
    return {
        "first_time": fitted_range(model)[0],
        "last_times": cox_baseline.last_times(model),
        "event_weight": model.passes.unit,
        "follow_up": {
            "stratum": counts.stratum,
            "time": counts.time,
            "at_risk": counts.at_risk,
            "events": counts.events,
            "censored": counts.censored,
            "rows": counts.rows,
        },
        "events": {"stratum": breslow.stratum, "time": breslow.time, "weight": breslow.events},
        "breslow": own,
        "efron": None if same else other,
        "product_limit": limit,
    }


def _jumps(base: Baseline) -> dict[str, Any]:
    return {
        "log_total": base.log_total,
        "log_jump": base.log_jump,
        "relative_variance": base.relative_variance,
        "mean": base.mean,
    }


def read_curves(fields: Fields, p: int, n_strata: int) -> SavedPasses:
    """The records of a model with `p` coefficients."""
    counts, events = _follow_up(fields.part("follow_up"), n_strata), fields.part("events")
    stratum, time = _timeline(events, n_strata)
    size = len(time)
    fields.require(np.array_equal(counts.stratum[counts.events > 0], stratum), "events")

    def jumps(part: Fields) -> Baseline:
        return Baseline(
            stratum=stratum,
            time=time,
            events=events.floats("weight", size),
            log_total=part.floats("log_total", size),
            log_jump=part.floats("log_jump", size),
            relative_variance=part.floats("relative_variance", size),
            mean=part.floats("mean", size, p),
        )

    breslow, limit = jumps(fields.part("breslow")), None
    efron = jumps(fields.part("efron")) if fields.has("efron") else breslow
    if fields.has("product_limit"):
        part = fields.part("product_limit")
        limit = ProductLimit(part.floats("log_drop", size), part.number("typical_predictor"))
    span = Extent(fields.number("first_time"), fields.floats("last_times", n_strata, finite=True))
    fields.require(-np.inf < span.first <= span.last.min(), "first_time")
    return SavedPasses(fields.number("event_weight"), breslow, efron, limit, span, counts)


def _timeline(fields: Fields, n_strata: int) -> tuple[Ints, Floats]:
    stratum = fields.ints("stratum", None, below=n_strata)
    time, steps = fields.floats("time", len(stratum), finite=True), np.diff(stratum)
    fields.require(len(stratum) and (steps >= 0).all(), "stratum")
    fields.require(((steps > 0) | (time[:-1] < time[1:])).all(), "time")
    return stratum, time


def _follow_up(fields: Fields, n_strata: int) -> FollowUp:
    stratum, time = _timeline(fields, n_strata)

    def counts(key: str, size: int = len(time)) -> Floats:
        values = fields.floats(key, size, finite=True)
        fields.require((values >= 0).all(), key)
        return values

    events, censored = counts("events"), counts("censored")
    fields.require(len(np.unique(stratum[(events > 0) | (censored > 0)])) == n_strata, "stratum")
    return FollowUp(stratum, time, counts("at_risk"), events, censored, counts("rows", n_strata))
