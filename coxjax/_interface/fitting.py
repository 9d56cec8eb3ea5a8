"""Running a fit: the steps from a design to a `Fitted` that the entry points share."""

from collections.abc import Iterator, Set
from contextlib import contextmanager

from coxjax import _design, _engine
from coxjax._display import fixed
from coxjax._engine.backends.stacked import Devices
from coxjax._engine.families.exact import Exact
from coxjax._engine.newton import OnStep
from coxjax._errors import warn
from coxjax._inference.capabilities import Feature, family_features
from coxjax._inference.fitted import Fitted
from coxjax._inference.options import (
    Options,
    refuse_beside_exact,
    refuse_mixed,
    starting_values,
    uses_sandwich,
)
from coxjax._inference.penalised import Penalised
from coxjax._inference.sandwich import sandwich
from coxjax._interface.convergence import warn_if_doubtful
from coxjax._progress import Progress
from coxjax._typing import Floats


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
    start = starting_values(init, sample.names)
    with counting_steps(options.progress) as on_step:
        if options.firth or sample.frailties or sample.varying:
            refuse_mixed(
                options,
                "firth=True"
                if options.firth
                else "frailty()"
                if sample.frailties
                else "tt() terms",
            )
        objective = _engine.objective_for(
            sample, family or options.ties, by_position=options.firth, mixed=options.mixed
        )
        if isinstance(objective.family, Exact):
            refuse_beside_exact(options, sample, robust)
        objective, estimate, penalised = maximise(objective, options, start, on_step)
        _leave_mixed_precision(objective)
        variance = sandwich(sample, objective, estimate) if robust else None
    model = Fitted(
        sample=sample,
        recipe=design.recipe,
        source=design.source.kept(),
        options=options,
        objective=objective,
        estimate=estimate,
        cov=estimate.cov if variance is None else variance.covariance(),
        sandwich=variance,
        penalised=penalised,
        declared=family_features(objective.family) | declared,
    )
    model = check_separation(model, objective)
    warn_if_doubtful(model)
    return model


@contextmanager
def counting_steps(show: bool | None) -> Iterator[OnStep]:
    """A progress bar, as the function that a solver calls with each step's log likelihood."""
    with Progress("Fitting", unit="iterations", show=show) as bar:
        yield lambda loglik: bar.advance(status=f"log likelihood {fixed(loglik)}")


def maximise(
    objective: _engine.Objective, options: Options, start: Floats | None, on_step: OnStep
) -> tuple[_engine.Objective, _engine.Estimate, Penalised | None]:
    """Solve, with any penalties. The objective that comes back has any frailties in its offset."""
    if not options.penalises(objective.sample):  # which need not be loaded
        plain = _engine.maximise(objective, init=start, max_iter=options.max_iter, on_step=on_step)
        return objective, plain, None
    from coxjax._penalties.fitting import fit

    return fit(
        objective,
        penalty=options.penalty,
        firth=options.firth,
        init=start,
        max_iter=options.max_iter,
        on_step=on_step,
    )


def check_separation(model: Fitted, objective: _engine.Objective) -> Fitted:
    """The model, knowing which of its robust variances a penalty has made invalid."""
    if model.penalised is None or model.sandwich is None:
        return model
    from coxjax._penalties.fitting import with_separation

    return with_separation(model, objective)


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
