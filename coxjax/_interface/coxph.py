"""Fitting a Cox model from a formula or from arrays."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from numpy.typing import ArrayLike

from coxjax import _design, _engine
from coxjax._display import fixed
from coxjax._engine.devices import DeviceOption, as_placement, placed
from coxjax._engine.stacked import StackedLikelihood, likelihood_for
from coxjax._errors import warn
from coxjax._inference.model import Model
from coxjax._inference.sandwich import sandwich
from coxjax._interface.convergence import warn_if_doubtful
from coxjax._interface.fit import CoxFit
from coxjax._interface.options import (
    Options,
    refuse_beside_exact,
    refuse_stacking,
    starting_values,
    uses_sandwich,
)
from coxjax._interface.streamed import fit_scan
from coxjax._penalties import fitting
from coxjax._progress import Progress
from coxjax._streaming.scan import ParquetScan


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
    }
    with placed(as_placement(device)):
        if isinstance(data, ParquetScan):
            return fit_scan(formula, data, options, init, **reading)
        design = _design.from_formula(formula, data, varying=True, **reading)
        return fit_design(design, options, init)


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
        return fit_design(design, options, init)


def _likelihood(sample: _design.Sample, options: Options) -> _engine.Likelihood:
    if options.firth or sample.frailties:
        refuse_stacking(options, "firth=True" if options.firth else "frailty()")
    if not sample.varying:
        return likelihood_for(sample, options.ties, mixed=options.mixed)
    refuse_stacking(options, "tt() terms")
    if options.ties not in _engine.TIES:
        raise ValueError(f"tt() terms need ties='efron' or 'breslow', not {options.ties!r}.")
    if fitting.is_penalised(sample, options.penalty, options.firth):
        raise ValueError(
            "tt() terms cannot be combined with a penalty, ridge(), pspline(), frailty() or "
            "firth=True. Split the rows into (start, stop] intervals and give the covariate a "
            "value in each."
        )
    return _engine.VaryingLikelihood(sample, options.ties)


def _leave_mixed_precision(likelihood: object) -> None:
    """Later analyses take differences that would magnify its rounding."""
    if isinstance(likelihood, StackedLikelihood) and likelihood.mixed:
        cause, likelihood.mixed = likelihood.mixed.gave_up, None
        if cause:
            warn(
                f"precision='mixed' gave way to float64, because {cause}. The results are those "
                "of precision='double', which is quicker for this model.",
                UserWarning,
            )


def fit_design(
    design: _design.Design, options: Options, init: object, matched: bool = False
) -> CoxFit:
    sample = design.sample
    robust = uses_sandwich(options.robust, sample)
    start = starting_values(init, sample.names)
    with Progress("Fitting", unit="iterations", show=options.progress) as progress:

        def on_step(loglik: float) -> None:
            progress.advance(status=f"log likelihood {fixed(loglik)}")

        likelihood, penalised = _likelihood(sample, options), None
        if options.ties in _engine.EXACT_TIES and likelihood.stream.deaths.max() > 1:
            refuse_beside_exact(options, sample, robust)
            refuse_stacking(options, f"tied events under the {options.ties} rule")
            likelihood = _engine.ExactLikelihood(likelihood, options.ties)
        if fitting.is_penalised(sample, options.penalty, options.firth):
            likelihood, estimate, penalised = fitting.fit(
                sample,
                likelihood,
                penalty=options.penalty,
                firth=options.firth,
                init=start,
                max_iter=options.max_iter,
                on_step=on_step,
            )
        else:
            estimate = _engine.maximise(
                likelihood, init=start, max_iter=options.max_iter, on_step=on_step
            )
        if robust and penalised is not None and penalised.firth and options.max_iter:
            plain = _engine.maximise(likelihood, init=None, max_iter=max(options.max_iter, 100))
            penalised = replace(penalised, separated=plain.infinite)
        _leave_mixed_precision(likelihood)
        variance = sandwich(sample, likelihood, estimate) if robust else None
    model = Model(
        sample=sample,
        recipe=design.recipe,
        source=design.source,
        ties=options.ties,
        max_iter=options.max_iter,
        objective=likelihood,
        estimate=estimate,
        cov=estimate.cov if variance is None else variance.covariance(),
        sandwich=variance,
        penalised=penalised,
        matched=matched,
    )
    warn_if_doubtful(model)
    return CoxFit(model)
