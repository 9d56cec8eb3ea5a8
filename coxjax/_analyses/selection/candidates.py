"""The terms to choose among, and tests between nested choices, robust if the full fit is."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np

from coxjax import _engine
from coxjax._analyses.selection.holding import redundant_among, reference
from coxjax._design import Design, Recipe
from coxjax._design.matrix import ArrayMatrix
from coxjax._engine.fitting import redundant_columns
from coxjax._fitted.capabilities import Can
from coxjax._fitted.coefficients import place_of
from coxjax._fitted.distributions import Test, chi_squared_test, quadratic_form, usable
from coxjax._fitted.record import Fitted
from coxjax._fitted.variance import score_variance
from coxjax._formulas.coding import describe
from coxjax._formulas.plan import has_columns
from coxjax._formulas.syntax import parse
from coxjax._typing import Bools, Floats, Ints

Chosen: TypeAlias = frozenset[int]  # places among the terms of the full fit

OPTIMISM = (
    "The terms were selected on these same data, so the coefficients tend to be too large, the "
    "p-values too small and the confidence limits too narrow."
)
_ROUNDING = 1e-12  # a variance that adjustment cuts to this share of itself has no digits left


class Candidates:
    """The terms of a full fit."""

    def __init__(self, model: Fitted) -> None:
        _refuse_unfit(model)
        self.model = model
        self.labels = [term.label for term in model.sample.terms]
        self.all: Chosen = frozenset(range(len(self.labels)))
        self.needs = _needs(model.recipe)

    def named(self, option: str, labels: object) -> Chosen:
        """The terms with these labels, and those that they need."""
        labels = [labels] if isinstance(labels, str) else labels
        if not isinstance(labels, Iterable):
            raise ValueError(f"{option} must list the labels of terms, not {labels!r}.")
        places = [self._place(option, label) for label in labels]
        return frozenset(places).union(*(self.needs[place] for place in places))

    def _place(self, option: str, label: object) -> int:
        problem = f"{option} names `{label}`, which is not a term of the fit."
        return place_of(str(label), self.labels, problem)

    def names(self, chosen: Chosen) -> list[str]:
        return [self.labels[place] for place in sorted(chosen)]

    def columns(self, chosen: Chosen) -> Bools:
        sample = self.model.sample
        flags = np.zeros(len(sample.names), bool)
        flags[[j for place in chosen for j in sample.terms[place].columns]] = True
        return flags

    def independent(self, chosen: Chosen) -> Bools:
        """The columns that a fit of these terms would estimate."""
        columns = self.columns(chosen)
        return columns & ~redundant_among(self.model, columns)

    def rank(self, chosen: Chosen) -> int:
        return int(self.independent(chosen).sum())

    def design(self, chosen: Chosen) -> Design:
        """The chosen terms on the full fit's rows, with its levels, knots and scales."""
        model = self.model
        recipe = _restricted(model.recipe, chosen)
        names, terms = describe(recipe.coding)
        kept = self.columns(chosen)
        place = np.cumsum(kept) - 1
        varying = [term for term in model.sample.varying if kept[term.column]]
        sample = replace(
            model.sample,
            x=ArrayMatrix(model.columns(kept)),
            names=names,
            terms=terms,
            varying=tuple(replace(term, column=int(place[term.column])) for term in varying),
            notes=tuple(dict.fromkeys([*model.sample.notes, OPTIMISM])),
        )
        return Design(sample, recipe, model.source)


def _refuse_unfit(model: Fitted) -> None:
    model.require(Can.SELECTION)
    if model.singular:
        raise ValueError(
            "The fit's robust variance is singular, so it cannot test all these terms. Offer "
            "fewer candidates, and none that rests on one cluster alone."
        )


def _needs(recipe: Recipe) -> list[Chosen]:
    """For each term, those that a model must have in order to have it.

    They are the terms that it contains, and any to which one of its factors has given up a level:
    in `a:x + b:x`, the slope for the first level of `b` is among the columns of `a:x`.
    """
    sets = [frozenset(node.text for node, _ in term) for term in recipe.coding.terms]
    present = {frozenset(node.text for node in term) for term in recipe.plan.terms}
    needs: list[Chosen] = []
    for place, (term, own) in enumerate(zip(recipe.coding.terms, sets, strict=True)):
        direct: list[int] = []
        if len(own) > 1:  # terms come in order of size, so only earlier ones can be needed
            direct += [i for i in range(place) if sets[i] < own]
            for rest in {own - {node.text} for node, skipped in term if skipped} - present:
                direct += [i for i in range(place) if rest < sets[i]][:1]
        needs.append(frozenset(direct).union(*(needs[i] for i in direct)))
    return needs


def _restricted(recipe: Recipe, chosen: Chosen) -> Recipe:
    places, plan, arrays = sorted(chosen), recipe.plan, recipe.arrays
    coding = replace(recipe.coding, terms=tuple(recipe.coding.terms[i] for i in places))
    kept = {tuple(node.text for node, _ in term) for term in coding.terms}
    terms = [t for t in plan.terms if not has_columns(t) or tuple(n.text for n in t) in kept]
    plan, formula = replace(plan, terms=tuple(terms)), None
    if arrays is not None:
        arrays = replace(arrays, names=tuple(arrays.names[i] for i in places))
    if recipe.formula is not None:
        right = [":".join(node.term_text for node in term) for term in terms]
        right += [f"offset({node.text})" for node in plan.offsets]
        right += [] if plan.cluster is None else [f"cluster({plan.cluster.text})"]
        formula = f"{parse(recipe.formula).args[0].text} ~ {' + '.join(right) or '1'}"
    return replace(recipe, formula=formula, plan=plan, coding=coding, arrays=arrays)


@dataclass(frozen=True, eq=False)
class Submodel:
    """The maximum over some of the terms, with the other coefficients at 0."""

    candidates: Candidates
    chosen: Chosen
    estimate: _engine.Estimate

    @cached_property
    def _estimated(self) -> Ints:
        return np.flatnonzero(self.candidates.columns(self.chosen) & ~self.estimate.redundant)

    @cached_property
    def _score_variance(self) -> Floats:
        model = self.candidates.model
        if model.sandwich is None:
            return self.estimate.information
        return score_variance(model.sample, model.objective, self.estimate.coef)

    @cached_property
    def _cov(self) -> Floats:
        cov = self.estimate.cov
        return cov if self.candidates.model.sandwich is None else cov @ self._score_variance @ cov

    def score_test(self, added: Chosen) -> Test:
        """Whether further terms are needed, on as many df as they add to the rank.

        With c the estimated columns and a the added ones, the statistic is that of the efficient
        score U_a − I_ac·I_cc⁻¹·U_c, whose variance follows from the variance of U.
        """
        own, estimate = self._estimated, self.estimate
        new = self._beyond(own, added)
        both = np.concatenate([own, new])
        slopes = estimate.information[np.ix_(new, own)] @ estimate.cov[np.ix_(own, own)]
        adjust = np.hstack([-slopes, np.eye(len(new))])
        variance = adjust @ self._score_variance[np.ix_(both, both)] @ adjust.T
        if not (variance.diagonal() > _ROUNDING * self._score_variance.diagonal()[new]).all():
            return chi_squared_test(math.nan, len(new))
        return chi_squared_test(quadratic_form(adjust @ estimate.score[both], variance), len(new))

    def wald_test(self, place: int) -> Test:
        """Whether a term is needed, on as many df as the rank would lose without it."""
        own, candidates = self._estimated, self.candidates
        if not self.estimate.redundant.any():
            tested = np.flatnonzero(candidates.columns(frozenset([place])))
            rows = (tested[:, None] == own).astype(float)
        else:
            # A column that was redundant may stand in for some of the term's. So the predictor
            # is written again in the other terms' columns, then in what this one adds to them.
            rest = np.flatnonzero(candidates.independent(self.chosen - {place}))
            basis = np.concatenate([rest, self._beyond(rest, frozenset([place]))])
            equal = reference(candidates.model)[0]
            scale = np.sqrt(equal.diagonal()[basis])[:, None]
            gram = equal[np.ix_(basis, basis)] / scale / scale.T
            rows = (np.linalg.solve(gram, equal[np.ix_(basis, own)] / scale) / scale)[len(rest) :]
        cov = rows @ self._cov[np.ix_(own, own)] @ rows.T
        statistic = quadratic_form(rows @ self.estimate.coef[own], cov) if usable(cov) else math.nan
        return chi_squared_test(statistic, len(rows))

    def _beyond(self, independent: Ints, terms: Chosen) -> Ints:
        """The columns of some terms that add to the rank of these `independent` ones."""
        information, squares = reference(self.candidates.model)
        new = np.flatnonzero(self.candidates.columns(terms))
        both = np.concatenate([independent, new])
        redundant = redundant_columns(information[np.ix_(both, both)], squares[both])
        return new[~redundant[len(independent) :]]


def log_p(test: Test) -> float:
    """The logarithm of a p-value, which still ranks tests after p has underflowed."""
    if test.p > 1e-300:
        return math.log(test.p)
    a, x = test.df / 2, test.statistic / 2  # the leading terms of the incomplete gamma function
    return a * math.log(x) - x - math.lgamma(a) - math.log(x + 1 - a)
