"""A scikit-learn estimator for the Cox model. Needs `pip install "coxjax[sklearn]"`."""

from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from coxjax._design.response import value_hint
from coxjax._errors import DataError, import_extra, listing, rows_named, warn
from coxjax._interface.accuracy import concordance
from coxjax._interface.coxnet import coxnet
from coxjax._interface.coxph import coxph, coxph_arrays
from coxjax._options import as_finite, as_flag, as_l1_ratio, real_or_nan
from coxjax._tables.columns import read_column
from coxjax._tables.frames import is_frame, read_covariates
from coxjax._typing import Bools, Floats

import_extra("sklearn")

from sklearn.base import BaseEstimator  # noqa: E402
from sklearn.utils.validation import check_is_fitted, validate_data  # noqa: E402

__all__ = ["CoxPH"]

_FORMS = (
    "Give two columns, the time and then the event, or a structured array with a true/false "
    "field for the event and a field for the time."
)


class CoxPH(BaseEstimator):
    """The Cox model with an optional elastic-net penalty, scored by Harrell's concordance.

    It minimises −loglik/n + alpha·(l1_ratio·‖b‖₁ + (1 − l1_ratio)·‖b‖²/2), as `coxnet` does.

    Args:
        alpha: The strength of the penalty, `coxnet`'s λ. At 0 the fit is that of `coxph`.
        l1_ratio: 1 for the lasso, 0 for a ridge, or a mixture.
        standardize: Whether to penalise each coefficient per standard deviation of its column.
        ties: `"efron"` or `"breslow"`; without a penalty, also `"discrete"` or `"marginal"`.
        max_iter: The most iterations to take.

    Attributes:
        coef_: The log hazard ratio for each column, in the data's units; 0 for a redundant one.
        n_features_in_: The number of columns.
        feature_names_in_: Their names, if `X` was a frame whose names are all text.

    Example:
        >>> import coxjax as cj
        >>> from coxjax.sklearn import CoxPH
        >>> veteran = cj.datasets.load("veteran")
        >>> CoxPH().fit(veteran[["karno"]], veteran[["time", "status"]]).coef_.round(3).tolist()
        [-0.033]
    """

    def __init__(
        self,
        alpha: float = 0.0,
        *,
        l1_ratio: float = 1.0,
        standardize: bool = True,
        ties: str = "efron",
        max_iter: int = 100,
    ) -> None:
        self.alpha = alpha
        self.l1_ratio = l1_ratio
        self.standardize = standardize
        self.ties = ties
        self.max_iter = max_iter

    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit the coefficients and the baseline hazard.

        Args:
            X: Dense numbers, rows by columns, with none missing.
            y: Two columns, or a structured array of two fields. One that is true/false is the
                event, wherever it stands. Otherwise the time is first and a 0/1 event second.
            sample_weight: The `weights` of `coxph`, scaled to a mean of 1. A row of weight 0 is
                left out.
        """
        # A failed fit must not leave old numbers under new names.
        self.__dict__.pop("coef_", None)
        self._check_penalty()
        x = validate_data(self, X, dtype=np.float64, ensure_min_samples=2)
        time, event = _outcome(y, len(x))
        _check_order(X, y=y, sample_weight=sample_weight)
        weights = _weights(sample_weight, len(x))
        if weights is not None:
            kept = weights > 0
            x, time, event, weights = x[kept], time[kept], event[kept], weights[kept]
            weights = None if (weights == weights[0]).all() else weights / weights.mean()
        options: dict[str, Any] = {"ties": self.ties, "weights": weights, "progress": False}
        coef = self._coefficients(x, time, event, options)
        scored = {"time": time, "event": event, "lp": x @ coef}
        self._baseline = coxph("Surv(time, event) ~ offset(lp)", scored, robust=False, **options)
        self.coef_ = coef
        return self

    def predict(self, X: ArrayLike) -> Floats:
        """X·coef_, not centred. A higher score means a higher hazard, and so an earlier event."""
        check_is_fitted(self)
        return validate_data(self, X, dtype=np.float64, reset=False) @ self.coef_

    def predict_survival(self, X: ArrayLike, times: ArrayLike) -> pd.DataFrame:
        """Each row's chance of outliving each time: rows by times, with any index that `X` has."""
        index = X.index if isinstance(X, pd.DataFrame) else None
        scored = pd.DataFrame({"lp": self.predict(X)}, index=index)
        return self._baseline.predict_survival(scored, times)

    def score(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """Harrell's concordance of `predict(X)` with `y`: 0.5 by chance, and 1 at best."""
        risk = self.predict(X)
        time, event = _outcome(y, len(risk))
        _check_order(X, y=y, sample_weight=sample_weight)
        weights = _weights(sample_weight, len(risk))
        return concordance(risk, time, event, weights=weights, missing="raise").estimate

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "coef_")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags

    def _check_penalty(self) -> None:
        """Also where `alpha` is 0, so that a bad value cannot hide in one corner of a grid."""
        if not 0 <= real_or_nan(self.alpha) < np.inf:
            raise ValueError(f"alpha must be a finite number, 0 or more, not {self.alpha!r}.")
        as_l1_ratio(self.l1_ratio)
        as_flag("standardize", self.standardize)

    def _coefficients(
        self, x: Floats, time: Floats, event: Bools, options: dict[str, Any]
    ) -> Floats:
        names = list(getattr(self, "feature_names_in_", [f"x{j}" for j in range(x.shape[1])]))
        options = options | {"max_iter": self.max_iter}
        if self.alpha == 0:
            fit = coxph_arrays(x, time, event, names=names, robust=False, **options)
            return fit.coef.fillna(0).to_numpy(copy=True)
        stop, status = _unused("time", names), _unused("event", names)
        path = coxnet(
            f"Surv({stop}, {status}) ~ .",
            dict(zip(names, x.T, strict=True)) | {stop: time, status: event},
            lambdas=[self.alpha],
            l1_ratio=self.l1_ratio,
            standardize=self.standardize,
            **options,
        )
        return path.coef_at(self.alpha).to_numpy(copy=True)


def _unused(name: str, taken: list[str]) -> str:
    while name in taken:
        name += "_"
    return name


def _check_order(X: object, **others: object) -> None:
    """Warn of the rows of `X` in another order, as after sorting only one of two frames."""
    if not isinstance(X, pd.DataFrame):
        return
    for name, other in others.items():
        if not isinstance(other, pd.DataFrame | pd.Series) or other.index.equals(X.index):
            continue
        if other.index.isin(X.index).all() and X.index.isin(other.index).all():
            warn(
                f"`{name}` has the row labels of `X` in another order, but rows are matched by "
                f"position. To match by label, pass {name}.loc[X.index]; if the positions are "
                f"right, pass {name}.set_axis(X.index).",
                UserWarning,
            )


def _two_columns(y: Any) -> list[Any]:
    if y is None:
        raise DataError(f"CoxPH requires y to be passed, but the target y is None. {_FORMS}")
    if is_frame(y):
        vectors = read_covariates(y).vectors
    else:
        # As objects, the rows of a list keep true/false apart from numbers.
        array = np.asarray(y, dtype=object if isinstance(y, list | tuple) else None)
        if array.dtype.names and array.ndim == 1:
            vectors = [array[name] for name in array.dtype.names]
        elif array.ndim == 2 and not array.dtype.names:
            vectors = list(array.T)
        else:
            raise DataError(f"`y` has shape {array.shape}, so it is no survival outcome. {_FORMS}")
    if len(vectors) != 2:
        raise DataError(f"`y` must have 2 columns, not {len(vectors):,}. {_FORMS}")
    return [read_column(vector, "y") for vector in vectors]


def _outcome(y: Any, n: int) -> tuple[Floats, Bools]:
    """Times and events. 1/2 is refused: a fold of only 1s would be read the wrong way round."""
    columns = sorted(_two_columns(y), key=lambda column: column.kind == "logical")
    if columns[0].kind != "number" or columns[1].kind not in ("number", "logical"):
        raise DataError(f"`y` needs numbers for the time, and true/false or 0/1 events. {_FORMS}")
    time, status = (column.floats("y") for column in columns)
    if len(time) != n:
        raise DataError(f"`X` has {n:,} rows, but `y` has {len(time):,}.")
    rows = pd.RangeIndex(n)
    if (bad := ~(np.isfinite(time) & np.isfinite(status))).any():
        raise DataError(
            f"`y` is missing or infinite in {rows_named(rows, bad)}, counting from 0. "
            "Leave these rows out of both `X` and `y`."
        )
    if not np.isin(status, (0, 1)).all():
        values = np.unique(status)
        remedy = value_hint("status", values.tolist(), "status")
        if len(np.unique(time)) < len(values):
            remedy = "If that is the time, swap the two columns."
        raise DataError(
            f"The second column of `y` must be true/false or 0/1, but holds {listing(values)}. "
            + remedy
        )
    if (bad := time < 0).any():
        raise DataError(
            f"The time in `y` is negative in {rows_named(rows, bad)}, counting from 0. "
            "Correct these rows or leave them out."
        )
    return time, status == 1


def _weights(given: object, n: int) -> Floats | None:
    if given is None:
        return None
    weights = as_finite("sample_weight", given)
    if weights.shape not in ((), (n,)):
        raise ValueError(
            f"sample_weight needs one value per row, so {n:,}, but it has shape {weights.shape}."
        )
    if (weights < 0).any() or not weights.any():
        raise ValueError("sample_weight must not be negative, and the weights cannot all be zero.")
    return np.broadcast_to(weights, n)
