"""Running a fit, from a design to a `Fitted`, and what to tell the user of a doubtful one."""

from collections.abc import Iterator, Sequence, Set
from contextlib import contextmanager
from dataclasses import replace

from coxjax import _design, _engine
from coxjax._display import counted, fixed, listed
from coxjax._engine.backends.stacked import Devices
from coxjax._engine.newton import OnStep
from coxjax._engine.threads import in_background
from coxjax._errors import ConvergenceWarning, warn
from coxjax._fitted.capabilities import Can, Feature, family_features, require, sample_features
from coxjax._fitted.options import (
    Options,
    starting_values,
    uses_sandwich,
)
from coxjax._fitted.record import Fitted, Penalised
from coxjax._fitted.variance import sandwich
from coxjax._progress import Progress
from coxjax._typing import Floats

_LARGE = 50_000  # rows


def fit_design(
    design: _design.Design,
    options: Options,
    init: object,
    *,
    declared: Set[Feature] = frozenset(),
    family: _engine.Family | None = None,
) -> Fitted:
    """Fit rows in memory, and warn of any doubt. The family is Cox's, unless another is given.

    `declared` holds what only the caller knows, such as that the strata are matched sets.
    """
    sample = design.sample
    robust = uses_sandwich(options.robust, sample)
    features = options.features | sample_features(sample, robust) | declared
    require(Can.FIT, features, options.ties)
    start = starting_values(init, sample.names)
    # Checksums of a large table take about as long as the sort, which leaves a core idle.
    kept = (
        in_background(design.source.kept).result
        if len(sample.stop) > _LARGE
        else design.source.kept
    )
    with counting_steps(options.progress) as on_step:
        objective = _engine.objective_for(
            sample, family or options.ties, by_position=options.firth, mixed=options.mixed
        )
        declared = family_features(objective.family) | declared
        require(Can.FIT, features | declared, options.ties)  # now that any ties are known
        objective, estimate, penalised = maximise(objective, options, start, on_step)
        _leave_mixed_precision(objective)
        variance = sandwich(sample, objective, estimate) if robust else None
    model = Fitted(
        sample=sample,
        recipe=design.recipe,
        source=kept(),
        options=options,
        objective=objective,
        estimate=estimate,
        cov=estimate.cov if variance is None else variance.covariance(),
        sandwich=variance,
        penalised=penalised,
        declared=frozenset(declared),
    )
    model = finished(model, objective)
    warn_if_doubtful(model)
    return model


@contextmanager
def counting_steps(show: bool | None) -> Iterator[OnStep]:
    """A progress bar, as the function that a solver calls with each step's log likelihood."""
    with Progress("Fitting", unit="iterations", show=show) as bar:
        yield lambda loglik: bar.advance(status=f"log likelihood {fixed(loglik)}")


def maximise(
    objective: _engine.Objective, options: Options, start: Floats | None, on_step: OnStep | None
) -> tuple[_engine.Objective, _engine.Estimate, Penalised | None]:
    """Solve, with any penalties. The objective that comes back has any frailties in its offset."""
    if not options.penalises(objective.sample):  # which need not be loaded
        plain = _engine.maximise(objective, init=start, max_iter=options.max_iter, on_step=on_step)
        return objective, plain, None
    from coxjax._penalties.fitting import fit

    return fit(objective, options, start, on_step)


def finished(model: Fitted, objective: _engine.Objective) -> Fitted:
    """The fit, knowing which robust variances a penalty has made invalid."""
    # The compiled penalty serves refits, and unlike a lambda it survives pickle.
    options = replace(model.options, penalty=model.penalties.penalty, mixed=False)
    model = replace(model, options=options)
    if model.sandwich is not None and model.penalties.terms:
        from coxjax._penalties.fitting import with_separation

        model = with_separation(model, objective)
    return model


def _leave_mixed_precision(objective: _engine.Objective) -> None:
    """Later analyses take differences that would magnify its rounding."""
    if isinstance(backend := objective.backend, Devices) and backend.mixed:
        cause, backend.mixed = backend.mixed.gave_up, None
        if cause:
            warn(
                f"precision='mixed' gave way to float64, because {cause}. The results are those "
                "of precision='double', which is quicker for this model.",
                UserWarning,
            )


def infinite_message(names: Sequence[str], remedy: str) -> str:
    """What infinite coefficients mean, and what to use instead."""
    return (
        f"Infinite {'coefficient' if len(names) == 1 else 'coefficients'}: "
        f"{listed(names)}. The likelihood keeps rising without a maximum, as when a group "
        "has no events or a covariate orders the events perfectly. The values reported are "
        "where the search stopped, and their standard errors, limits and Wald tests mean "
        f"nothing. Use {remedy}, merge sparse levels, or remove the covariate."
    )


def _remedies(model: Fitted) -> str:
    """What gives finite estimates, and what stays valid without them."""
    cure = "a ridge() or a stronger penalty" if model.shrunk.any() else "a ridge()"
    cure = model.words.cure if model.could(Can.FIT, Feature.FIRTH) else cure
    ratios = "likelihood-ratio tests"
    if model.could(Can.PROFILE):
        ratios += " and profile limits"
    return f"{cure} for finite estimates, use {ratios}"


def _diagnosis(model: Fitted) -> str | None:
    """The cause and remedy of a doubtful fit. None if it converged or was not asked to iterate."""
    estimate = model.estimate
    if model.max_iter == 0:
        return None
    if infinite := model.names(estimate.infinite):
        return infinite_message(infinite, _remedies(model))
    if estimate.converged:
        return None
    steps = counted(estimate.iterations, "iteration")
    if model.options.penalty is not None:
        return (
            f"The fit did not converge in {steps}, so these estimates do not maximise the "
            "penalised likelihood. The penalty must be smooth and leave a maximum: for a corner "
            "such as abs(b), use coxnet. Otherwise raise max_iter, or give another init."
        )
    if estimate.iterations >= model.max_iter:
        return (
            f"The fit did not converge in {steps}, so these are not the maximum likelihood "
            "estimates. Raise max_iter, or give an init nearer the answer."
        )
    return (
        f"The fit did not converge: after {steps} no step raised the likelihood, so these may not "
        "be the maximum likelihood estimates. Look for nearly collinear columns, and for extreme "
        "values among the covariates, the offset and init."
    )


def _variance_diagnosis(model: Fitted) -> str | None:
    """Why the sandwich is singular, if it is."""
    if pinned := model.names(model.pinned):
        return (
            f"The robust variance vanishes for {listed(pinned)}, which the penalty alone decides, "
            "as when the strata or free columns already account for a penalised column. Errors and "
            "tests that need it are NaN, including those of curves. Remove the column."
        )
    if not model.singular:
        return None
    cluster = model.sample.cluster
    units, noun = (model.n, "row") if cluster is None else (len(cluster.labels), "cluster")
    if units <= model.df:  # the units' scores sum to 0, which costs one more
        cause = f"{counted(units, noun)} cannot support {counted(model.df, 'coefficient')}"
    else:
        cause = f"too few of the {counted(units, noun)} bear on some of the coefficients"
    return (
        f"The robust variance is singular: {cause}. Standard errors may be far too small, and "
        "those that vanish are NaN, as are the tests that it cannot support. Use fewer covariates "
        f"or more {noun}s, and no coefficient that rests on one {noun} alone."
    )


def _separation_diagnosis(model: Fitted) -> str | None:
    """A group without events has next to no score, so the sandwich takes it for well measured."""
    penalised = model.penalties
    if penalised.separated is None or not penalised.separated.any():
        return None
    keeper = model.words.penalty
    return (
        f"The robust variance is not valid for {listed(model.names(penalised.separated))}, which "
        f"only {keeper} keeps finite, as when a group has no events. Standard errors and Wald "
        "p-values may be far too small, and limits too narrow. Compare them with those of "
        "robust=False, or merge sparse levels."
    )


def doubts(model: Fitted) -> list[str]:
    """Every diagnosis, and every theta that could not be chosen as asked."""
    variances = _variance_diagnosis(model), _separation_diagnosis(model)
    return list(filter(None, [_diagnosis(model), *model.penalties.failures, *variances]))


def warn_if_doubtful(model: Fitted) -> None:
    """Warn of each doubt."""
    for message in doubts(model):
        warn(message, ConvergenceWarning)
