"""What to tell the user about a fit without a finite maximum or a usable variance."""

from collections.abc import Sequence

from coxjax._display import counted, listed
from coxjax._errors import ConvergenceWarning, warn
from coxjax._inference.capabilities import Can, Feature
from coxjax._inference.fitted import Fitted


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
    if Feature.MULTI_STATE in model.features:
        cure = "shared= or only= on the sparse transition"
    elif model.penalised is not None:
        cure = "a ridge() or a stronger penalty"
    else:
        cure = "firth=True" if model.can(Can.ROWS) else "a ridge()"
    ratios = "likelihood-ratio tests"
    if model.penalised is None and model.sandwich is None and model.can(Can.ROWS):
        ratios += " and profile limits"
    return f"{cure} for finite estimates, use {ratios}"


def diagnosis(model: Fitted) -> str | None:
    """The cause and remedy of a doubtful fit. None if it converged or was not asked to iterate."""
    estimate = model.estimate
    if model.max_iter == 0:
        return None
    penalised = model.penalised
    if infinite := model.names(estimate.infinite):
        return infinite_message(infinite, _remedies(model))
    if estimate.converged:
        return None
    steps = counted(estimate.iterations, "iteration")
    if penalised is not None and penalised.penalty is not None:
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


def variance_diagnosis(model: Fitted) -> str | None:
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


def separation_diagnosis(model: Fitted) -> str | None:
    """A group without events has next to no score, so the sandwich takes it for well measured."""
    penalised = model.penalised
    if penalised is None or penalised.separated is None or not penalised.separated.any():
        return None
    keeper = "Firth's correction" if penalised.firth else "the penalty"
    return (
        f"The robust variance is not valid for {listed(model.names(penalised.separated))}, which "
        f"only {keeper} keeps finite, as when a group has no events. Standard errors and Wald "
        "p-values may be far too small, and limits too narrow. Compare them with those of "
        "robust=False, or merge sparse levels."
    )


def doubts(model: Fitted) -> list[str]:
    """Every diagnosis, and every theta that could not be chosen as asked."""
    failures = () if model.penalised is None else model.penalised.failures
    variances = variance_diagnosis(model), separation_diagnosis(model)
    return list(filter(None, [diagnosis(model), *failures, *variances]))


def warn_if_doubtful(model: Fitted) -> None:
    """Warn of each doubt."""
    for message in doubts(model):
        warn(message, ConvergenceWarning)
