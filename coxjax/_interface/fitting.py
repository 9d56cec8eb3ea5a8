"""Running a fit: the steps from a design to a `Model` that the entry points share."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from coxjax import _design, _engine
from coxjax._display import fixed
from coxjax._engine.stacked import StackedLikelihood, likelihood_for
from coxjax._errors import warn
from coxjax._inference.model import Model
from coxjax._inference.penalised import Penalised
from coxjax._inference.sandwich import sandwich
from coxjax._interface.convergence import warn_if_doubtful
from coxjax._interface.options import (
    Options,
    refuse_beside_exact,
    refuse_stacking,
    starting_values,
    uses_sandwich,
)
from coxjax._progress import Progress
from coxjax._typing import Floats

OnStep = Callable[[float], None]


def fit_design(
    design: _design.Design,
    options: Options,
    init: object,
    *,
    matched: bool = False,
    objective: Callable[[], _engine.Likelihood] | None = None,
) -> Model:
    """Fit rows in memory, and warn of any doubt.

    `objective` makes the likelihood, if that is not the partial likelihood of the sample.
    """
    sample = design.sample
    robust = uses_sandwich(options.robust, sample)
    start = starting_values(init, sample.names)
    with counting_steps(options.progress) as on_step:
        likelihood = _likelihood(sample, options) if objective is None else objective()
        if options.ties in _engine.EXACT_TIES and likelihood.stream.deaths.max() > 1:
            refuse_beside_exact(options, sample, robust)
            refuse_stacking(options, f"tied events under the {options.ties} rule")
            likelihood = _engine.ExactLikelihood(likelihood, options.ties)
        likelihood, estimate, penalised = maximise(sample, likelihood, options, start, on_step)
        _leave_mixed_precision(likelihood)
        variance = sandwich(sample, likelihood, estimate) if robust else None
    model = Model(
        sample=sample,
        recipe=design.recipe,
        source=design.source.kept(),
        ties=options.ties,
        max_iter=options.max_iter,
        objective=likelihood,
        estimate=estimate,
        cov=estimate.cov if variance is None else variance.covariance(),
        sandwich=variance,
        penalised=penalised,
        matched=matched,
    )
    model = check_separation(model, likelihood)
    warn_if_doubtful(model)
    return model


@contextmanager
def counting_steps(show: bool | None) -> Iterator[OnStep]:
    """A progress bar, as the function that a solver calls with each step's log likelihood."""
    with Progress("Fitting", unit="iterations", show=show) as bar:
        yield lambda loglik: bar.advance(status=f"log likelihood {fixed(loglik)}")


def maximise(
    sample: _design.Sample,
    likelihood: _engine.Likelihood,
    options: Options,
    start: Floats | None,
    on_step: OnStep,
) -> tuple[_engine.Likelihood, _engine.Estimate, Penalised | None]:
    """Solve, with any penalties. The likelihood that comes back has any frailties in its offset."""
    if not options.penalises(sample):
        plain = _engine.maximise(likelihood, init=start, max_iter=options.max_iter, on_step=on_step)
        return likelihood, plain, None
    from coxjax._penalties.fitting import fit

    return fit(
        sample,
        likelihood,
        penalty=options.penalty,
        firth=options.firth,
        init=start,
        max_iter=options.max_iter,
        on_step=on_step,
    )


def check_separation(model: Model, likelihood: _engine.Likelihood) -> Model:
    """The model, knowing which of its robust variances a penalty has made invalid."""
    if model.penalised is None or model.sandwich is None:
        return model
    from coxjax._penalties.separation import with_separation

    return with_separation(model, likelihood)


def _likelihood(sample: _design.Sample, options: Options) -> _engine.Likelihood:
    if options.firth or sample.frailties:
        refuse_stacking(options, "firth=True" if options.firth else "frailty()")
    if not sample.varying:
        return likelihood_for(sample, options.ties, mixed=options.mixed)
    refuse_stacking(options, "tt() terms")
    if options.ties not in _engine.TIES:
        raise ValueError(f"tt() terms need ties='efron' or 'breslow', not {options.ties!r}.")
    if options.penalises(sample):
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
