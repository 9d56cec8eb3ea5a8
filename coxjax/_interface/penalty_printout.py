"""What penalties add to the printout of a fit."""

import math

from coxjax._display import Table, fixed, number, p_value
from coxjax._inference import terms
from coxjax._inference.fitted import Fitted
from coxjax._inference.random_effects import effects_of

_CHOICES = {"fixed": "given", "df": "df", "aic": "AIC", "caic": "corrected AIC"}


def description(model: Fitted) -> list[str]:
    """The penalties that the formula does not show."""
    if model.penalised is None:
        return []
    if model.penalised.firth:
        return ["Penalty: Firth's, half the log determinant of the information"]
    return [] if model.penalised.penalty is None else ["Penalty: the function given as penalty="]


def spline_columns(model: Fitted) -> set[int]:
    """The coefficients that are not worth showing one by one."""
    splines = (each for each in model.sample.quadratics if each.kind == "pspline")
    return {j for spline in splines for j in model.sample.terms[spline.term].columns}


def blocks(model: Fitted) -> list[Table | list[str]]:
    """The parts of each spline, then each term's degrees of freedom, θ and test."""
    if model.penalised is None or model.penalised.firth:
        return []
    return [*_splines(model), _terms(model), _frailty_lines(model)]


def _splines(model: Fitted) -> list[Table]:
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
    return [Table(["Spline", "slope", se, "se2", "Wald", "df", "p"], rows)] if rows else []


def _terms(model: Fitted) -> Table:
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
    return Table(header[:width], [row[:width] for row in rows])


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
    if model.penalised is not None and model.penalised.integrated_loglik is not None:
        lines.append(f"Integrated log likelihood: {fixed(model.penalised.integrated_loglik)}")
    return lines
