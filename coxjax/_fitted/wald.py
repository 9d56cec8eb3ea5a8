"""Wald tests of linear hypotheses, the tests of the whole model, and pooled coefficients."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from coxjax._display import Cells, Printable, Printout, counted, listed, number
from coxjax._fitted.capabilities import Can
from coxjax._fitted.coefficients import estimable
from coxjax._fitted.distributions import (
    Test,
    chi_squared_test,
    critical_value,
    quadratic_form,
    usable,
)
from coxjax._fitted.options import positions
from coxjax._fitted.passes import Absent
from coxjax._fitted.record import Fitted
from coxjax._fitted.terms import effective_p, wald_statistic
from coxjax._options import as_finite
from coxjax._typing import Floats

_RANK_TOLERANCE = 1e-10
_VALUE_TOLERANCE = 1e-8


def wald_test(model: Fitted, hypothesis: object, value: object) -> Test:
    """Test `hypothesis @ coef = value`, on as many degrees of freedom as it has rank."""
    from scipy.linalg import qr, solve_triangular

    matrix, target = _read_hypothesis(model, hypothesis, value)
    kept = np.flatnonzero(~model.estimate.redundant)
    if model.singular and model.sandwich is not None:
        rows = np.zeros((len(matrix), len(model.cov)))
        rows[:, kept] = matrix
        if not model.sandwich.covers(rows):
            return chi_squared_test(math.nan, len(matrix))
    used = matrix.any(axis=0)
    matrix, kept = matrix[:, used], kept[used]
    cov = model.cov[np.ix_(kept, kept)]
    if not usable(cov):
        return chi_squared_test(math.nan, len(matrix))
    # L V L' squares any disparity in the covariates' units. So measure each coefficient in its
    # standard errors, and restate the hypothesis in orthonormal rows. Householder QR keeps the
    # small entries accurate when the largest rows come first.
    se = np.sqrt(cov.diagonal())
    scaled = (matrix * se).T
    order = np.argsort(-np.abs(scaled).max(axis=1))
    sorted_basis, triangle, pivots = qr(scaled[order], mode="economic", pivoting=True)
    basis = sorted_basis[np.argsort(order)]
    gap = (model.estimate.coef[kept] / se) @ basis
    gap -= solve_triangular(triangle, target[pivots], trans="T")
    statistic = quadratic_form(gap, basis.T @ (cov / se / se[:, None]) @ basis)
    return chi_squared_test(statistic, len(matrix))


def global_tests(model: Fitted) -> pd.DataFrame:
    """Likelihood-ratio, Wald and score tests that the coefficients equal their starting values."""
    estimate, gain = model.estimate, model.penalties.firth_gain
    if not model.can(Can.GLOBAL_SCORE):
        return _penalised_tests(model)
    kept = ~estimate.redundant
    moved = (estimate.coef - estimate.init)[kept]
    statistics = {
        "likelihood_ratio": 2 * (estimate.loglik - estimate.loglik_init if gain is None else gain),
        "wald": quadratic_form(moved, model.cov[np.ix_(kept, kept)]),
        "score": model.totals.score_statistic,
    }
    if isinstance(model.recipe, Absent):  # a file with only the estimate
        del statistics["score"]
    if model.singular:
        statistics["wald"] = statistics["robust_score"] = math.nan
    elif model.sandwich is not None:
        statistics["robust_score"] = model.totals.robust_score_statistic
    tests = [chi_squared_test(statistic, model.df) for statistic in statistics.values()]
    return _table([(test.statistic, test.df, test.p) for test in tests], list(statistics))


def _penalised_tests(model: Fitted) -> pd.DataFrame:
    """On the effective df. A score test knows nothing of the penalty, so there is none.

    Nor is there a Wald test beside frailties, as the coefficients are then only part of the model.
    """
    estimate, df = model.estimate, model.effective_df
    statistics = {"likelihood_ratio": max(2 * (estimate.loglik - estimate.loglik_init), 0)}
    if not model.sample.frailties:
        kept = np.flatnonzero(~estimate.redundant)
        statistics["wald"] = wald_statistic(model, kept, (estimate.coef - estimate.init)[kept])
    rows = [(value, df, effective_p(value, df)) for value in statistics.values()]
    return _table(rows, list(statistics))


def _table(rows: list[tuple[float, float, float]], names: list[str]) -> pd.DataFrame:
    return pd.DataFrame(rows, index=names, columns=["statistic", "df", "p"], dtype=np.float64)


def _read_hypothesis(model: Fitted, hypothesis: object, value: object) -> tuple[Floats, Floats]:
    """`matrix @ coef = target`, in independent rows over the columns that are not redundant."""
    if isinstance(hypothesis, Iterator):
        hypothesis = list(hypothesis)
    matrix = _matrix(hypothesis, model.sample.names)
    target = _target(value, hypothesis, len(matrix))
    redundant = model.estimate.redundant
    involved = matrix[:, redundant].any(axis=1)
    # That a redundant coefficient is zero holds by construction: it adds no degree of freedom.
    vacuous = ~matrix[:, ~redundant].any(axis=1) & (target == 0)
    untestable = involved if vacuous.all() else involved & ~vacuous
    if untestable.any():
        untestable = untestable & ~estimable(model, matrix)
    if untestable.any():
        names = model.names(redundant & matrix[untestable].any(axis=0))
        raise ValueError(
            f"The hypothesis depends on redundant columns ({listed(names)}), whose coefficients "
            "the data do not determine. Leave them out of the hypothesis or of the model."
        )
    if not matrix.any():
        raise ValueError("The hypothesis is all zeros, so it tests nothing.")
    return _independent_rows(matrix[:, ~redundant], target)


def _as_names(hypothesis: object) -> list[str] | None:
    """The hypothesis as a list of names, if that is what it is."""
    if isinstance(hypothesis, str):
        return [hypothesis]
    if isinstance(hypothesis, Mapping | pd.DataFrame) or not np.iterable(hypothesis):
        return None
    items = list(hypothesis)
    return items if all(isinstance(item, str) for item in items) else None


def _matrix(hypothesis: object, names: Sequence[str]) -> Floats:
    """One row per restriction. Labelled input is matched by name, never by position."""
    if isinstance(hypothesis, Mapping):
        hypothesis = pd.Series(hypothesis)
    if (wanted := _as_names(hypothesis)) is not None:
        if not wanted:
            raise ValueError("The hypothesis is empty. Name at least one coefficient.")
        matrix = np.zeros((len(wanted), len(names)))
        matrix[np.arange(len(wanted)), positions("hypothesis", wanted, names)] = 1.0
        return matrix
    if isinstance(hypothesis, pd.Series):
        hypothesis = hypothesis.to_frame().T
    given = np.atleast_2d(as_finite("A hypothesis that is not a list of names", hypothesis))
    if isinstance(hypothesis, pd.DataFrame) and not isinstance(hypothesis.columns, pd.RangeIndex):
        if hypothesis.columns.has_duplicates:
            raise ValueError("The hypothesis has two columns for one coefficient. Keep one.")
        matrix = np.zeros((len(given), len(names)))
        matrix[:, positions("hypothesis", hypothesis.columns, names)] = given
        return matrix
    if given.ndim != 2 or given.shape[1] != len(names):
        raise ValueError(
            f"A contrast matrix needs {counted(len(names), 'column')}, one per coefficient "
            f"({listed(names)}), but the hypothesis has shape {given.shape}."
        )
    return given


def _target(value: object, hypothesis: object, n_rows: int) -> Floats:
    """One value per row. A Series labelled by name must be in the order of the rows."""
    target = as_finite("value", value)
    if target.shape not in ((), (n_rows,)):
        raise ValueError(
            f"value must be one number, or one for each of the hypothesis's "
            f"{counted(n_rows, 'row')}, but it has shape {target.shape}."
        )
    if isinstance(value, pd.Series) and not isinstance(value.index, pd.RangeIndex):
        labels = _as_names(hypothesis.index if isinstance(hypothesis, pd.DataFrame) else hypothesis)
        if labels is not None and labels != list(value.index):
            raise ValueError(
                f"value is labelled {listed(list(value.index))}, but the hypothesis is about "
                f"{listed(labels)}. Give them in the same order."
            )
    return np.broadcast_to(target, (n_rows,))


def _independent_rows(matrix: Floats, target: Floats) -> tuple[Floats, Floats]:
    """Drop the rows that the others imply, and refuse those that they contradict."""
    from scipy.linalg import qr, solve_triangular

    # Equilibrated, the rank depends neither on the covariates' units nor on the rows' scales.
    balanced = matrix / _largest(matrix, axis=0)
    row_scale = _largest(balanced, axis=1)
    _, triangle, order = qr((balanced / row_scale[:, None]).T, mode="economic", pivoting=True)
    rank = np.count_nonzero(np.abs(triangle.diagonal()) > _RANK_TOLERANCE)
    basis, implied = order[:rank], order[rank:]
    if len(implied):
        scaled = target / row_scale
        mixture = solve_triangular(triangle[:rank, :rank], triangle[:rank, rank:])
        gap = scaled[implied] - scaled[basis] @ mixture
        if (np.abs(gap) > _VALUE_TOLERANCE * np.abs(scaled).max()).any():
            raise ValueError(
                "The hypothesis contradicts itself: some of its rows are combinations of the "
                "others, but their values are not. Remove those rows or correct value."
            )
    return matrix[basis], target[basis]


def _largest(matrix: Floats, axis: int) -> Floats:
    largest = np.abs(matrix).max(axis=axis)
    return np.where(largest > 0, largest, 1.0)


@dataclass(frozen=True, repr=False)
class Pooled(Printable):
    """A pooled log hazard ratio: `estimate`, `se`, limits `lower` and `upper`, and a `test`."""

    estimate: float
    se: float
    lower: float
    upper: float
    level: float
    test: Test
    _names: tuple[str, ...]
    _weights: tuple[float, ...]
    _ratio_name: str

    @property
    def weights(self) -> pd.Series:
        """Each coefficient's share. They sum to 1, and correlation can make some negative."""
        return pd.Series(self._weights, index=pd.Index(self._names, dtype=str), name="weight")

    def _printout(self) -> Printout:
        percent = f"{100 * self.level:g}%"
        logs = [self.estimate, self.lower, self.upper]
        with np.errstate(over="ignore"):
            ratios = np.exp(logs)
        estimates = Cells(
            ["", "estimate", f"lower {percent}", f"upper {percent}", "se"],
            [
                ["coef", *map(number, [*logs, self.se])],
                [self._ratio_name, *map(number, ratios), ""],
            ],
        )
        shares = [[name, number(w)] for name, w in zip(self._names, self._weights, strict=True)]
        return Printout(
            "Minimum-variance pooled coefficient",
            [estimates, [repr(self.test)], Cells(["", "weight"], shares)],
        )


def pool(model: Fitted, names: Iterable[str], level: float) -> Pooled:
    """Generalised least squares for one value that all the named coefficients share."""
    critical = critical_value(level)
    wanted = list(names) if np.iterable(names) and not isinstance(names, str) else [str(names)]
    places = positions("names", wanted, model.sample.names)
    if not places or len(set(places)) < len(places):
        raise ValueError("names must list at least one coefficient, and none of them twice.")
    chosen = np.isin(np.arange(len(model.sample.names)), places)
    if lost := model.names(chosen & ~model.finite):
        raise ValueError(
            f"A redundant or infinite coefficient cannot be pooled. Leave out {listed(lost)}."
        )
    cov = model.cov[np.ix_(places, places)]
    precision = quadratic_form(np.ones(len(places)), cov)
    if math.isnan(precision) or (model.sandwich and not model.sandwich.covers_all(chosen)):
        raise ValueError(
            f"The covariance of {listed(wanted)} is singular, as when there are too few "
            "clusters, so they cannot be pooled. Pool fewer coefficients."
        )
    scale = np.sqrt(cov.diagonal())
    weights = np.linalg.solve(cov / scale / scale[:, None], 1 / scale) / scale / precision
    estimate, se = float(weights @ model.estimate.coef[places]), 1 / math.sqrt(precision)
    return Pooled(
        estimate=estimate,
        se=se,
        lower=estimate - critical * se,
        upper=estimate + critical * se,
        level=float(level),
        test=chi_squared_test((estimate / se) ** 2, 1),
        _names=tuple(wanted),
        _ratio_name=model.words.ratio,
        _weights=tuple(weights.tolist()),
    )
