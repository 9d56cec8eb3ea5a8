"""Likelihood-ratio tables: terms added in turn, terms left out in turn, and nested fits."""

import math
from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from coxjax._building.holding import at_maximum, refit, refuse_unusable
from coxjax._building.nesting import refuse_unless_nested
from coxjax._display import listed
from coxjax._errors import ConvergenceWarning, warn
from coxjax._formulas.coding import Term
from coxjax._inference.capabilities import Can
from coxjax._inference.distributions import chi_squared_test
from coxjax._inference.fitted import Fitted
from coxjax._progress import Progress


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
        refuse_unless_nested(models[small], models[large], names)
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
