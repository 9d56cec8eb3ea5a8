"""Survival at chosen times for many rows, without building their curves."""

import numpy as np
import pandas as pd

from coxjax._curves import cox_baseline, marginal
from coxjax._curves.cox_rows import fitted_rows, new_rows, warn_if_inestimable, warn_if_unobserved
from coxjax._curves.running import accumulate_runs
from coxjax._engine.threads import each
from coxjax._inference.fitted import Fitted
from coxjax._inference.hazard import entries_through, fitted_range
from coxjax._inference.times import fitted_in_days, flat_times
from coxjax._limits import memory_bytes
from coxjax._typing import Floats, Ints

_CHUNK_CELLS = 1 << 15
_LOOKUP_BYTES = 96  # for finding one time in one stratum


def survival(
    model: Fitted,
    newdata: object,
    times: object,
    given: object,
    estimator: str | None,
    new_group: str,
) -> pd.DataFrame:
    """Rows by times: exp(-exp(eta) * the baseline hazard over (given, time]).

    The times cut each stratum's entries into runs. A row's hazard adds up a tail of each run, so
    nothing is subtracted, and eta meets the baseline as a log.
    """
    estimator = cox_baseline.chosen_estimator(model, estimator)
    averages = marginal.is_marginal(model, new_group, given)
    asked = flat_times(times, fitted_in_days(model.recipe), may_be_empty=True)
    rows = fitted_rows(model, given) if newdata is None else new_rows(model, newdata, given)
    used = np.bincount(rows.stratum) > 0
    strata, place = np.flatnonzero(used), (np.cumsum(used) - 1)[rows.stratum]
    _check_size(len(place), len(strata), len(asked))
    cox_baseline.warn_of_doubt(model)
    with_mean = bool(model.estimate.redundant.any())
    base = cox_baseline.hazard(model, estimator, with_mean=with_mean, or_subhazard=True)
    span, order = fitted_range(model), np.argsort(asked)
    grid = np.tile(strata, len(asked)), asked[order].repeat(len(strata))
    ends = entries_through(base, span, *grid).reshape(len(asked), len(strata))
    cuts = np.vstack([np.searchsorted(base.stratum, strata), ends])
    tails = _log_tails(cox_baseline.log_drops(model, base, estimator), cuts)
    if rows.given is None:
        begin = cuts[0, place]
    elif len(rows.given) == 1:
        begin = entries_through(base, span, strata, rows.given.repeat(len(strata)))[place]
    else:
        begin = entries_through(base, span, rows.stratum, rows.given)
    warn_if_inestimable(model, base, rows, begin, cuts[-1, place])
    warn_if_unobserved(model, rows)

    result = np.empty((len(asked), len(place)))
    step = max(_CHUNK_CELLS // max(len(asked), 1), 1)

    @np.errstate(over="ignore")
    def fill(lo: int) -> None:
        part = slice(lo, lo + step)
        own = cuts if len(strata) == 1 else cuts.take(place[part], axis=1)
        first = np.maximum(own[:-1], begin[part])
        logs = tails.take(np.where(first < own[1:], first, -1)) + rows.eta[part]
        total = np.cumsum(np.exp(logs, out=logs), axis=0, out=logs)
        result[order, part] = (
            total if averages else np.exp(np.negative(total, out=total), out=total)
        )

    each(fill, range(0, len(place), step))
    if averages:
        result = np.exp(-marginal.averaged(model, marginal.unknown_terms(rows.groups), result)[0])
    columns = pd.Index(asked, name="time")
    return pd.DataFrame(result.T, index=rows.index.copy(), columns=columns, copy=False)


def _log_tails(logs: Floats, cuts: Ints) -> Floats:
    """The log of the sum from each entry to just before the next cut; then -inf, for no entry."""
    size = len(logs)
    edges = np.unique(np.append(size - cuts, [0, size]))
    return np.append(accumulate_runs(np.logaddexp, logs[::-1], edges)[::-1], -np.inf)


def _check_size(rows: int, strata: int, times: int) -> None:
    needed, limit = times * (8 * rows + _LOOKUP_BYTES * strata), memory_bytes() / 2
    if needed > limit:
        raise ValueError(
            f"{rows:,} rows at {times:,} times need {needed / 1e9:,.1f} GB: the limit is half of "
            f"this machine's memory, {limit / 1e9:,.1f} GB. Ask for fewer times or rows at once."
        )
