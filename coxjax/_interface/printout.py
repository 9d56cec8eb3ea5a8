"""What a Cox fit shows when it is printed."""

import math
from collections.abc import Container, Mapping, Sequence

import numpy as np
import pandas as pd

from coxjax._analyses.accuracy.concordance import headline_concordance
from coxjax._design import Groups
from coxjax._display import Cells, Printout, counted, fixed, listed, number, p_value, size_line
from coxjax._engine.fitting import Estimate
from coxjax._fitted import terms
from coxjax._fitted.capabilities import Can
from coxjax._fitted.coefficients import aic, bic, sampling_errors, summary
from coxjax._fitted.passes import Absent
from coxjax._fitted.record import Fitted, effects_of
from coxjax._fitted.terms import curved
from coxjax._fitted.wald import global_tests
from coxjax._interface.fitting import doubts
from coxjax._typing import Floats

_TEST_NAMES = {
    "wald": "Wald",
    "robust_score": "Robust score",
}
_CHOICES = {"fixed": "given", "df": "df", "aic": "AIC", "caic": "corrected AIC"}


def printout(model: Fitted, intervals: Sequence[str] = ()) -> Printout:
    """The data used, any doubts, the coefficients and the tests of the whole model.

    Grouped times have lines on their `intervals` in place of the tie rule.
    """
    blocks: list[Cells | list[str]] = [_description(model, intervals), _doubts(model)]
    if (table := _coefficients(model)).rows:
        blocks += [table, _curve_lines(model)]
    elif not model.sample.names:
        blocks.append(["No covariates."])
    blocks.append(_redundant_lines(model.names(model.estimate.redundant)))
    if _shrinks(model):
        blocks += [*_splines(model), _term_table(model), _frailty_lines(model)]
    blocks.append(_likelihood(model) + _concordance(model))
    if model.df or model.sample.frailties:
        blocks.append(_tests(model))
        if model.sandwich is not None:
            robust = "Wald" if _shrinks(model) else "Wald and robust score"
            blocks.append([f"Only the {robust} tests use the robust variance."])
    return Printout(model.words.title, blocks)


def _shrinks(model: Fitted) -> bool:
    return not model.can(Can.GLOBAL_SCORE)


def _description(model: Fitted, intervals: Sequence[str]) -> list[str]:
    sample, formula = model.sample, model.recipe.formula
    lines = [] if formula is None else [" ".join(formula.split())]
    noun, more = model.words.events, ""
    if sample.frequencies is not None:
        more = f" (from the frequencies of {counted(model.rows, 'row')})"
    lines.append(size_line(model.n, model.n_events, sample.n_dropped, more=more, noun=noun))
    if (strata := sample.strata) is not None:
        idle = model.idle_sets
        more = f"; {idle:,} without both a case and a control" if idle else ""
        lines.append(f"{model.words.strata}: {len(strata.labels):,} ({strata.name}){more}")
    lines += intervals or [f"Ties: {model.ties.capitalize()}"]
    return [*lines, *penalty_lines(model), *_variance(model), *sample.notes]


def penalty_lines(model: Fitted) -> list[str]:
    """The penalties that the formula does not show."""
    own = [] if model.options.penalty is None else ["Penalty: the function given as penalty="]
    return [*model.words.penalty_lines, *own]


def _variance(model: Fitted) -> list[str]:
    robust = model.sandwich is not None
    lines = []
    if model.sample.weights is not None:
        model_based = "" if robust else "; the standard errors are model-based"
        lines.append(f"Rows are weighted{model_based}.")
    return lines + cluster_lines(model.sample.cluster, robust)


def cluster_lines(cluster: Groups | None, robust: bool) -> list[str]:
    """What the standard errors take to be independent, unless that goes without saying."""
    if cluster is None:
        return ["Robust variance: each row is its own cluster"] if robust else []
    if robust:
        return [f"Robust variance: {counted(len(cluster.labels), 'cluster')} ({cluster.name})"]
    return [f"The standard errors ignore the clusters ({cluster.name})."]


def _doubts(model: Fitted) -> list[str]:
    lines = [f"Warning: {text}" for text in doubts(model)]
    if model.max_iter == 0 and model.df:
        lines.append("Not fitted (max_iter=0): everything is evaluated at the starting values.")
    return lines


def _coefficients(model: Fitted) -> Cells:
    table, estimate = summary(model, 0.95), model.estimate
    errors = {"se(coef)": table["se"].to_numpy()}
    if model.sandwich is not None:
        errors = {"model se": np.sqrt(estimate.cov.diagonal()), "robust se": errors["se(coef)"]}
    elif _shrinks(model):
        errors["se2"] = sampling_errors(model)
    hidden = _spline_columns(model)
    return _coefficient_table(table, estimate, model.words.ratio, errors, hidden)


def _curve_lines(model: Fitted) -> list[str]:
    if isinstance(model.recipe, Absent):
        return []
    hidden = _spline_columns(model)
    if not (labels := [x for x, columns in curved(model).items() if columns[0] not in hidden]):
        return []
    return [
        "Coefficients that describe a curve together, and whose ratios are not effects on their "
        f"own: {listed(labels, 5)}."
    ]


def _coefficient_table(
    summary: pd.DataFrame,
    estimate: Estimate,
    ratio_name: str,
    errors: Mapping[str, Floats],
    hidden: Container[int] = (),
) -> Cells:
    """The rows of a summary at 95%, with these columns of standard errors."""
    header = ["", "coef", ratio_name, "lower 95%", "upper 95%", *errors, "z", "p"]
    rows = []
    for j, (coef, ratio, _, z, p, lower, upper) in enumerate(summary.to_numpy()):
        if j in hidden:
            continue
        if estimate.redundant[j]:
            cells = [number(coef), "redundant"]
        elif estimate.infinite[j]:  # its Wald statistics say only where the search stopped
            cells = [number(coef), "-> inf" if coef > 0 else "-> 0"]
        else:
            values = coef, ratio, lower, upper, *(se[j] for se in errors.values())
            cells = [*map(number, values), fixed(z), p_value(p)]
        rows.append([summary.index[j], *cells, *[""] * (len(header) - 1 - len(cells))])
    return Cells(header, rows)


def _redundant_lines(names: Sequence[str]) -> list[str]:
    """Why these coefficients have no estimate."""
    if not names:
        return []
    return [
        f"Not estimated: {listed(names)}. A redundant column is constant within every risk set, "
        "or a combination of earlier columns."
    ]


def _likelihood(model: Fitted) -> list[str]:
    estimate = model.estimate
    line = f"{model.words.loglik}: {fixed(estimate.loglik)}"
    if not (model.df or model.sample.frailties):
        return [line]
    start = "init" if estimate.init.any() else "zero"
    basis = f" (on {fixed(model.effective_df)} effective df)" if _shrinks(model) else ""
    lines = [
        f"{line} ({fixed(estimate.loglik_init)} at {start})",
        f"AIC: {fixed(aic(model))}, BIC: {fixed(bic(model))}{basis}",
    ]
    if estimate.converged:
        lines.append(f"Converged in {counted(estimate.iterations, 'iteration')}.")
    return lines


def _concordance(model: Fitted) -> list[str]:
    found = headline_concordance(model)
    return [] if found is None else [f"Concordance: {number(found[0])} (se {number(found[1])})"]


def _tests(model: Fitted) -> Cells:
    tests = global_tests(model)
    names = _TEST_NAMES | {
        "likelihood_ratio": model.words.ratio_test,
        "score": model.words.score_test,
    }
    rows = [
        [names[name], fixed(statistic), f"{round(df, 2):g}", p_value(p)]
        for name, (statistic, df, p) in zip(tests.index, tests.to_numpy(), strict=True)
    ]
    null = "init" if model.estimate.init.any() else "0"
    return Cells([f"Test of coef = {null}", "statistic", "df", "p"], rows)


def _spline_columns(model: Fitted) -> set[int]:
    """The coefficients that are not worth showing one by one."""
    splines = (each for each in model.sample.quadratics if each.kind == "pspline")
    return {j for spline in splines for j in model.sample.terms[spline.term].columns}


def _splines(model: Fitted) -> list[Cells]:
    parts = terms.spline_table(model).dropna(subset="df")
    rows = [
        [
            f"{label}, {part}",
            *("" if part == "nonlinear" else number(value) for value in slope),
            fixed(statistic),
            fixed(df),
            p_value(p),
        ]
        for (label, part), (*slope, statistic, df, p) in zip(
            parts.index, parts.to_numpy(), strict=True
        )
    ]
    se = "se(slope)" if model.sandwich is None else "robust se"
    return [Cells(["Spline", "slope", se, "se2", "Wald", "df", "p"], rows)] if rows else []


def _term_table(model: Fitted) -> Cells:
    sample, table = model.sample, terms.table(model)
    methods = {sample.terms[each.term].label: each.tuning.method for each in sample.quadratics}
    methods |= {each.label: each.tuning.method for each in sample.frailties}
    rows = []
    for label, (df, theta, statistic, p) in zip(table.index, table.to_numpy(), strict=True):
        method = methods.get(label, "")
        tuning = ["" if math.isnan(theta) else _theta(theta), _CHOICES.get(method, method.upper())]
        rows.append([label, fixed(statistic), fixed(df), p_value(p), *tuning])
    header = ["Term", "Wald", "df", "p", "theta", "set by"]
    width = len(header) if methods else 4
    return Cells(header[:width], [row[:width] for row in rows])


def _theta(theta: float) -> str:
    """Near 1, it is the distance from 1 that sets a spline's penalty."""
    return (
        f"{theta:.{2 - math.floor(math.log10(1 - theta))}f}" if 0.99 < theta < 1 else number(theta)
    )


def _frailty_lines(model: Fitted) -> list[str]:
    """What the printout says of the frailty terms."""
    lines = []
    for term in effects_of(model):
        frailty = term.frailty
        kind = "Gamma" if frailty.distribution == "gamma" else "Gaussian"
        lines.append(f"{kind} frailty: {len(term.values):,} groups ({frailty.groups.name})")
        if term.sparse and frailty.sparse:
            lines.append("Its information is sparse: variances and df rest on its diagonal alone.")
        elif term.sparse:
            lines.append(
                "With so many groups its information is sparse: the frailties' variances and df "
                "rest on its diagonal, but the coefficients' variances use the full information."
            )
    if model.penalties.integrated_loglik is not None:
        lines.append(f"Integrated log likelihood: {fixed(model.penalties.integrated_loglik)}")
    return lines
