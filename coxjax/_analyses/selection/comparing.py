"""Likelihood-ratio tables: terms added in turn, terms left out in turn, and nested fits."""

import math
from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from coxjax._analyses.selection.holding import at_maximum, refit, refuse_unusable
from coxjax._design.sample import Sample
from coxjax._display import counted, listed
from coxjax._engine.fitting import redundant_columns
from coxjax._errors import ConvergenceWarning, DataError, warn
from coxjax._fitted.capabilities import Can
from coxjax._fitted.distributions import chi_squared_test
from coxjax._fitted.record import Fitted
from coxjax._formulas.coding import Term
from coxjax._progress import Progress
from coxjax._typing import Bools, Floats, Ints

_CHUNK = 2**20  # values read at a time
_SLACK = 100.0  # rounding allowed, as a multiple of that which makes a column redundant


class _Maximum(NamedTuple):
    loglik: float  # NaN if it was not found
    df: int


def sequential(model: Fitted) -> pd.DataFrame:
    """Each term against the model of the terms before it."""
    refuse_unusable(model, Can.LIKELIHOOD_RATIOS, "Likelihood-ratio tests")
    terms = model.sample.terms
    subsets = [(f"before {term.label}", terms[:k]) for k, term in enumerate(terms)]
    maxima = [*_maxima(model, subsets), _own(model)]
    table = _tests([term.label for term in terms], pairwise(maxima))
    return table.assign(loglik=np.array([maximum.loglik for maximum in maxima[1:]], float))


def drop_one(model: Fitted) -> pd.DataFrame:
    """The whole model against that without each term which no interaction contains."""
    refuse_unusable(model, Can.LIKELIHOOD_RATIOS, "Likelihood-ratio tests")
    terms = model.sample.terms
    outer = [term for term in terms if not any(term.variables < t.variables for t in terms)]
    if needed := [term.label for term in outer if _codes_another(model, term)]:
        warn(
            f"drop1 leaves out {listed(needed)}: without it another interaction would need other "
            "columns, because a term that the two share is not in the formula. Add that term, or "
            "fit the smaller model and use anova(small, large).",
            UserWarning,
        )
    tested = [term for term in outer if term.label not in needed]
    subsets = [(f"without {term.label}", [t for t in terms if t is not term]) for term in tested]
    maxima = _maxima(model, subsets)
    table = _tests([term.label for term in tested], ((less, _own(model)) for less in maxima))
    return table.assign(aic=np.array([2 * (less.df - less.loglik) for less in maxima], float))


def nested(models: Sequence[Fitted]) -> pd.DataFrame:
    """Each fit against the one before it, whichever of the two is the larger."""
    for model in models:
        refuse_unusable(model, Can.LIKELIHOOD_RATIOS, "Likelihood-ratio tests")
    labels, pairs = [], []
    for neighbours in pairwise(range(len(models))):
        small, large = sorted(neighbours, key=lambda k: models[k].df)
        names = f"fit {small + 1}", f"fit {large + 1}"
        _refuse_unless_nested(models[small], models[large], names)
        labels.append(" vs ".join(names))
        pairs.append((_own(models[small]), _own(models[large])))
    return _tests(labels, pairs).assign(loglik=[large.loglik for _, large in pairs])


def _codes_another(model: Fitted, term: Term) -> bool:
    """Whether a factor in another term skips its first level only because `term` is there.

    In `x:f + x:g`, the columns of `x:f` also stand for `x`, so they cannot simply be held at 0.
    """
    if len(term.variables) < 2:
        return False
    recipe = model.recipe
    order = [frozenset(node.label for node in nodes) for nodes in recipe.plan.terms]
    for coded in recipe.coding.terms:
        own = frozenset(node.label for node, _ in coded)
        for rest in (own - {node.label} for node, skipped in coded if skipped):
            holders = [earlier for earlier in order[: order.index(own)] if rest <= earlier]
            if rest and holders == [term.variables]:
                return True
    return False


def _own(model: Fitted) -> _Maximum:
    return _Maximum(float(model.estimate.loglik), model.df)


def _maxima(model: Fitted, subsets: Sequence[tuple[str, Sequence[Term]]]) -> list[_Maximum]:
    """The maximum over each named set of terms, with a warning of those that were not found."""
    maxima = []
    with Progress("Refitting", unit="models", total=len(subsets)) as progress:
        for _, terms in subsets:
            free = np.zeros(len(model.sample.names), bool)
            free[[j for term in terms for j in term.columns]] = True
            estimate = refit(model, free)
            loglik = float(estimate.loglik) if at_maximum(estimate) else math.nan
            maxima.append(_Maximum(loglik, int(np.count_nonzero(free & ~estimate.redundant))))
            progress.advance()
    if failed := [name for (name, _), m in zip(subsets, maxima, strict=True) if np.isnan(m.loglik)]:
        warn(
            f"The refit did not converge for the model {listed(failed)}, so the tests that need "
            "it are NaN. Look for nearly collinear columns and extreme values.",
            ConvergenceWarning,
        )
    return maxima


def _tests(labels: Sequence[str], pairs: Iterable[tuple[_Maximum, _Maximum]]) -> pd.DataFrame:
    rows = []
    for small, large in pairs:
        df = large.df - small.df
        test = chi_squared_test(2 * (large.loglik - small.loglik) if df else 0.0, df)
        rows.append((test.statistic, df, test.p))
    index = pd.Index(labels, dtype=str)
    return pd.DataFrame(rows, index, ["statistic", "df", "p"], dtype=float).astype({"df": int})


def _refuse_unless_nested(small: Fitted, large: Fitted, names: tuple[str, str]) -> None:
    """Raise a DataError unless the ratio of the two likelihoods is a test."""
    both = " and ".join(sorted(names)).capitalize()
    if small.ties != large.ties:
        raise DataError(
            f"{both} use different rules for ties, so their likelihoods cannot be compared: "
            f"{names[0]} has {small.ties!r} and {names[1]} {large.ties!r}. Refit with one rule."
        )
    rows = _matching_rows(small.sample, large.sample, both, names)
    if _reproduces(small, large):
        return
    if extra := _beyond(small, large, rows):
        raise DataError(
            f"{both} are not nested: {names[1]} cannot reproduce {listed(extra)} of {names[0]}. "
            "Add that to the larger model, or compare the fits by their `aic`."
        )


def _matching_rows(small: Sample, large: Sample, both: str, names: tuple[str, str]) -> Ints:
    """Where each row of `small` stands in `large`: by its label, or failing that by position."""
    n, m = len(small.stop), len(large.stop)
    if n != m:
        raise DataError(
            f"{both} use different rows: {names[0]} has {counted(n, 'row')} and {names[1]} has "
            f"{m:,}. If missing values are the cause, drop the rows that lack any variable of "
            "either model and fit both again, or use anova(fit) or drop1(fit) on the larger."
        )
    orders = [np.arange(n)]
    if not small.index.equals(large.index) and small.index.is_unique and large.index.is_unique:
        by_label = large.index.get_indexer(small.index)
        orders = [by_label, *orders] if (by_label >= 0).all() else orders
    differences = [_difference(small, large, rows) for rows in orders]
    if None not in differences:
        raise DataError(
            f"{both} differ in their {differences[0]}, so their likelihoods cannot be compared. "
            "Fit both to the same rows in the same order, changing only the covariates."
        )
    return orders[differences.index(None)]


def _difference(small: Sample, large: Sample, rows: Ints) -> str | None:
    """The first thing other than covariates in which the matched rows differ."""
    n = len(rows)
    for what, field, default in (
        ("rows or times", "stop", 0.0),
        ("rows or events", "event", 0.0),
        ("start times", "start", -np.inf),
        ("weights", "weights", 1.0),
        ("frequencies", "frequencies", 1.0),
    ):
        a, b = (_or(getattr(sample, field), default, n) for sample in (small, large))
        if not np.array_equal(a, b[rows]):
            return what
    first, second = _strata(small), _strata(large)[rows]
    partner = np.zeros(first.max() + 1, second.dtype)
    partner[first] = second
    same = first.max() == second.max() and np.array_equal(partner[first], second)
    return None if same else "strata"


def _or(values: Floats | None, default: float, n: int) -> Floats:
    return np.full(n, default) if values is None else values


def _strata(sample: Sample) -> Ints:
    return np.zeros(len(sample.stop), int) if sample.strata is None else sample.strata.codes


def _reproduces(small: Fitted, large: Fitted) -> bool:
    """Whether `large` has the same likelihood at the coefficients of `small`, matched by name."""
    place = {name: j for j, name in enumerate(large.sample.names)}
    if not place.keys() >= set(small.sample.names):
        return False
    coef = np.zeros(len(place))
    coef[[place[name] for name in small.sample.names]] = small.estimate.coef
    return _same(small.estimate.loglik, large.objective.at(coef).loglik, small)


def _fixed(model: Fitted) -> Bools:
    """The columns that hold one value for each row, as those of a tt() term do not."""
    fixed = np.ones(len(model.sample.names), bool)
    fixed[[term.column for term in model.sample.varying]] = False
    return fixed


def _shares_column(small: Fitted, large: Fitted, name: str) -> bool:
    """Whether both have this column, and it alone gives them the same likelihood."""
    if name not in large.sample.names:
        return False
    value = 1 / small.objective.reach[small.sample.names.index(name)]
    first, second = (
        model.objective.at(value * (model.labels() == name), use_offset=False).loglik
        for model in (small, large)
    )
    return _same(first, second, small)


def _same(first: float, second: float, model: Fitted) -> bool:
    return bool(abs(first - second) <= 1e-12 * (abs(first) + model.objective.events))


def _beyond(small: Fitted, large: Fitted, rows: Ints) -> list[str]:
    """What `small` has that is not, within strata, a combination of the columns of `large`."""
    used, fixed = ~small.estimate.redundant, _fixed(small)
    varying = [
        name for name in small.names(used & ~fixed) if not _shares_column(small, large, name)
    ]
    inner, outer = np.flatnonzero(used & fixed), np.flatnonzero(_fixed(large))
    n, strata = len(rows), _strata(small.sample)
    offsets = _or(small.sample.offset, 0.0, n), _or(large.sample.offset, 0.0, n)[rows]
    offset = offsets[0] - offsets[1]
    offset -= np.median(offset)
    if np.abs(offset).max() <= 1e-12 * max(np.abs(values).max() for values in offsets):
        offset[:] = 0

    own, other = small.objective.matrix, large.objective.matrix
    width = len(outer) + len(inner) + 1
    products, sums = np.zeros((width, width)), np.zeros((strata.max() + 1, width))
    step = max(_CHUNK // width, 1)
    for part in (slice(lo, lo + step) for lo in range(0, n, step)):
        x = np.column_stack(
            [
                other.x[other.position[rows[part]]][:, outer],
                own.x[own.position[part]][:, inner],
                offset[part],
            ]
        )
        products += x.T @ x
        np.add.at(sums, strata[part], x)
    within = products - sums.T @ (sums / np.bincount(strata)[:, None])
    spanned = redundant_columns(within, _SLACK * products.diagonal())[len(outer) :]
    labels = [*small.names(used & fixed), "the offset"]
    return varying + [labels[j] for j in np.flatnonzero(~spanned)]
