"""Figures of a fit. They need matplotlib, which is imported only when one is drawn."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from coxjax._inference.model import Model
from coxjax._plots import agreement, effect, forest

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Plots:
    """Each plot draws on `ax`, or on a new figure, and returns the Axes."""

    _model: Model

    def plot_effect(
        self,
        term: str,
        ax: Axes | None = None,
        *,
        reference: Any = None,
        level: float = 0.95,
        rug: bool = True,
    ) -> Axes:
        """Draw the hazard ratio along one variable, with pointwise limits, on a log axis.

        All the terms in that variable count, so `age + I(age^2)` is one curve. A frailty's groups
        are drawn in the order of their effects.

        Args:
            term: The name of a column, or a term as the formula has it.
            ax: Where to draw; by default a new figure.
            reference: The value whose ratio is 1; by default the median, or the first level.
            level: The confidence level.
            rug: Whether to mark the fitted rows' values, or to count the rows of each level.
        """
        return effect.draw(self._model, term, ax, reference=reference, level=level, rug=rug)

    def plot_forest(
        self,
        ax: Axes | None = None,
        *,
        level: float = 0.95,
        names: Sequence[str] | None = None,
        labels: Mapping[str, str] | None = None,
        figures: bool = True,
    ) -> Axes:
        """Draw each hazard ratio with its Wald limits on a log axis.

        Args:
            ax: Where to draw; by default a new figure.
            level: The confidence level.
            names: The coefficients to show, from the top down; by default all.
            labels: Other names for some of the coefficients.
            figures: Whether to print the ratios, limits and p-values at the right.
        """
        return forest.draw(
            self._model, ax, level=level, names=names, labels=labels, figures=figures
        )

    def plot_survival(
        self,
        by: str | ArrayLike | None = None,
        ax: Axes | None = None,
        *,
        kind: str = "survival",
        bands: bool = False,
        level: float = 0.95,
        at_risk: bool | None = None,
        legend: bool = True,
        labels: Sequence[str] | None = None,
        colors: Sequence[Any] | None = None,
        ticks: ArrayLike | None = None,
    ) -> Axes:
        """Draw each group's Kaplan-Meier curve over what the model predicts for its rows.

        Args:
            by: The groups: a column name, or one value per input row. None makes one group.
            ax: Where to draw; by default a new figure.
            kind: `"survival"`, `"events"` or `"log-log"`, as in `Curves.plot`.
            bands: Whether to shade the pointwise limits of Kaplan-Meier, at confidence `level`.
            at_risk, legend, labels, colors, ticks: As in `Curves.plot`.
        """
        return agreement.draw(
            self._model,
            by,
            ax,
            kind=kind,
            bands=bands,
            level=level,
            at_risk=at_risk,
            legend=legend,
            labels=labels,
            colors=colors,
            ticks=ticks,
        )
