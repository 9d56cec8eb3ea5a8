"""Wald tests of whole terms, and of the straight and curved parts of a spline."""

import math
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd

from coxjax._design import Recipe
from coxjax._fitted.distributions import chi_squared_test, quadratic_form
from coxjax._fitted.record import Fitted, term_df
from coxjax._formulas.bases import MAX_DEGREE
from coxjax._formulas.coding import Term
from coxjax._formulas.evaluate import Scope
from coxjax._formulas.penalised import Quadratic
from coxjax._formulas.plan import shrunk_arguments
from coxjax._formulas.syntax import Node
from coxjax._tables.frames import as_table
from coxjax._typing import Floats, Ints

_LEAST_DF = 0.5  # with fewer, the chi-squared tail would call any statistic significant
_SMOOTH = ("I", "log", "log2", "log10", "log1p", "sqrt", "exp", "scale")


class SplinePart(NamedTuple):
    """The linear or the non-linear part of a spline. Only the first has a coefficient."""

    coef: float
    se: float
    se2: float
    statistic: float
    df: float
    p: float


def effective_p(statistic: float, df: float) -> float:
    """The p-value on effective degrees of freedom."""
    return chi_squared_test(statistic, max(df, _LEAST_DF)).p


def wald_statistic(model: Fitted, own: Ints, values: Floats) -> float:
    """The statistic of some estimated coefficients, which have these values.

    A penalty leaves the sandwich almost no variance in the directions that it holds still. So
    there the statistic uses H⁻¹, and is scaled to have the effective df as its mean under the
    sandwich, as in Rao and Scott's correction.
    """
    block, sandwich = np.ix_(own, own), model.sandwich
    if sandwich is None:
        return quadratic_form(values, model.cov[block])
    if not model.shrunk[own].any():
        covered = not model.singular or sandwich.covers(np.eye(len(model.cov))[own])
        return quadratic_form(values, model.cov[block]) if covered else math.nan
    cov = model.estimate.cov[block]
    mean, df = term_df(cov, model.cov[block]), term_df(cov, model.penalties.cov2[block])
    return quadratic_form(values, cov) * df / mean if mean > 0 and not model.singular else math.nan


def table(model: Fitted) -> pd.DataFrame:
    """Each term's `df`, `theta`, `statistic` and `p`, in formula order."""
    sample, estimate = model.sample, model.estimate
    terms: list[Term | None] = list(sample.terms)
    for frailty in reversed(sample.frailties):
        terms.insert(frailty.place, None)
    rows = []
    for fit, term in zip(model.terms, terms, strict=True):
        statistic, df = fit.statistic, fit.df
        if term is not None:
            own = _estimated(model, term)
            usable = len(own) and not estimate.infinite[own].any()
            statistic = wald_statistic(model, own, estimate.coef[own]) if usable else math.nan
            # A free term's statistic is not shrunk, so it keeps the test that `summary` gives it.
            df = df if model.shrunk[own].any() else len(own)
        rows.append((fit.df, fit.theta, statistic, effective_p(statistic, df)))
    labels = pd.Index([fit.label for fit in model.terms], dtype=str)
    return pd.DataFrame(rows, labels, ["df", "theta", "statistic", "p"], dtype=np.float64)


def curved(model: Fitted) -> dict[str, list[int]]:
    """The coefficients that describe a curve only together, by the curve's label.

    A curve is a term with a spline or polynomial basis, or several numeric terms in one column,
    such as age + I(age^2). No one of its coefficients is the effect of anything.
    """
    coding = model.recipe.coding
    groups: list[list[str]] = []
    alike: dict[frozenset[str], list[str]] = {}
    for label, term in zip(coding.labels(), coding.terms, strict=True):
        nodes = [node for node, _ in term]
        bases = (x for x in nodes if x.text in coding.suffixes)
        if any(x.value != "cbind" and not shrunk_arguments(x) for x in bases):
            groups.append([label])
        else:
            alike.setdefault(frozenset(map(_input, nodes)), []).append(label)
    plain = [labels for labels in alike.values() if len(labels) > 1]
    curves: dict[str, list[int]] = {}
    for labels in groups + plain:
        found: dict[str, list[Term]] = {}
        for own, label in product(model.sample.terms, labels):
            if f"{own.label} (".startswith(f"{label} ("):  # or with a transition in brackets
                found.setdefault(own.label.removeprefix(label), []).append(own)
        for suffix, terms in found.items():
            if len(labels) == 1 or sum(len(_estimated(model, own)) > 0 for own in terms) > 1:
                curves[" + ".join(labels) + suffix] = [j for own in terms for j in own.columns]
    return curves


def _input(node: Node) -> str:
    """The one column of which a variable is a smooth function, or else the variable itself."""

    def smooth(part: Node) -> bool:
        arithmetic = part.kind == "chain" and {*part.tags} <= {"+", "-", "*", "/", "^", "**"}
        known = part.kind in ("name", "number", "prefix") or any(map(part.calls, _SMOOTH))
        return (arithmetic or known) and all(map(smooth, part.args))

    columns = {*node.columns()}
    return columns.pop() if len(columns) == 1 and smooth(node) else node.text


def joint_p(model: Fitted, columns: list[int]) -> float:
    """The Wald test that these coefficients, of one or more whole terms, are all 0."""
    estimate, own = model.estimate, np.array(columns)
    if model.shrunk[own].any():
        label = next(term.label for term in model.sample.terms if columns[0] in term.columns)
        return float(table(model)["p"][label])
    own = own[~estimate.redundant[own]]
    if not len(own) or estimate.infinite[own].any():
        return math.nan
    return effective_p(wald_statistic(model, own, estimate.coef[own]), len(own))


def spline_parts(model: Fitted, spline: Quadratic) -> tuple[SplinePart, SplinePart] | None:
    """The two parts, or None if other terms leave the spline incomplete or it has no maximum.

    The slope is that of the generalised least-squares line through the coefficients, against the
    centres of their basis functions. The non-linear part is the rest of the term's statistic.
    """
    estimate, term = model.estimate, model.sample.terms[spline.term]
    own = _estimated(model, term)
    if len(own) < len(term.columns) or estimate.infinite[own].any():
        return None
    assert spline.centres is not None
    block, coef = np.ix_(own, own), estimate.coef[own]
    cov, cov2, reported = estimate.cov[block], model.penalties.cov2[block], model.cov[block]
    line = np.column_stack([np.ones(len(own)), spline.centres - spline.centres[0]])
    span = line[-1, 1]
    try:
        weighted = np.linalg.solve(cov, line / [1, span])
        slope = np.linalg.solve(weighted.T @ (line / [1, span]), weighted.T)[1] / span
    except np.linalg.LinAlgError:  # a loaded model may hold any numbers
        return None
    value = np.float64(slope @ coef)  # whose square overflows without raising
    variance, variance2, robust = (slope @ each @ slope for each in (cov, cov2, reported))
    df = term_df(cov, cov2)
    rest = max(quadratic_form(coef, cov) - value**2 / variance, 0.0)
    if model.sandwich is not None:
        mean = term_df(cov, reported) - robust / variance
        scale = max(df - variance2 / variance, 0) / max(mean, 1e-12)
        rest *= math.nan if model.singular else scale
    linear, df = value**2 / robust, max(df - 1, 0.0)
    return (
        SplinePart(value, np.sqrt(robust), np.sqrt(variance2), linear, 1, effective_p(linear, 1)),
        SplinePart(math.nan, math.nan, math.nan, rest, df, effective_p(rest, df)),
    )


def spline_table(model: Fitted) -> pd.DataFrame:
    """The parts of every spline, indexed by term and part."""
    splines = [each for each in model.sample.quadratics if each.kind == "pspline"]
    labels = [model.sample.terms[spline.term].label for spline in splines]
    unknown = [SplinePart(*[math.nan] * len(SplinePart._fields))] * 2
    rows = [part for spline in splines for part in spline_parts(model, spline) or unknown]
    index = pd.MultiIndex.from_product([labels, ["linear", "nonlinear"]], names=["term", "part"])
    return pd.DataFrame(rows, index, list(SplinePart._fields), dtype=np.float64)


def _estimated(model: Fitted, term: Term) -> Ints:
    own = np.arange(term.columns.start, term.columns.stop)
    return own[~model.estimate.redundant[own]]


def spline_knots(recipe: Recipe) -> dict[str, Floats]:
    """The knots of each spline. Those of a P-spline are the even steps between its boundaries."""
    found: dict[str, Floats] = {}
    for node in recipe.plan.covariates:
        if node.kind != "call" or node.value in recipe.functions:
            continue
        if node.value in ("ns", "bs", "rcs"):
            found[node.text] = np.array(recipe.learnt[node.text], dtype=np.float64)
        elif node.value in ("pspline", "lsp"):  # which keep theirs in the formula
            empty = as_table({name: np.empty(0) for name in recipe.kinds})
            call = Scope(empty, None, recipe.functions, recipe.learnt, recipe.kinds).call(node)
            if node.calls("lsp"):
                found[node.text] = np.sort(call.numbers("parms"))
            else:
                steps = recipe.coding.width(node, 0) - call.whole("degree", 3, 1, MAX_DEGREE) + 1
                low, high = recipe.learnt[node.text]
                found[node.text] = np.linspace(low, high, steps + 1)
    return found
