"""Choosing among the terms of a fit."""

import math
from collections.abc import Iterable

from coxjax._building import subsets
from coxjax._building.selection import Rule, Search
from coxjax._building.selection_terms import Candidates
from coxjax._engine.devices import beside_result
from coxjax._errors import ConvergenceWarning, warn
from coxjax._interface.fit import CoxFit
from coxjax._interface.selection_results import Selection, Subsets, selection_of
from coxjax._options import as_count, as_switch, check_choice, real_or_nan
from coxjax._progress import Progress


@beside_result
def stepwise(
    fit: CoxFit,
    *,
    direction: str = "both",
    by: str = "p",
    enter: float | None = None,
    stay: float | None = None,
    force: str | Iterable[str] = (),
    start: str | Iterable[str] | None = None,
    progress: bool | None = None,
) -> Selection:
    """Select terms one at a time. P-values and limits after selection are optimistic.

    Every model uses the rows of `fit`. A term's columns move together, and an interaction is
    never in a model without the terms that it contains. Strata and offsets always stay.

    Args:
        fit: The unpenalised fit of all the candidate terms.
        direction: `"forward"`, `"backward"` or `"both"`.
        by: `"p"` enters terms by score tests and removes them by Wald tests, which are robust if
            the fit is. `"aic"` and `"bic"` make the move that lowers the criterion most.
        enter: A term may enter if its p-value is at most this; 0.05 by default.
        stay: A term may leave if its p-value is above this; by default `enter`.
        force: Terms that are in every model, by their labels in `fit.terms`.
        start: The other terms of the first model; by default all going backward, else none.
        progress: Whether to draw a progress bar; by default, for a long search in a terminal or
            notebook.

    Returns:
        A result with `steps`, `terms`, `formula`, `fit`, `left_out` and `residual_test`.

    Warns:
        ConvergenceWarning: A model on the way had no finite maximum, or could not test a term.

    Example:
        >>> import coxjax as cj
        >>> full = cj.coxph("Surv(time, status) ~ age + sex + ph.ecog", cj.datasets.load("lung"))
        >>> cj.stepwise(full).formula
        'Surv(time, status) ~ sex + ph.ecog'
    """
    candidates = _candidates("stepwise", fit)
    rule = _rule(candidates, direction, by, enter, stay)
    forced = candidates.named("force", force)
    if start is None:
        first = candidates.all if direction == "backward" else forced
    else:
        first = forced | candidates.named("start", start)
    with Progress("Selecting", unit="models", show=as_switch("progress", progress)) as bar:
        search = Search(candidates, rule, forced, first, bar.advance)
    for doubt in search.doubts:
        warn(doubt, ConvergenceWarning)
    return selection_of(search, by, first)


@beside_result
def best_subsets(
    fit: CoxFit,
    *,
    best: int = 3,
    max_size: int | None = None,
    force: str | Iterable[str] = (),
    progress: bool | None = None,
) -> Subsets:
    """Rank the subsets of a fit's terms by their global score statistic, robust if the fit is.

    Every subset that keeps the hierarchy of interactions is tried, on the rows of `fit`. More
    than 2,097,152 subsets, which is all those of 21 terms, are refused.

    Args:
        fit: The unpenalised fit of all the candidate terms.
        best: How many subsets of each size to report.
        max_size: The most terms in a subset, not counting those forced; by default, all.
        force: Terms that are in every subset, by their labels in `fit.terms`.
        progress: Whether to draw a progress bar; by default, for a long search in a terminal or
            notebook.

    Returns:
        A result with a `table` of the subsets, and `refit(row)` to fit one of them.
    """
    candidates = _candidates("best_subsets", fit)
    if not as_count("best", best):
        raise ValueError("best must be at least 1.")
    forced = candidates.named("force", force)
    size = len(candidates.all - forced)
    size = size if max_size is None else min(size, as_count("max_size", max_size))
    total = subsets.count_subsets(candidates, forced, size) - (not forced)
    show = as_switch("progress", progress)
    with Progress("Scoring", unit="subsets", total=total, show=show) as bar:
        found = subsets.best_subsets(candidates, forced, best, size, bar.advance)
    return Subsets(candidates, forced, tuple(found))


def _candidates(function: str, fit: object) -> Candidates:
    if not isinstance(fit, CoxFit):
        raise ValueError(
            f"{function} takes the coxph fit of all the candidate terms, not {type(fit).__name__}."
        )
    return Candidates(fit._model)


def _rule(candidates: Candidates, direction: str, by: str, enter: object, stay: object) -> Rule:
    check_choice("direction", direction, ("forward", "backward", "both"))
    check_choice("by", by, ("p", "aic", "bic"))
    model = candidates.model
    if by != "p" and model.sandwich is not None:
        raise ValueError(
            f"by={by!r} compares likelihoods, which take the rows as independent and weights as "
            "counts, but the fit has a robust variance. Use by='p', whose tests are robust."
        )
    for option, value, idle in (("enter", enter, "backward"), ("stay", stay, "forward")):
        if value is not None and (by != "p" or direction == idle):
            cause = f"direction={direction!r}" if by == "p" else f"by={by!r}"
            raise ValueError(f"{option} has no effect with {cause}. Leave it out.")
    entry = _level("enter", enter, 0.05)
    price = {"p": None, "aic": 2.0, "bic": math.log(model.n_events)}[by]
    return Rule(direction, entry, _level("stay", stay, entry), price)


def _level(option: str, value: object, default: float) -> float:
    if value is None:
        return default
    if not 0 < (number := real_or_nan(value)) <= 1:
        raise ValueError(f"{option} must be above 0 and at most 1, such as 0.05, not {value!r}.")
    return number
