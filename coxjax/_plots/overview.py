"""The usual checks of a fit on one page."""

from __future__ import annotations

import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np

from coxjax._checking.cox_snell import residual_hazard
from coxjax._checking.points import Points
from coxjax._checking.proportional import Drift, drift
from coxjax._design import Term
from coxjax._errors import listing
from coxjax._inference.distributions import p_statement
from coxjax._inference.fitted import Fitted
from coxjax._inference.labels import finite_among, place_of
from coxjax._inference.residuals import residuals
from coxjax._plots import proportional, style
from coxjax._plots import residuals as plots

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_USUAL_TERMS, _MAX_TERMS = 6, 20
_PANEL = 3.5, 2.5  # inches, for a font of 10 points
_LETTERS_PER_PANEL = 48


def draw(model: Fitted, terms: Any, *, by: Any, extremes: int) -> Figure:
    """A row for the whole fit, then one for each term. Notes say what is left out, and why."""
    count, units, rows = plots.as_extremes(extremes), Points.of(model, by), Points(model, None)
    chosen, notes = _chosen(model, terms)
    hazard, deviance = residual_hazard(model), residuals(model, "deviance", by)
    martingale, weight = residuals(model, "martingale", None).to_numpy(), rows.weights()
    influence = residuals(model, "dfbetas", by) if chosen else None
    covariates = [rows.of_term(term) for term in chosen]
    tests = None
    try:
        tests = drift(model, "km", "term", "score") if chosen else None
    except ValueError as refusal:
        notes.append(str(refusal))
    plots.warn_of_doubt(model)

    width = 2 if tests is None else 3
    figure, grid = _grid(1 + len(chosen), width)
    plots.draw_cox_snell(grid[0, 0], hazard)
    _title(grid[0, 0], "Overall fit")
    axis, places = plots.deviance_axis(units), units.positions()
    plots.draw_named(grid[0, 1], axis, deviance, "Deviance residual", count, units.noun)
    _title(grid[0, 1], "Outliers")
    if tests is not None:
        pulls = plots.largest(influence, np.flatnonzero(model.finite))
        plots.draw_named(grid[0, 2], places, pulls, "Largest dfbetas", count, units.noun)
        _title(grid[0, 2], "Influence on any coefficient")

    for panels, term, covariate in zip(grid[1:], chosen, covariates, strict=True):
        plots.draw_martingale(panels[0], covariate, martingale, weight, "row")
        _title(panels[0], f"Form of {term.label}")
        if tests is not None:
            _over_time(model, tests, term, panels[1])
        columns = finite_among(model, term.columns)
        label = "Largest dfbetas" if len(columns) > 1 else "dfbetas"
        plots.draw_named(
            panels[-1], places, plots.largest(influence, columns), label, count, units.noun
        )
        _title(panels[-1], f"Influence on {term.label}")
    if notes:
        lines = textwrap.wrap(" ".join(notes), _LETTERS_PER_PANEL * width)
        text = "\n".join(map(style.literal, lines))
        figure.supxlabel(text, x=0.01, ha="left", fontsize=style.small_font(), color="0.35")
    return figure


def _chosen(model: Fitted, terms: Any) -> tuple[list[Term], list[str]]:
    """The terms to draw, and notes on the others."""
    every = model.sample.terms
    if terms is None:
        usable = [term for term in every if model.finite[term.columns].any()]
        notes = []
        if lost := [term.label for term in every if term not in usable]:
            notes.append(f"Not drawn, having no finite coefficient: {listing(lost)}.")
        if len(usable) > _USUAL_TERMS:
            notes.append(
                f"The first {_USUAL_TERMS} of {len(usable):,} terms. Choose others with terms=."
            )
        return usable[:_USUAL_TERMS], notes
    wanted = [terms] if isinstance(terms, str) or not np.iterable(terms) else list(terms)
    if len(wanted) > _MAX_TERMS or not all(isinstance(name, str) for name in wanted):
        raise ValueError(f"terms must list the labels of at most {_MAX_TERMS} terms.")
    chosen, labels = [], [term.label for term in every]
    for name in wanted:
        term = every[place_of(name, labels, f"The model has no term `{name}`.")]
        if not model.finite[term.columns].any():
            raise ValueError(f"`{name}` has no finite coefficient, so there is nothing to check.")
        chosen.append(term)
    return chosen, []


def _grid(rows: int, columns: int) -> tuple[Figure, Any]:
    scale = style.matplotlib().rcParams["font.size"] / 10
    from matplotlib import pyplot

    size = scale * _PANEL[0] * columns, scale * (_PANEL[1] * rows + 0.3)
    figure, grid = pyplot.subplots(rows, columns, figsize=size, squeeze=False)
    # The panels begin near their final size, for which ticks and labels are placed.
    figure.subplots_adjust(0.08, 0.2 / rows, 0.99, 1 - 0.12 / rows, 0.3, 0.45)
    figure.set_layout_engine("constrained", w_pad=0.08, h_pad=0.08)
    for ax in grid.flat:
        style.axes(ax)
    return figure, grid


def _title(ax: Axes, text: str) -> None:
    ax.set_title(style.literal(text, 36), loc="left", fontsize="medium", fontweight="bold")


def _over_time(model: Fitted, tests: Drift, term: Term, ax: Axes) -> None:
    """β(t) without its residuals, whose spread would flatten it in so small a panel."""
    try:
        proportional.draw_coefficient(
            model, tests.scale, term.label, ax, df=4, level=0.95, residuals=False
        )
    except ValueError as refusal:
        ax.set_axis_off()
        ax.text(0.5, 0.5, style.literal(refusal, 32), ha="center", va="center", color="0.35")
        return
    ax.set_ylabel(ax.get_ylabel() if len(term.columns) == 1 else "Relative effect")
    _title(ax, "Over time")
    p = float(tests.table["p"].iloc[model.sample.terms.index(term)])
    if model.sandwich is None and model.sample.weights is None and not np.isnan(p):
        text = p_statement(p)
        ax.set_title(style.literal(text), loc="right", fontsize=style.small_font(), color="0.35")
