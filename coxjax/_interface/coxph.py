"""Cox regression from a formula or from arrays, and its conditional logistic form."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from numpy.typing import ArrayLike

from coxjax import _design
from coxjax._engine.devices import DeviceOption, as_placement, placed
from coxjax._errors import FormulaError
from coxjax._fitted.capabilities import Can, Feature, reason_against
from coxjax._fitted.options import Options, uses_sandwich
from coxjax._formulas.syntax import parse
from coxjax._interface.fit import CoxFit
from coxjax._interface.fitting import fit_design
from coxjax._options import check_choice
from coxjax._tables.parquet import ParquetScan

_FORM = '"case ~ terms + strata(set)"'


def coxph(
    formula: str,
    data: object,
    *,
    ties: str = "efron",
    weights: str | ArrayLike | None = None,
    frequencies: str | ArrayLike | None = None,
    cluster: str | ArrayLike | None = None,
    robust: bool | None = None,
    init: ArrayLike | Mapping[str, float] | None = None,
    max_iter: int = 100,
    missing: str = "drop",
    penalty: Callable[..., Any] | None = None,
    firth: bool = False,
    functions: Mapping[str, Callable[..., Any]] | None = None,
    device: DeviceOption = None,
    precision: str = "double",
    progress: bool | None = None,
    subset: str | ArrayLike | None = None,
) -> CoxFit:
    """Fit a Cox proportional hazards model by maximum partial likelihood.

    Args:
        formula: `"Surv(time, event) ~ ..."` or `"Surv(start, stop, event) ~ ..."`, as in R.
        data: A pandas or polars frame, an Arrow table, a dict of columns, or `scan_parquet` of
            files that need not fit in memory.
        ties: `"efron"`, `"breslow"`, or an exact rule: `"discrete"` or `"marginal"`.
        weights: Sampling weights: a column name, or one value per row.
        frequencies: How many times each row occurs, given in the same way.
        cluster: Groups of correlated rows, given in the same way.
        robust: Whether to use the sandwich variance; by default, when there is a cluster or a
            weight that is not whole.
        init: Starting values, in order or by name; zeros by default. `tests` tests them.
        max_iter: The most iterations to take. 0 evaluates everything at `init`.
        missing: `"drop"` leaves incomplete rows out and counts them; `"raise"` refuses them.
        penalty: A twice differentiable JAX function of the coefficient vector, in the data's
            units, that is subtracted from the log partial likelihood.
        firth: Whether to add half the log determinant of the information, which keeps every
            coefficient finite.
        subset: The rows to use: a condition such as `"age > 45"`, or one boolean per row.
        functions: Further functions that the formula may call, by name.
        device: Where to compute: a platform's name such as `"gpu"`, or one of `jax.devices()`. A
            list of devices or a `Mesh` shares the rows among them. By default, JAX's own default.
        precision: `"double"`, or `"mixed"` for a device that is slow in float64: the matrix
            products of the information are then in float32. If the variances would suffer, the fit
            returns to float64 with a `UserWarning`.
        progress: Whether to draw a progress bar; by default, for a long fit in a terminal or
            notebook.

    Raises:
        DataError: The data cannot be fitted as given.
        FormulaError: The formula cannot be read, or names an unknown column.
        ValueError: An option is bad.

    Warns:
        ConvergenceWarning: A coefficient is infinite, the solver did not converge, a penalty
            could not be tuned as asked, or the robust variance is singular.

    Example:
        >>> import coxjax as cj
        >>> fit = cj.coxph("Surv(time, status) ~ age + sex", cj.datasets.load("lung"))
        >>> fit.coef.round(3).to_dict()
        {'age': 0.017, 'sex': -0.513}
    """
    options = Options.checked(
        ties=ties,
        robust=robust,
        max_iter=max_iter,
        progress=progress,
        penalty=penalty,
        firth=firth,
        precision=precision,
        exact=True,
    )
    reading: dict[str, Any] = {
        "weights": weights,
        "frequencies": frequencies,
        "cluster": cluster,
        "missing": missing,
        "functions": functions,
        "subset": subset,
    }
    with placed(as_placement(device)):
        if isinstance(data, ParquetScan):
            from coxjax._interface.streamed import fit_scan

            return CoxFit(fit_scan(formula, data, options, init, **reading))
        design = _design.from_formula(formula, data, varying=True, **reading)
        return CoxFit(fit_design(design, options, init))


def coxph_arrays(
    x: ArrayLike,
    time: ArrayLike,
    event: ArrayLike,
    *,
    start: ArrayLike | None = None,
    strata: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    names: Sequence[str] | None = None,
    ties: str = "efron",
    weights: ArrayLike | None = None,
    frequencies: ArrayLike | None = None,
    cluster: ArrayLike | None = None,
    robust: bool | None = None,
    init: ArrayLike | Mapping[str, float] | None = None,
    max_iter: int = 100,
    missing: str = "drop",
    penalty: Callable[..., Any] | None = None,
    firth: bool = False,
    device: DeviceOption = None,
    precision: str = "double",
    progress: bool | None = None,
) -> CoxFit:
    """Fit a Cox model to a numeric design matrix. Options and result are those of `coxph`.

    Args:
        x: The covariates, rows by columns, without an intercept.
        time: When each row ends, in an event or by censoring.
        event: Boolean, 0/1, or 1/2 with 2 the event.
        start: When each row enters: it is at risk at t if `start < t <= time`.
        strata: A label per row. Each stratum has its own baseline hazard.
        offset: A known part of each row's linear predictor.
        names: Names for the columns of `x`.
    """
    options = Options.checked(
        ties=ties,
        robust=robust,
        max_iter=max_iter,
        progress=progress,
        penalty=penalty,
        firth=firth,
        precision=precision,
        exact=True,
    )
    placement = as_placement(device)
    design = _design.from_arrays(
        x,
        time,
        event,
        start=start,
        strata=strata,
        offset=offset,
        weights=weights,
        frequencies=frequencies,
        cluster=cluster,
        missing=missing,
        names=names,
    )
    with placed(placement):
        return CoxFit(fit_design(design, options, init))


def clogit(
    formula: str,
    data: object,
    *,
    ties: str = "discrete",
    weights: str | ArrayLike | None = None,
    frequencies: str | ArrayLike | None = None,
    cluster: str | ArrayLike | None = None,
    robust: bool | None = None,
    init: ArrayLike | Mapping[str, float] | None = None,
    max_iter: int = 100,
    missing: str = "drop",
    penalty: Callable[..., Any] | None = None,
    firth: bool = False,
    functions: Mapping[str, Callable[..., Any]] | None = None,
    device: DeviceOption = None,
    progress: bool | None = None,
    subset: str | ArrayLike | None = None,
) -> CoxFit:
    """Fit a conditional logistic regression to matched sets. The options are those of `coxph`.

    The coefficients are log odds ratios. Without a cluster, the robust variance and resampling
    take the sets as their units.

    Args:
        formula: `"case ~ terms + strata(set)"`. `case` is boolean, 0/1, or 1/2 with 2 the case.
        ties: For sets with several cases: `"discrete"` is the exact conditional likelihood, and
            `"efron"` and `"breslow"` approximate it.

    Example:
        >>> import coxjax as cj
        >>> pairs = {"pair": [1, 1, 2, 2, 3, 3], "case": [1, 0] * 3, "x": [1, 0, 1, 0, 0, 1]}
        >>> cj.clogit("case ~ x + strata(pair)", pairs).coef.round(3).to_dict()  # log(2 / 1)
        {'x': 0.693}
    """
    check_choice("ties", ties, ("discrete", "efron", "breslow"))
    options = Options.checked(
        ties=ties,
        robust=robust,
        max_iter=max_iter,
        progress=progress,
        penalty=penalty,
        firth=firth,
        exact=True,
    )
    placement = as_placement(device)
    design = _design.from_formula(
        _as_survival(formula),
        data,
        weights=weights,
        frequencies=frequencies,
        cluster=cluster,
        missing=missing,
        functions=functions,
        subset=subset,
    )
    sample = design.sample
    if sample.strata is None:
        raise FormulaError(f"clogit needs a strata() term that names the matched sets: {_FORM}.")
    if sample.cluster is None and not sample.frailties and uses_sandwich(options.robust, sample):
        sample = replace(sample, cluster=sample.strata)
    design = replace(design, sample=sample, recipe=replace(design.recipe, formula=formula))
    with placed(placement):
        return CoxFit(fit_design(design, options, init, declared={Feature.MATCHED}))


def _as_survival(formula: str) -> str:
    """The Cox formula. A time must come from a column: this one is 1 in every complete row."""
    tree = parse(formula)
    if tree.kind != "chain" or tree.tags != ("~",) or tree.args[0].calls("Surv"):
        raise FormulaError(
            f"A formula for clogit has the form {_FORM}, but this one is {tree.text[:80]!r}."
        )
    case, terms = tree.args
    if not any(True for _ in case.columns()):
        raise FormulaError(f"`{case.text}` is a constant where the column of cases is needed.")
    level = [terms]
    while level := [arg for node in level for arg in node.args]:
        if any(node.calls("tt") for node in level):
            raise FormulaError(reason_against(Can.FIT, {Feature.MATCHED, Feature.TIME_TERMS}))
    return f"Surv(1 + is.na({case.text}), {case.text}) ~ {terms.text}"
