"""Penalised terms such as `ridge()`, `pspline()` and `frailty()`: columns, penalties, options."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from coxjax._formulas.bases import MAX_DEGREE, MAX_DF, basis, linear_beyond, outer_knots
from coxjax._formulas.calls import Call, Function
from coxjax._tables.columns import Column, any_of
from coxjax._typing import Floats

_SHARED = ("theta", "df", "method", "caic", "eps")
_SPLINE_DF = 4.0
_AIC_INTERVALS = 15
_FINEST_EPS = 1e-6
_ROUNDING = 1e-12  # of a penalty matrix, as a share of its largest entry
_ESTIMATORS = {"gamma": {"em": "ml", "ml": "ml"}, "gaussian": {"reml": "reml", "ml": "ml"}}


@dataclass(frozen=True)
class Tuning:
    """How a term's θ is chosen."""

    method: str  # "fixed", "df", "aic", "caic"; for a frailty also "ml" or, if Gaussian, "reml"
    value: float | None = None  # θ if it is fixed, or the degrees of freedom to meet


@dataclass(frozen=True)
class Quadratic:
    """The penalty λ·b′Pb/2 on the coefficients b of one term.

    For a spline λ = θ/(1 − θ). Any other term is a ridge, whatever its P, and has λ = θ.
    """

    kind: str  # "ridge" or "pspline"
    term: int  # its place in the sample's terms
    matrix: Floats  # P, in the data's units
    tuning: Tuning
    centres: Floats | None = None  # of a spline's basis functions, for its test of linearity


@dataclass(frozen=True, kw_only=True)
class PenalisedTerm(Function):
    """A function whose columns are a term of their own. If `variadic`, they are its arguments."""

    penalty: Callable[[Call, int], Quadratic]  # given the term's place among the sample's


def _tuning(call: Call, default: Tuning | None, estimators: dict[str, str]) -> Tuning:
    """Read `theta`, `df`, `method` and `caic`. As in R, df = 0 asks for AIC."""
    if "theta" in call and "df" in call:
        raise call.error("takes `theta` or `df`, not both")
    if "eps" in call and call.number("eps") < _FINEST_EPS:
        raise call.error(f"cannot promise an `eps` below {_FINEST_EPS:g}. Leave it out")
    tuning = None
    if "theta" in call:
        tuning = Tuning("fixed", call.number("theta"))
        if call.number("theta") < 0:
            raise call.error("needs a `theta` of at least 0")
    elif "df" in call:
        tuning = Tuning("df", call.number("df")) if call.number("df") else Tuning("aic")
    if "method" in call:
        word = call.choice("method", [*estimators, "aic", "df", "fixed"])
        method = estimators.get(word, word)
        if tuning is not None and tuning.method != method:
            given = "theta" if "theta" in call else "df"
            raise call.error(f'has a `{given}` that disagrees with method = "{word}". Give one')
        if tuning is None and method not in ("fixed", "df"):
            tuning = Tuning(method)
        elif tuning is None and (default is None or default.method != method):
            raise call.error(f"needs `{'df' if method == 'df' else 'theta'}` for that `method`")
    tuning = tuning or default
    if tuning is None:
        raise call.error('needs `theta`, `df` or method = "aic"')
    if not call.flag("caic", False):
        return tuning
    if tuning.method != "aic":
        raise call.error('can use `caic` only with method = "aic"')
    return Tuning("caic")


def _check_df(call: Call, tuning: Tuning, low: int, high: int, reason: str) -> None:
    if tuning.method == "df" and tuning.value is not None and not low < tuning.value < high:
        raise call.error(f"needs a `df` above {low} and below {high:,}, {reason}")


def _own_columns(call: Call) -> Column:
    keys = [key for key in call.arguments if key.isdigit()]
    labels = pd.Index([f"{call.node.value}({call.labels[key]})" for key in keys])
    if not keys or not labels.is_unique:
        raise call.error("needs one or more columns, each given once")
    missing = any_of(call.per_row(key).missing for key in keys)
    values = np.empty((len(call[keys[0]].values), len(keys)), order="F")
    for j, key in enumerate(keys):
        values[:, j] = call.floats(key)
    return Column("basis", values, missing, labels)


def penalised_term(matrix: Callable[[Call], Floats], *options: str) -> PenalisedTerm:
    """The term that shrinks its unnamed arguments by θ·b′Pb/2, with P = `matrix(call)`.

    Besides its own `options` it takes those that choose θ. List it in `FUNCTIONS`.
    """

    def penalty(call: Call, term: int) -> Quadratic:
        width, tuning = len(call.unnamed), _tuning(call, None, {})
        _check_df(call, tuning, 0, width, "its number of columns")
        own = np.asarray(matrix(call), np.float64)
        call.check_finite(own)
        if own.shape != (width, width) or not (is_diagonal(own) or _is_symmetric(own)):
            raise call.error("needs a symmetric penalty matrix with a row for each column")
        values = own.diagonal() if is_diagonal(own) else np.linalg.eigvalsh(own)
        if values.min() < -_ROUNDING * values.max():
            raise call.error("has a penalty that is negative for some coefficients")
        return Quadratic("ridge", term, own, tuning)

    return PenalisedTerm(_own_columns, (*options, *_SHARED), variadic=True, penalty=penalty)


def is_diagonal(matrix: Floats) -> bool:
    return bool(np.count_nonzero(matrix) == np.count_nonzero(matrix.diagonal()))


def _is_symmetric(matrix: Floats) -> bool:
    return bool(np.abs(matrix - matrix.T).max() <= _ROUNDING * np.abs(matrix).max())


def _ridge(call: Call) -> Floats:
    """The identity, or with `scale` the columns' variances (with divisor n − 1)."""
    scaled = call.flag("scale", True)
    return np.diag([call.values(key).variance() if scaled else 1.0 for key in call.unnamed])


@dataclass(frozen=True)
class _Spline:
    """B-splines on equal intervals between `ends`. The first is dropped, as a factor's level is."""

    tuning: Tuning
    intervals: int
    degree: int
    ends: list[float]

    @property
    def width(self) -> int:
        return self.intervals + self.degree - 1

    def functions(self) -> Any:
        """The basis, over `ends` mapped to [0, 1]."""
        from scipy.interpolate import BSpline

        knots = np.arange(-self.degree, self.intervals + self.degree + 1) / self.intervals
        return BSpline.construct_fast(knots, np.eye(self.width + 1)[:, 1:].copy(), self.degree)


def _spline(call: Call) -> _Spline:
    call.per_row("x")
    tuning = _tuning(call, Tuning("df", _SPLINE_DF), {})
    if tuning.method == "fixed" and call.number("theta") >= 1:
        raise call.error(f"needs a `theta` below 1. For a straight line write {call.labels['x']}")
    _check_df(call, tuning, 1, int(MAX_DF / 2.5), "or 0 to choose it by AIC")
    df = tuning.value if tuning.method == "df" and tuning.value else _SPLINE_DF
    usual = _AIC_INTERVALS if tuning.value is None else max(round(2.5 * df), 3)
    intervals = call.whole("nterm", usual, 3, MAX_DF)
    degree = call.whole("degree", 3, 1, MAX_DEGREE)
    spline = _Spline(tuning, intervals, degree, call.learn(lambda: outer_knots(call)))
    _check_df(call, tuning, 1, spline.width, "its number of columns. Raise `nterm`")
    call.check_finite(spline.ends[1] - spline.ends[0])
    return spline


def _spline_columns(call: Call) -> Column:
    spline = _spline(call)
    names = [f"ps({call.labels['x']}){k + 3}" for k in range(spline.width)]  # R's numbering
    return basis(call, partial(linear_beyond, spline.functions(), spline.ends), names)


def _spline_penalty(call: Call, term: int) -> Quadratic:
    """b′Pb sums the squared second differences of the coefficients, the dropped one being 0."""
    spline = _spline(call)
    low, high = spline.ends
    x = call.observed()
    if not x.between(low, high).count:
        raise call.data_error("has no values between its Boundary.knots")
    if spline.tuning.method == "df":
        distinct = x.distinct(spline.width + 1)
        if distinct - 1 <= (spline.tuning.value or 0):  # k values leave k − 1 contrasts
            raise call.error(
                f"needs a `df` below {distinct - 1}, as `{call.labels['x']}` has only "
                f"{distinct} different values. Lower it, or use factor()"
            )
    differences = np.diff(np.eye(spline.width + 1), 2, axis=0)[:, 1:]
    steps = np.arange(1, spline.width + 1) - (spline.degree - 1) / 2
    centres = low + (high - low) * (steps / spline.intervals)
    return Quadratic("pspline", term, differences.T @ differences, spline.tuning, centres)


def read_frailty(call: Call, groups: int) -> tuple[str, Tuning, bool | None]:
    """The distribution, the choice of θ and `sparse` of a frailty with so many groups."""
    if "dist" in call and "distribution" in call:
        raise call.error("takes `dist` or `distribution`, not both")
    distribution = call.node.value.partition(".")[2] or "gamma"
    for name in {"dist", "distribution"} & {*call.arguments}:
        distribution = call.choice(name, list(_ESTIMATORS))
    default = Tuning("ml" if distribution == "gamma" else "reml")
    tuning = _tuning(call, default, _ESTIMATORS[distribution])
    if groups < 2:
        raise call.data_error("needs at least two groups among the rows used")
    _check_df(call, tuning, 0, groups - 1, "its number of groups less one")
    sparse = call.flag("sparse", False) if "sparse" in call else None
    return distribution, tuning, sparse


def _group_column(call: Call) -> Column:
    if call.per_row("x").kind == "basis":
        raise call.error("needs one value in each row to name its group")
    return call["x"]


_NAMED_FRAILTY = Function(_group_column, ("x", "sparse", *_SHARED))

FUNCTIONS = {
    "ridge": penalised_term(_ridge, "scale"),
    "pspline": PenalisedTerm(
        _spline_columns,
        ("x", "df", "theta", "nterm", "degree", "eps", "method", "Boundary.knots", "caic"),
        penalty=_spline_penalty,
    ),
    "frailty": Function(_group_column, ("x", "distribution", "dist", "sparse", *_SHARED)),
    "frailty.gamma": _NAMED_FRAILTY,
    "frailty.gaussian": _NAMED_FRAILTY,
}
