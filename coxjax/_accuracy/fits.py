"""The concordance of a fit's linear predictor, on its own rows or on new ones."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from coxjax._accuracy import concordance as counting
from coxjax._accuracy.inputs import read_scored
from coxjax._accuracy.results import Concordance
from coxjax._design import Sample
from coxjax._errors import DataError
from coxjax._inference.capabilities import Can
from coxjax._inference.fitted import Fitted
from coxjax._inference.random_effects import fitted_groups, row_effects, warn_if_unseen
from coxjax._inference.times import fitted_in_days
from coxjax._tables.frames import as_table, is_frame
from coxjax._typing import Floats

_HEADLINE_ROWS = 100_000  # beyond this, counting pairs would make printing slow
_CHUNK_CELLS = 1 << 16
_EPS = float(np.finfo(np.float64).eps)


def concordance(
    model: Fitted,
    newdata: Any = None,
    *,
    method: str = "harrell",
    tau: float | None = None,
    weights: Any = None,
    frequencies: Any = None,
    cluster: Any = None,
) -> Concordance:
    """The fitted rows keep their weights, frequencies and clusters, unless `cluster` is given.

    New rows take theirs from the arguments, and by default from the fit's cluster column.
    """
    model.require(Can.CONCORDANCE)
    tau = counting.checked_tau(method, tau, fitted_in_days(model.recipe))
    if newdata is not None:
        per_row = {"weights": weights, "frequencies": frequencies, "cluster": cluster}
        return counting.concordance(*_new_rows(model, newdata, per_row), method, tau)
    if weights is not None or frequencies is not None:
        raise ValueError(
            "weights and frequencies describe the rows of newdata: the fitted rows keep their "
            "own. To weight them differently, pass them as newdata."
        )
    sample, columns = model.sample, model.sums(Can.CONCORDANCE).matrix
    if cluster is not None:
        sample = replace(sample, cluster=model.source.groups(cluster, "cluster"))
    # These columns are centred, which shifts the scores of a stratum alike.
    x, coef = np.asarray(columns.x), model.estimate.coef
    score = _tied_products(lambda lo, hi: x[lo:hi, : len(coef)], len(x), coef)[columns.position]
    if sample.offset is not None:
        score += sample.offset
    score += row_effects(model, fitted_groups(model))
    return counting.concordance(score, sample, method, tau)


def headline_concordance(model: Fitted) -> tuple[float, float] | None:
    """The estimate and standard error that a printout shows, if it shows any."""
    sample = model.sample
    if model.rowless is not None:
        return model.rowless.concordance
    if len(sample.stop) > _HEADLINE_ROWS or not (model.df or model.objective.matrix.has_offset):
        return None
    if not model.can(Can.CONCORDANCE):
        return None
    found = concordance(model)
    return None if np.isnan(found.estimate) else (found.estimate, found.se)


def _new_rows(model: Fitted, newdata: Any, per_row: dict[str, Any]) -> tuple[Floats, Sample]:
    new = model.recipe.encode(newdata, strata=True, response=True)
    if not new.complete.any():
        raise DataError("newdata has no row without a missing value, so there is none to compare.")
    table = as_table(newdata) if model.recipe.arrays is None and is_frame(newdata) else None
    if per_row["cluster"] is None and model.sample.cluster is not None:
        per_row["cluster"] = name = model.sample.cluster.name
        if table is None or name not in table:
            raise DataError(
                "The fit has clusters, so the standard error needs those of newdata too. Pass "
                "`cluster`, with a different value in each row if the rows are independent."
            )
    if table is not None:
        per_row = {k: table.raw(v) if isinstance(v, str) else v for k, v in per_row.items()}
    first = int(np.argmax(new.complete))  # any centre among the data keeps the digits
    centre = (
        model.objective.matrix.centres[0]
        if model.can(Can.ROWS)
        else new.x.rows(first, first + 1)[0]
    )
    score = _tied_products(
        lambda lo, hi: new.x.rows(lo, hi) - centre, len(new.index), model.estimate.coef
    )
    if new.offset is not None:
        score += new.offset
    warn_if_unseen(model, newdata, new)
    score += row_effects(model, new.groups)
    score[~new.complete] = np.nan
    labelled = pd.Series(score, index=new.index)
    sample = read_scored(
        "score", labelled, new.stop, new.event, new.start, new.strata, **per_row
    ).sample
    assert sample.offset is not None
    return sample.offset, sample


def _tied_products(rows: Callable[[int, int], Floats], n: int, coef: Floats) -> Floats:
    """x·coef, made equal wherever neighbouring values differ by no more than their rounding.

    A matrix product rounds a row according to where it stands, which would let rows with the same
    covariates count as concordant or discordant.
    """
    product, size = np.empty((2, n))
    step = max(_CHUNK_CELLS // max(len(coef), 1), 1)
    for lo in range(0, n, step):
        x = rows(lo, min(lo + step, n))
        product[lo : lo + step], size[lo : lo + step] = x @ coef, np.abs(x) @ np.abs(coef)
    known = np.flatnonzero(np.isfinite(product))
    order = known[np.argsort(product[known])]
    if len(order):
        rising, size = product[order], size[order]
        # A spline's columns carry rounding of their usual size even where they are near 0.
        rounding = (16 + len(coef)) * _EPS * np.maximum(size, np.median(size))
        new = np.append(True, np.diff(rising) > np.minimum(rounding[1:], rounding[:-1]))
        product[order] = rising[new][np.cumsum(new) - 1]
    return product
